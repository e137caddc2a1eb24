"""An ONNX file for the learned detector: loading it, and finding out what it takes and gives."""

import base64
import hashlib
import json
import math
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpu_roads.backend import onnx
from gpu_roads.errors import InputError
from gpu_roads.methods.learned.onnx_graph import read_graph
from gpu_roads.ops.kernel import MAX_BANDS
from gpu_roads.ops.network import HEAD_STRIDE, Packing
from gpu_roads.scene.sample import Sample, standardising
from gpu_roads.support.location import Location

SHIPPED = Path(__file__).with_name("roads.onnx")
SHIPPED_SHA256 = "eee13b79cabf172316d03a38f75f27bb507f724ed138d10195fcfca73f2afe6a"
# The SHA-256 of the models that earlier releases shipped.
ONCE_SHIPPED = (
    "bd68c34852e2a8e7a64940bacca7ac40eb49f35cc16140b456b5dc76813646ef",
    "3c8c355d4bc0ebbc197b6359ceb68a86f58b691ded6d3f72cdc26a0c28f7561f",
    "c5593e019ea80c788887436e16893e8cf36fee6f8b72b55f0287acb4548595ca",
    "22b8246b0f85407b7a96d93bd6c1115596ca1c079631a96bed91c5d570b557eb",
    "1989320412f07ae2197bffda723b174cb6cff0b1ab315f6d1dd167171454e452",
    "eb75f37c4b13f1249c7420d5342ef68bab80278b6779413bfe8b8bf20abb78be",
    "0fd5b489d2a0214dfc92a76d5ffd34aa4ab5e6dd7cfbd15b6b51ef6ad529a2a8",
    "4d4748c96844fb42b4e07c7f34f460ea53bce01410b0d7efc904ef583fa9d65c",
    "cab9f48a97436e04749d0f30c8e7a9db2faeee43e42f688e79ca2bbbfe6c3c24",
    "03f8ef4f38d352dee1967b854d90718223df6423bafda5b0fc5ca25186733a36",
)
MODEL_VERSION = 1
# The metadata under which a model may carry an 8-bit twin: a whole model in base64, or a `Twin` in JSON.
INT8_KEY, TWIN_KEY = "int8_model", "int8_layers"
# The models of `train` want pixels of this size, but see a coarse scene enlarged at most this many times.
RESOLUTION_M, MAX_UPSAMPLING = 1.0, 4.0
# A model's optional second output: the road's width in pixels, at a quarter of the resolution.
WIDTH_OUTPUT = "width"
MAX_MODEL_BYTES = 512 << 20
_CONTRACT = "a model maps float32 (n, bands, rows, columns) to (n, classes, rows, columns)"


