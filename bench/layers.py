"""Each layer's arithmetic and traffic for a pixel, and the speed that they allow a GPU at most. Needs no GPU.

This is a model, counted from the shipped network and the makers' peak figures. Nothing here is measured.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

from bench.tables import print_table
from gpu_roads.methods.learned.inference.programs import program_of
from gpu_roads.methods.learned.models.loading import load_model

_HALF_BYTES, _SIDE = 2, 1024


class Gpu(NamedTuple):
    products_per_s: float  # multiply-adds of half floats on the tensor cores
    bytes_per_s: float


GPUS = {"T4": Gpu(65e12 / 2, 320e9), "A100": Gpu(312e12 / 2, 1555e9)}


class Cost(NamedTuple):
    """For one pixel of the scene. `gathered` is the further traffic that a matrix for cuBLAS would need."""

    name: str
    products: float
    traffic: float
    gathered: float


def costs() -> Iterator[Cost]:
    """A layer reads its input and its skip once, and writes its result once. Its filters stay in the cache."""
    program = program_of(load_model(None).content)
    assert program is not None
    shape: tuple[int, ...] = program.packing.shape_for(_SIDE, _SIDE)

    def held(shape: tuple[int, ...]) -> float:
        return _HALF_BYTES * math.prod(shape) / _SIDE**2

    yield Cost("packing 8-bit RGB and its mask", 0, 4 + held(shape), 0)
    shapes = list(program.shapes(shape))
    for (layer, _, skip, _), (before, shape) in zip(program.steps, shapes, strict=True):
        rows, cols, channels = shape
        kernel = layer.geometry.kernel
        inputs = kernel**2 * before[2]
        name = f"{kernel} x {kernel}, {before[2]} to {channels} channels, at 1/{round(_SIDE / rows)}"
        gathered = 2 * held((rows, cols, inputs)) if kernel > 1 else 0.0
        traffic = held(before) + held(shape) * (1 if skip is None else 2)
        yield Cost(name, rows * cols * channels * inputs / _SIDE**2, traffic, gathered)
    yield Cost("road levels", 0, held(shape) + 2, 0)


def main() -> None:
    layers = list(costs())
    total = Cost("all", *(sum(column) for column in list(zip(*layers, strict=True))[1:]))
    rows = [[one.name, f"{one.products:.0f}", f"{one.traffic:.1f}", f"{one.gathered:.1f}"] for one in (*layers, total)]
    print_table(["Layer", "Multiply-adds", "Bytes", "More bytes if gathered"], rows)
    bounds = []
    for name, gpu in GPUS.items():
        slower = sum(max(one.products / gpu.products_per_s, one.traffic / gpu.bytes_per_s) for one in layers)
        seconds = total.products / gpu.products_per_s, total.traffic / gpu.bytes_per_s, slower
        bounds.append([name, *(f"{1e-6 / each:,.0f}" for each in seconds)])
    print_table(["Mpx/s at most", "By arithmetic", "By traffic", "By the slower of the two in each layer"], bounds)


if __name__ == "__main__":
    main()
