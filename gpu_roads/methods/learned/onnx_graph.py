"""The nodes, constants and metadata of an ONNX file.

The packages that read the format take longer to import than a small scene takes to run, and few of its fields matter
here. The fields' numbers are those of `onnx.proto`.
"""

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

_VARINT, _SIZED, _FIXED_BYTES = 0, 2, {1: 8, 5: 4}
_FLOAT32 = 1


class Node(NamedTuple):
    operator: str
    inputs: list[str]
    output: str
    attributes: dict[str, Any]


class OnnxGraph(NamedTuple):
    nodes: list[Node]
    constants: dict[str, NDArray[np.float32]]  # those of other types are left out
    input: str
    notes: dict[str, str]


def _varint(data: memoryview, at: int) -> tuple[int, int]:
    """The number at `at`, and where the next thing starts."""
    value = 0
    for count, byte in enumerate(data[at : at + 10]):
        value |= (byte & 0x7F) << 7 * count
        if byte < 0x80:
            return value, at + count + 1
    raise ValueError("a number has no end")


def _fields(message: memoryview) -> defaultdict[int, list[Any]]:
    """The values of a Protocol Buffers message by their field's number, as whole numbers or bytes."""
    fields, at = defaultdict[int, list[Any]](list), 0
    while at < len(message):
        key, at = _varint(message, at)
        number, kind = divmod(key, 8)
        value, at = _varint(message, at) if kind in (_VARINT, _SIZED) else (_FIXED_BYTES[kind], at)
        if kind == _VARINT:
            fields[number].append(value)
        elif (at := at + value) <= len(message):
            fields[number].append(message[at - value : at])
        else:
            raise ValueError("a field has no end")
    return fields


def _text(values: list[Any]) -> str:
    return str(values[0], "utf-8") if values else ""


def _attribute(message: memoryview) -> tuple[str, Any]:
    name, real, whole, text, wholes = map(_fields(message).__getitem__, (1, 2, 3, 4, 8))
    if real:
        return _text(name), float(np.frombuffer(real[0], "<f4")[0])
    return _text(name), whole[0] if whole else _text(text) if text else wholes


def _node(message: memoryview) -> Node:
    inputs, outputs, operator, attributes = map(_fields(message).__getitem__, (1, 2, 4, 5))
    return Node(_text(operator), [_text([name]) for name in inputs], _text(outputs), dict(map(_attribute, attributes)))


def read_graph(content: bytes) -> OnnxGraph | None:
    """The graph of a file as the package `onnx` writes it; None if it is damaged, or laid out in another way."""
    try:
        model, constants = _fields(memoryview(content)), {}
        nodes, tensors, inputs = map(_fields(model[7][0]).__getitem__, (1, 5, 11))
        for tensor in tensors:
            shape, kind, name, raw = map(_fields(tensor).__getitem__, (1, 2, 8, 9))
            if kind == [_FLOAT32] and raw:
                constants[_text(name)] = np.frombuffer(raw[0], "<f4").reshape(shape)
        notes = {_text(note[1]): _text(note[2]) for note in map(_fields, model[14])}
        return OnnxGraph(list(map(_node, nodes)), constants, _text(_fields(inputs[0])[1]), notes)
    except (ValueError, TypeError, LookupError):
        return None
