"""The project's measurements. Run each as `python -m bench.NAME`."""
