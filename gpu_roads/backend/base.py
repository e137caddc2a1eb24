"""What every back end offers."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, Protocol

from numpy.typing import NDArray

# A NumPy array on the CPU, a CuPy array on a GPU.
Array = Any
# A model: from one image (bands, rows, columns) and the shapes of its first outputs, to those outputs.
Network = Callable[[Array, Sequence[tuple[int, ...]]], list[Array]]
BLOCK_THREADS = 256
# What a block of threads may have on any GPU, without asking.
USUAL_SHARED_BYTES = 48 << 10
# The macros with which a file of CUDA is compiled.
Defines = tuple[tuple[str, int], ...]
# Fills a stack of targets from a stack of sources.
Layers = Callable[["Backend", Array, Array], None]


class Launch(NamedTuple):
    """A kernel of `kernels/cuda/FILE.cu` and its grid. The CPU runs the loop of the same name."""

    file: str
    name: str
    blocks: tuple[int, ...]
    shared_bytes: int = 0
    defines: Defines = ()


class Backend(Protocol):
    name: str
    xp: Any  # the array module
    empty_on_host: Callable[..., NDArray[Any]]  # as `np.empty`, for an array that uploads fastest
    shared_bytes: int  # the most that a block of threads may have

    def task(self) -> AbstractContextManager[None]:
        """Encloses one thread's work on one tile."""

    def upload(self, array: NDArray[Any]) -> Array:
        """Start the copy. The array must not change while the task lasts."""

    def table(self, array: NDArray[Any]) -> Array:
        """Upload a constant, once. A large one should be read-only, as it is then known without reading it."""

    def download(self, array: Array) -> NDArray[Any]: ...

    def run(self, launch: Launch, *arguments: Any) -> None:
        """Arguments are contiguous arrays, ints and floats."""

    def seconds(self, work: Callable[[], object]) -> float:
        """How long the device takes for what `work` gives it. A GPU tells that by CUDA events."""

    def label(self, mask: Array) -> tuple[Array, int]:
        """Eight-connected components as int32, and their count."""

    def erode(self, mask: Array) -> Array:
        """True where a pixel and its eight neighbours are."""

    def buffer(self, number: int, shape: tuple[int, ...]) -> Array:
        """An array of uint16 whose memory may be that of the last one of this number."""

    def run_layers(self, layers: Layers, source: Array, target: Array) -> None:
        """Fill `target` from `source`. Threads that wait with equal `layers` and shapes are served by one call."""

    def network(self, model: bytes) -> Network:
        """Open an ONNX model."""

    def release_memory(self) -> None: ...
