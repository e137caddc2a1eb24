"""The contract between the learned detector and its ONNX file."""

import base64
import hashlib
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpu_roads.backend import onnx
from gpu_roads.errors import InputError
from gpu_roads.scene.sample import Sample, standardising

SHIPPED = Path(__file__).with_name("roads.onnx")
MODEL_VERSION = 1
# The metadata under which a model may carry its 8-bit twin, in base64.
INT8_KEY = "int8_model"
RESOLUTION_M = 1.0
MAX_MODEL_BYTES = 512 << 20
_CONTRACT = "a model maps float32 (n, 3, rows, columns) of any size to road probabilities (n, 1, rows, columns)"


def standardising_mix(sample: Sample) -> NDArray[np.float32]:
    """Weights (3, bands + 1) that give each channel a scene-wide mean of 0 and deviation of 1."""
    mean, deviation = sample.moments
    deviation = np.maximum(deviation, 0.05 * np.abs(mean))  # or open water's noise would fill the range
    mix = standardising(mean, deviation).astype(np.float32)
    return np.repeat(mix, 3 // len(mix), axis=0)


@dataclass(frozen=True, eq=False)
class Model:
    content: bytes
    sha256: str
    resolution_m: float
    receptive_radius: int
    stride: int
    int8: bytes | None


def load_model(path: str | Path | None) -> Model:
    file = SHIPPED if path is None else Path(path)
    if not file.is_file():
        raise InputError(f"{file}: no such file; give an ONNX model, as `gpu-roads train` writes")
    status = file.stat()
    if status.st_size > MAX_MODEL_BYTES:
        raise InputError(f"{file}: is over the limit of {MAX_MODEL_BYTES >> 20} MiB; give a smaller ONNX model")
    return _load(file.resolve(), status.st_mtime_ns, status.st_size)


@lru_cache(maxsize=4)
def _load(file: Path, *_stamp: int) -> Model:
    content = file.read_bytes()
    try:
        session = onnx.session(content, None)
    except InputError:
        raise
    except Exception:  # ONNX Runtime's errors share no base class
        raise InputError(f"{file}: is no ONNX model that loads; give one, as `gpu-roads train` writes") from None
    notes = session.get_modelmeta().custom_metadata_map
    try:
        version = int(notes.get("gpu_roads_format", MODEL_VERSION))
        model = Model(
            content, hashlib.sha256(content).hexdigest(), float(notes.get("resolution_m", RESOLUTION_M)),
            int(notes.get("receptive_radius", 128)), int(notes.get("stride", 32)),
 base64.b64decode(notes.get(INT8_KEY, "")) or None,
        )  # fmt: skip
        if not (0.05 <= model.resolution_m <= 20 and 0 <= model.receptive_radius <= 1024 and 1 <= model.stride <= 256):
            raise ValueError("out of range")
    except ValueError as error:
        raise InputError(
            f"{file}: its resolution_m, receptive_radius or stride is wrong ({error}); mend its metadata"
        ) from None
    if version > MODEL_VERSION:
        raise InputError(
            f"{file}: has model format {version}, but this gpu-roads reads {MODEL_VERSION}; upgrade gpu-roads"
        )
    _check_contract(file, session, model.stride)
    return model


def _check_contract(file: Path, session: Any, stride: int) -> None:
    inputs = session.get_inputs()
    shape = inputs[0].shape if inputs else []
    if (
        len(inputs) != 1
        or len(shape) != 4
        or inputs[0].type != "tensor(float)"
        or any(isinstance(n, int) for n in shape[2:])
    ):
        found = ", ".join(f"{one.type} {one.shape}" for one in inputs) or "nothing"
        raise InputError(f"{file}: takes {found}; {_CONTRACT}")
    trial = np.random.default_rng(0).standard_normal((1, 3, 2 * stride, 3 * stride), np.float32)
    try:
        answer = np.asarray(session.run(None, {inputs[0].name: trial})[0])
    except Exception:
        raise InputError(f"{file}: takes {shape} and fails on {list(trial.shape)}; {_CONTRACT}") from None
    if answer.shape != (1, 1, *trial.shape[2:]) or answer.dtype != np.float32:
        raise InputError(f"{file}: answers {list(trial.shape)} with {answer.dtype} {list(answer.shape)}; {_CONTRACT}")
    if not (answer.min() >= -1e-3 and answer.max() <= 1.001):
        raise InputError(f"{file}: gives values outside 0 to 1; end the model with a sigmoid")
