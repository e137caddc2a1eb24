"""Runs a `gpu-roads` command with the model's layers replaced by stored predictions.

    python bench/replay.py FOLDER extract scene.tif

A prediction that FOLDER lacks is computed and stored, so the first run of a command is no measurement.
"""

import sys
import zlib
from pathlib import Path
from typing import Any, cast


def main() -> None:
    from gpu_roads import cli
    from gpu_roads.support import process

    process.claim()  # it must come before NumPy's import

    import numpy as np

    from gpu_roads.methods.learned.inference import predict

    folder, compute, lay_out = Path(sys.argv.pop(1)), predict.run_program, cast(Any, predict.byte_program)

    def stored(backend: Any, model: Any, pixels: Any, *others: Any) -> Any:
        path = folder / f"{'x'.join(map(str, pixels.shape))}-{zlib.crc32(pixels[0, ::61, ::61].tobytes())}.npy"
        if not path.exists():
            folder.mkdir(parents=True, exist_ok=True)
            np.save(path, compute(backend, lay_out(model), pixels, *others))
        return np.asarray(np.load(path, mmap_mode="r"))

    predict.run_program = stored  # type: ignore[assignment]
    predict.byte_program = lambda model: model  # type: ignore[assignment, return-value]
    cli.main()


if __name__ == "__main__":
    main()
