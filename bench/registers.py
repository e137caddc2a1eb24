"""Each CUDA kernel's registers by architecture, from nvcc. Needs no GPU."""

import re
import subprocess
import tempfile

from bench.tables import print_table
from gpu_roads.support.resources import shipped

ARCHITECTURES = (75, 80, 90, 100)


def main() -> None:
    registers: dict[str, list[str]] = {}
    with tempfile.TemporaryDirectory() as folder:
        for file in sorted(shipped("kernels").glob("cuda/*.cu")):
            for architecture in ARCHITECTURES:
                options = [
                    "-std=c++17",
                    "--fmad=false",
                    "--ftz=true",
                    f"-arch=sm_{architecture}",
                    "--resource-usage",
                    "--cubin",
                ]
                log = subprocess.run(
                    ["nvcc", *options, file], cwd=folder, capture_output=True, text=True, check=True
                ).stderr
                for name, count in re.findall(r"entry function '(\w+)'.*?Used (\d+) registers", log, re.DOTALL):
                    registers.setdefault(name, []).append(count)
    print_table(
        ["Kernel", *(f"sm_{one}" for one in ARCHITECTURES)],
        [[f"`{name}`", *counts] for name, counts in registers.items()],
    )


if __name__ == "__main__":
    main()
