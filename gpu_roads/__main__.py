from gpu_roads.cli import main

main()
