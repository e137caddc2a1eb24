"""The learned detector's network on our own kernels.

A feature map is (rows, columns, channels). It holds half floats as uint16, or the bytes of a quantised model.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpu_roads.backend import Array, Backend, Launch
from gpu_roads.backend.base import BLOCK_THREADS, USUAL_SHARED_BYTES, Defines
from gpu_roads.ops.kernel import SAMPLE_CODES, WARP, blocks_for, blocks_over, checked, floats, samples

# A layer reads channels in chunks of the first number, and a warp writes the second.
INPUT_CHUNK, OUTPUT_CHUNK = 16, 32
HEAD_STRIDE = 4
LARGEST_HALF = float(np.finfo(np.float16).max)
_BLOCK_COLS = 16


class Packing(NamedTuple):
    """A network's input as squares of `side` pixels, with a rim of `pad`. Values are clipped to `low` and `high`."""

    side: int
    pad: int
    low: float = -LARGEST_HALF
    high: float = LARGEST_HALF
    blank: float = 0.0  # for what is invalid or outside

    def shape_for(self, rows: int, cols: int) -> tuple[int, int, int]:
        channels = -(-3 * self.side**2 // INPUT_CHUNK) * INPUT_CHUNK
        return (rows + 2 * self.pad) // self.side, (cols + 2 * self.pad) // self.side, channels

    def filters_for(self, weights: NDArray[Any]) -> NDArray[Any]:
        """Turn the filters (outputs, 3, k, k) of a convolution with a stride of `side` into those for the squares."""
        outputs, _, kernel, _ = weights.shape
        taps = kernel // self.side
        squares = weights.reshape(outputs, 3, taps, self.side, taps, self.side).transpose(0, 3, 5, 1, 2, 4)
        filters = np.zeros((outputs, self.shape_for(0, 0)[2], taps, taps), weights.dtype)
        filters[:, : 3 * self.side**2] = squares.reshape(outputs, -1, taps, taps)
        return filters


class Geometry(NamedTuple):
    """Where a layer's filters read. With `up`, its input is doubled first."""

    kernel: int
    stride: int = 1
    dilation: int = 1
    pad: int = 0
    up: bool = False

    def span(self, outputs: int = 1) -> int:
        """The side of the input under a square of so many outputs."""
        return (outputs - 1) * self.stride + (self.kernel - 1) * self.dilation + 1

    def shape_for(self, rows: int, cols: int) -> tuple[int, int]:
        rows, cols = (((side << self.up) + 2 * self.pad - self.span()) // self.stride + 1 for side in (rows, cols))
        return rows, cols


class Variant(NamedTuple):
    """A way to lay a layer on a GPU's threads. All give the same numbers. See `kernels/cuda/convolve.cu`."""

    rows: int  # of pixels, that a warp makes
    groups: int  # of output channels, that a block makes
    stages: int  # with two, copies overlap the products

    @property
    def block_rows(self) -> int:
        return BLOCK_THREADS // WARP // self.groups * self.rows

    def shared_bytes(self, geometry: Geometry) -> int:
        pitch = -(-geometry.span(_BLOCK_COLS) // geometry.stride) * geometry.stride
        pixels = (geometry.span(self.block_rows) * pitch + 3) // 8 * 8 + 4
        filters = geometry.kernel**2 * self.groups * OUTPUT_CHUNK + 4
        return self.stages * 2 * INPUT_CHUNK * (pixels + filters)

    def defines(self, geometry: Geometry) -> Defines:
        names = ("KERNEL", "STRIDE", "DILATION", "ROWS", "GROUPS", "STAGES")
        return tuple(zip(names, (*geometry[:3], *self), strict=True))


# Those with the fewest loads for a product come first. `make gpu-check` times them all on each layer.
VARIANTS = tuple(Variant(*shape, stages) for stages in (2, 1) for shape in ((4, 2), (4, 1), (2, 1)))


class Convolution(NamedTuple):
    """A layer: its input is convolved, and added to the bias and a skip; then comes ReLU."""

    geometry: Geometry
    weights: NDArray[np.uint16]  # from `laid_out`
    bias: NDArray[np.float32]
    relu: bool = True

    def shape_for(self, rows: int, cols: int) -> tuple[int, int, int]:
        return *self.geometry.shape_for(rows, cols), len(self.bias)

    def variants(self, shared_bytes: int = USUAL_SHARED_BYTES) -> list[Variant]:
        """Those that can run it with so much shared memory for a block."""
        return [
            one
            for one in VARIANTS
            if len(self.bias) % (one.groups * OUTPUT_CHUNK) == 0 and one.shared_bytes(self.geometry) <= shared_bytes
        ]

    def usual_variant(self, shared_bytes: int) -> Variant:
        """The first of which two blocks fit a multiprocessor, so that one computes while the other waits."""
        fitting = (one for one in self.variants(shared_bytes // 2) if self.geometry.stride == 1 or one.rows == 2)
        return next(fitting, VARIANTS[-1])


def laid_out(weights: NDArray[Any]) -> NDArray[np.uint16]:
    """Filters (outputs, inputs, k, k) as half floats (input chunks, taps, outputs, inputs in a chunk)."""
    outputs, inputs, kernel, _ = weights.shape
    chunks = weights.reshape(outputs, inputs // INPUT_CHUNK, INPUT_CHUNK, kernel * kernel)
    halves = np.ascontiguousarray(chunks.transpose(1, 3, 0, 2), np.float16).view(np.uint16)
    halves.flags.writeable = False
    return halves


def pack_squares(backend: Backend, pixels: Array, valid: Array, mix: NDArray[Any], how: Packing, out: Array) -> Array:
    """Fill `out` with the three channels that the weights `mix` (3, bands + 1) make of a tile's samples."""
    table = checked(floats(backend, mix), np.float32, (3, pixels.shape[0] + 1))
    checked(
        out, np.uint8 if out.dtype == np.uint8 and backend.name == "cpu" else np.uint16, how.shape_for(*valid.shape)
    )
    backend.run(
        Launch("network", "pack_squares", blocks_for(out.size)),
        *samples(pixels, valid),
        valid.shape[1],
        table,
        *(how.side, how.pad, out.shape[2], float(how.low), float(how.high), float(how.blank)),
        out,
    )
    return out


def convolve(
    backend: Backend,
    features: Array,
    layer: Convolution,
    skip: Array | None,
    out: Array,
    variant: Variant | None = None,
) -> Array:
    """Fill `out` with the layer's result for a stack of feature maps. `skip` has the same shape."""
    images, geometry, inputs = features.shape[0], layer.geometry, features.shape[3]
    rows, cols, channels = shape = layer.shape_for(*features.shape[1:3])
    checked(layer.weights, np.uint16, (inputs // INPUT_CHUNK, geometry.kernel**2, channels, INPUT_CHUNK))
    variant = variant or layer.usual_variant(backend.shared_bytes)
    outputs = variant.groups * OUTPUT_CHUNK
    if inputs % INPUT_CHUNK or channels % outputs:
        raise ValueError(f"expected channels in chunks of {INPUT_CHUNK} and {outputs}, got {layer.weights.shape}")
    blocks = -(-cols // _BLOCK_COLS) * (channels // outputs), images * -(-rows // variant.block_rows)
    backend.run(
        Launch("convolve", "convolve", blocks, variant.shared_bytes(geometry), variant.defines(geometry)),
        checked(features, np.uint16, features.shape),
        *features.shape,
        backend.table(layer.weights),
        floats(backend, layer.bias),
        *map(int, (*geometry, layer.relu, skip is not None)),
        backend.table(np.zeros(1, np.uint16)) if skip is None else checked(skip, np.uint16, (images, *shape)),
        *shape,
        checked(out, np.uint16, (images, *shape)),
    )
    return out


def road_levels(backend: Backend, head: Array, valid: Array, scale: float = 1.0, zero: float = 0.0) -> Array:
    """The road's probability times 255 (rows, columns), with its valleys deepened, and 0 where invalid.

    The first four channels of `head` (rows / 4, columns / 4, channels), less `zero` and times `scale`, are logits.
    """
    shape = HEAD_STRIDE * head.shape[0], HEAD_STRIDE * head.shape[1]
    levels = backend.xp.empty(shape, np.uint8)
    backend.run(
        Launch("network", "road_levels", blocks_over(shape), 4 * (22 * 22 + 18 * 18)),
        *(head, SAMPLE_CODES[head.dtype.name], *head.shape, float(scale), float(zero)),
        checked(valid, np.uint8, shape),
        levels,
    )
    return levels