def standardising_mix(sample: Sample) -> NDArray[np.float32]:
    """Weights (3, bands + 1) that give each channel a scene-wide mean of 0 and deviation of 1.

    A single band is given three times. Of more than three, each keeps its own channel.
    """
    mean, deviation = sample.moments
    deviation = np.maximum(deviation, 0.05 * np.abs(mean))  # or open water's noise would fill the range
    mix = standardising(mean, deviation).astype(np.float32)
    return np.repeat(mix, max(3 // len(mix), 1), axis=0)


class Twin(NamedTuple):
    """A model's layers in 8 bits, from packed squares to the head. A value is its byte, less zero, times scale."""

    content: bytes  # for ONNX Runtime; our own kernel needs only the scales
    side: int
    pad: int
    input_scale: float
    input_zero: int
    head_scale: float
    head_zero: int
    scales: tuple[float, ...] = ()  # of the layers before the head

    @property
    def packing(self) -> Packing:
        return Packing(self.side, self.pad, 0, 255, self.input_zero)

    @classmethod
    def parse(cls, text: str) -> "Twin":
        values = json.loads(text)
        scales = tuple(map(float, values.get("scales", ())))
        if not all(0 < scale < math.inf for scale in (*scales, values["input_scale"], values["head_scale"])):
            raise ValueError("a scale is not positive")
        return cls(**values | {"content": base64.b64decode(values["content"]), "scales": scales})


@dataclass(frozen=True, eq=False)
class Model:
    """A model that loads, and that answered a trial image with an image of the same size."""

    name: str
    content: bytes
    sha256: str
    int8: bytes | None
    twin: Twin | None
    notes: dict[str, str]  # its metadata
    receptive_radius: int
    stride: int
    max_upsampling: float
    bands: int
    window: tuple[int, int] | None  # the rows and columns of its input, where they are fixed
    answer_axes: tuple[int, ...]  # those of one answer before its rows and columns: (classes,), or none
    gives_logits: bool
    has_width: bool

    @property
    def classes(self) -> int:
        return self.answer_axes[0] if self.answer_axes else 1

    @property
    def is_plain(self) -> bool:
        """Whether it has the form of our own models: three bands of any size, to one probability."""
        return (self.bands, self.window, self.answer_axes, self.gives_logits) == (3, None, (1,), False)


def load_model(path: str | Path | None) -> Model:
    """Load and try the model at `path`; None is the shipped one."""
    file = SHIPPED if path is None else Path(path)
    Location.of(file).require_regular()
    if not file.is_file():
        raise InputError(f"{file}: no such file; give an ONNX model, as `gpu-roads train` writes")
    status = file.stat()
    if status.st_size > MAX_MODEL_BYTES:
        raise InputError(f"{file}: is over the limit of {MAX_MODEL_BYTES >> 20} MiB; give a smaller ONNX model")
    return _load(file.resolve(), status.st_mtime_ns, status.st_size)


class _Form(NamedTuple):
    """The last fields of a `Model`."""

    bands: int
    window: tuple[int, int] | None
    answer_axes: tuple[int, ...]
    gives_logits: bool
    has_width: bool


def _session(file: Path, content: bytes) -> Any:
    try:
        return onnx.session(content, None)
    except InputError:
        raise
    except Exception:  # ONNX Runtime's errors share no base class
        raise InputError(f"{file}: is no ONNX model that loads; give one, as `gpu-roads train` writes") from None


def _tried_form(file: Path, session: Any, stride: int) -> _Form:
    bands, window = _input_form(file, session)
    answer, *others = _try(file, session, (1, bands, *(window or (2 * stride, 3 * stride))))
    is_named = [one.name for one in session.get_outputs()[1:2]] == [WIDTH_OUTPUT]
    has_width = is_named and others[0].shape == (1, 1, *np.floor_divide(answer.shape[-2:], HEAD_STRIDE))
    return _Form(bands, window, answer.shape[1:-2], not (answer.min() >= -1e-3 and answer.max() <= 1.001), has_width)


@lru_cache(maxsize=4)
def _load(file: Path, *_stamp: int) -> Model:
    content = file.read_bytes()
    digest = hashlib.sha256(content).hexdigest()
    # The shipped model needs no trial, and so no ONNX Runtime, whose start would be a tenth of a small run.
    graph = read_graph(content) if digest == SHIPPED_SHA256 else None
    notes = dict(graph.notes if graph else _session(file, content).get_modelmeta().custom_metadata_map)
    try:
        version, int8 = int(notes.get("gpu_roads_format", MODEL_VERSION)), base64.b64decode(notes.pop(INT8_KEY, ""))
        twin = Twin.parse(notes.pop(TWIN_KEY)) if TWIN_KEY in notes else None
        radius, stride = int(notes.get("receptive_radius", 128)), int(notes.get("stride", 32))
        upsampling = float(notes.get("max_upsampling", "inf"))
        if not (0 <= radius <= 1024 and 1 <= stride <= 256 and upsampling >= 1):
            raise ValueError("out of range")
    except (ValueError, TypeError, KeyError) as error:
        raise InputError(
            f"{file}: its receptive_radius, stride, max_upsampling or twin is wrong ({error}); mend its metadata"
        ) from None
    if version > MODEL_VERSION:
        raise InputError(
            f"{file}: has model format {version}, but this gpu-roads reads {MODEL_VERSION}; upgrade gpu-roads"
        )
    form = _Form(3, None, (1,), False, True) if graph else _tried_form(file, _session(file, content), stride)
    return Model(str(file), content, digest, int8 or None, twin, notes, radius, stride, upsampling, *form)


def _input_form(file: Path, session: Any) -> tuple[int, tuple[int, int] | None]:
    """The number of bands, and the rows and columns if they are fixed."""
    inputs = session.get_inputs()
    sizes = [size if isinstance(size, int) else None for size in inputs[0].shape] if inputs else []
    if len(inputs) == 1 and len(sizes) == 4 and inputs[0].type == "tensor(float)":
        count, bands, rows, cols = sizes
        if count in (None, 1) and (bands or 3) <= MAX_BANDS and (rows is None) == (cols is None):
            return bands or 3, (rows, cols) if rows and cols else None
    found = ", ".join(f"{one.type} {one.shape}" for one in inputs) or "nothing"
    raise InputError(f"{file}: takes {found}; {_CONTRACT}, so export it in that form, with a batch of 1 or of any size")


def _try(file: Path, session: Any, shape: tuple[int, ...]) -> list[NDArray[Any]]:
    """The model's outputs for noise that grows from faint to strong, under which logits leave 0 to 1."""
    trial = np.random.default_rng(0).standard_normal(shape, np.float32) * np.geomspace(0.1, 30, shape[-1], dtype="f4")
    try:
        outputs = [np.asarray(one) for one in session.run(None, {session.get_inputs()[0].name: trial})]
    except Exception:
        raise InputError(
            f"{file}: fails on an image of {list(shape)}; export it with the size that it needs, "
            "or put the multiple that its sides need in its metadata as `stride`"
        ) from None
    answer = outputs[0]
    if answer.ndim not in (3, 4) or answer.shape[-2:] != shape[-2:] or answer.dtype != np.float32:
        raise InputError(f"{file}: answers {list(shape)} with {answer.dtype} {list(answer.shape)}; {_CONTRACT}")
    if not np.isfinite(answer).all():
        raise InputError(f"{file}: answers a trial image with values that are not numbers; export it again")
    return outputs
