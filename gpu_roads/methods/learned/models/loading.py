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
from gpu_roads.methods.learned.models.architectures import SMALL
from gpu_roads.methods.learned.models.spec import MODEL_VERSION, TABLE_KEY, ModelSpec, json_in
from gpu_roads.ops.kernel import MAX_BANDS
from gpu_roads.ops.network import HEAD_STRIDE, Packing
from gpu_roads.scene.sample import Sample, standardising
from gpu_roads.support.location import Location

SHIPPED = Path(__file__).parents[1] / "roads.onnx"
SHIPPED_SHA256 = "8c737934b704085395cfd32570eecf024f844772cd577208fe5781dadc12c571"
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
    "eee13b79cabf172316d03a38f75f27bb507f724ed138d10195fcfca73f2afe6a",
    "61f31a7fb06e38323593124aca980501cfc1e5b240abc58c59866c95eceb1430",
    "c68ae53991b6b93866d893cf26ea9c12de68d8874bfadbcbca3a066c444e522c",
)
# The metadata under which a model may carry its form in 8 bits: a whole model in base64, or a `QuantisedModel` in JSON.
INT8_KEY, QUANTISED_KEY = "int8_model", "int8_layers"
# A model's optional further outputs, at a quarter of the resolution: the width in pixels, and the logit of a main road.
WIDTH_OUTPUT, MAIN_OUTPUT = "width", "main"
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


class QuantisedModel(NamedTuple):
    """A model's layers in 8 bits, from packed squares to the head. A value is its byte, less zero, times scale."""

    content: bytes  # for ONNX Runtime; our own kernel needs only the scales
    side: int
    pad: int
    input_scale: float
    input_zero: int
    head_scale: float
    head_zero: int
    scales: tuple[float, ...] = ()  # of the layers before the last

    @property
    def packing(self) -> Packing:
        return Packing(self.side, self.pad, 0, 255, self.input_zero)

    @classmethod
    def parse(cls, text: str) -> "QuantisedModel":
        values = json.loads(text)
        scales = tuple(map(float, values.get("scales", ())))
        if not all(0 < scale < math.inf for scale in (*scales, values["input_scale"], values["head_scale"])):
            raise ValueError("a scale is not positive")
        return cls(**values | {"content": base64.b64decode(values["content"]), "scales": scales})


@dataclass(frozen=True, eq=False)
class Model:
    """A model that loads, and that maps a trial image to an image of the same size."""

    name: str
    content: bytes
    sha256: str
    int8: bytes | None
    quantised: QuantisedModel | None
    metadata: dict[str, str]
    spec: ModelSpec
    bands: int
    window: tuple[int, int] | None  # the rows and columns of its input, where they are fixed
    output_axes: tuple[int, ...]  # those of one output before its rows and columns: (classes,), or none
    gives_logits: bool
    has_width: bool
    has_main: bool

    @property
    def classes(self) -> int:
        return self.output_axes[0] if self.output_axes else 1

    @property
    def is_plain(self) -> bool:
        """Whether it has the form of our own models: three bands of any size, to one probability."""
        return (self.bands, self.window, self.output_axes, self.gives_logits) == (3, None, (1,), False)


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
    output_axes: tuple[int, ...]
    gives_logits: bool
    has_width: bool
    has_main: bool


def _session(file: Path, content: bytes) -> Any:
    try:
        return onnx.session(content, None)
    except InputError:
        raise
    except Exception:  # ONNX Runtime's errors share no base class
        raise InputError(f"{file}: is no ONNX model that loads; give one, as `gpu-roads train` writes") from None


def _tried_form(file: Path, session: Any, stride: int) -> _Form:
    bands, window = _input_form(file, session)
    output, *others = _try(file, session, (1, bands, *(window or (2 * stride, 3 * stride))))
    quarter = (1, 1, *np.floor_divide(output.shape[-2:], HEAD_STRIDE))
    names = [one.shape == quarter and end.name for end, one in zip(session.get_outputs()[1:], others, strict=True)]
    further = names[:1] == [WIDTH_OUTPUT], names[:2] == [WIDTH_OUTPUT, MAIN_OUTPUT]
    return _Form(bands, window, output.shape[1:-2], not (output.min() >= -1e-3 and output.max() <= 1.001), *further)


@lru_cache(maxsize=4)
def _load(file: Path, *_stamp: int) -> Model:
    content = file.read_bytes()
    digest = hashlib.sha256(content).hexdigest()
    # The shipped model needs no trial, and so no ONNX Runtime, whose start would be a tenth of a small run.
    if is_shipped := digest == SHIPPED_SHA256:
        metadata = SMALL.metadata() | {key: str(json_in(content, key)) for key in (TABLE_KEY, QUANTISED_KEY, "recipe")}
    else:
        metadata = dict(_session(file, content).get_modelmeta().custom_metadata_map)
    try:
        version, spec = int(metadata.get("gpu_roads_format", MODEL_VERSION)), ModelSpec.of_metadata(metadata)
        int8 = base64.b64decode(metadata.pop(INT8_KEY, ""))
        quantised = QuantisedModel.parse(metadata.pop(QUANTISED_KEY)) if QUANTISED_KEY in metadata else None
    except (ValueError, TypeError, KeyError) as error:
        raise InputError(
            f"{file}: its resolution_m, receptive_radius, stride, max_upsampling or table of layers is wrong "
            f"({error}); mend its metadata"
        ) from None
    if version > MODEL_VERSION:
        raise InputError(
            f"{file}: has model format {version}, but this gpu-roads reads {MODEL_VERSION}; upgrade gpu-roads"
        )
    own = _Form(3, None, (1,), False, spec.has_width, spec.has_main)
    form = own if is_shipped else _tried_form(file, _session(file, content), spec.stride)
    return Model(str(file), content, digest, int8 or None, quantised, metadata, spec, *form)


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
    output = outputs[0]
    if output.ndim not in (3, 4) or output.shape[-2:] != shape[-2:] or output.dtype != np.float32:
        raise InputError(f"{file}: maps {list(shape)} to {output.dtype} {list(output.shape)}; {_CONTRACT}")
    if not np.isfinite(output).all():
        raise InputError(f"{file}: maps a trial image to values that are not numbers; export it again")
    return outputs
