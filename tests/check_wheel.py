"""Install a wheel outside the checkout and use it there. Its dependencies are borrowed from this environment."""

import json
import subprocess
import sys
import sysconfig
import tempfile
import venv
from pathlib import Path

SHIPPED_FILES = """
import gpu_roads, sys
from gpu_roads.backend.cuda import kernel_source
from pathlib import Path
assert gpu_roads.__file__.startswith(sys.prefix), gpu_roads.__file__
code, options = kernel_source("radon")
assert options[-1].startswith("-I" + sys.prefix) and Path(options[-1][2:], "../radon.cuh").is_file()
"""


def main(wheel):
    with tempfile.TemporaryDirectory() as folder:
        home = Path(folder).resolve() / "environment"
        venv.create(home)

        def run(*command):
            return subprocess.run(command, cwd=folder, check=True, stdout=subprocess.PIPE, text=True).stdout

        python, command = home / "bin/python", home / "bin/gpu-roads"
        run(sys.executable, "-m", "pip", "--python", python, "install", "--quiet", "--no-deps", wheel.resolve())
        (next(home.glob("lib/*/site-packages")) / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
        run(python, "-c", SHIPPED_FILES)
        run(command, "demo")
        run(command, "extract", "demo/town.tif", "--config", "zhang")
        scores = json.loads(
            run(command, "evaluate", "demo/roads.gpkg", "demo/true_roads.gpkg", "--json", "--report", "report.html")
        )
        assert scores["quality"] > 0.9, scores
    print(f"{wheel.name} works outside the checkout")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
