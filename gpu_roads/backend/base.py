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
# One tile's kernels run while the next is uploaded and the last one's lines come down.
STREAMS_PER_GPU = 3


class Launch(NamedTuple):
    """A kernel of `kernels/cuda/FILE.cu` and its grid. The CPU runs the loop of the same name."""

    file: str
    name: str
    blocks: tuple[int, ...]
    shared_bytes: int = 0


class Backend(Protocol):
    name: str
    xp: Any  # the array module

    def task(self) -> AbstractContextManager[None]:
        """Encloses one thread's work on one tile."""

    def upload(self, array: NDArray[Any]) -> Array: ...

    def table(self, array: NDArray[Any]) -> Array:
        """Upload a small constant, once."""

    def download(self, array: Array) -> NDArray[Any]: ...

    def run(self, launch: Launch, *arguments: Any) -> None:
        """Arguments are contiguous arrays, ints and floats."""

    def label(self, mask: Array) -> tuple[Array, int]:
        """Eight-connected components as int32, and their count."""

    def erode(self, mask: Array) -> Array:
        """True where a pixel and its eight neighbours are."""

    def buffer(self, number: int, shape: tuple[int, ...]) -> Array:
        """An array of uint16 whose memory may be that of the last one of this number, in this task or an earlier."""

    def network(self, model: bytes) -> Network:
        """Open an ONNX model."""

    def release_memory(self) -> None: ...
