"""What a method is: two steps and a halo, and then its way to a network."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

from gpu_roads.backend import Array, Backend
from gpu_roads.config import Options, Params
from gpu_roads.errors import InputError
from gpu_roads.network.forming import pipeline
from gpu_roads.network.forming.pipeline import NetworkParams
from gpu_roads.network.graph import Graph
from gpu_roads.network.lines import Floats, Lines
from gpu_roads.scene.grid import Box, Grid, Patch
from gpu_roads.scene.sample import Sample
from gpu_roads.scene.scene import Scene

P = TypeVar("P", bound=Params)


@dataclass(frozen=True, eq=False)
class Tile:
    """A patch on the device. `core` is the part that it owns; the rest is halo."""

    backend: Backend
    host: Patch
    pixels: Array
    valid: Array
    core: Box
    stages: dict[str, NDArray[Any]] | None = None

    @classmethod
    def of(cls, backend: Backend, patch: Patch, core: Box | None = None, *, debug: bool = False) -> "Tile":
        pixels, valid = backend.upload(patch.pixels), backend.upload(patch.valid)
        return cls(backend, patch, pixels, valid, core or patch.box, {} if debug else None)

    @property
    def box(self) -> Box:
        return self.host.box

    @property
    def origin(self) -> NDArray[np.int64]:
        return np.array(self.box[:2])

    def window(self, box: Box) -> tuple[int, int, int, int]:
        """The left, top, right and bottom, in the tile's own pixels, of its part in `box`."""
        rows, cols = box.clipped(self.box).inside(self.box)
        return cols.start, rows.start, cols.stop, rows.stop

    def places(self, pixels: NDArray[Any]) -> NDArray[np.int64]:
        """The (x, y) in the scene of flat indices into the tile."""
        rows, cols = np.divmod(pixels, self.box.shape[1])
        return np.column_stack([cols + self.box.left, rows + self.box.top])

    def nearest_pixels(self, xy: Floats) -> NDArray[np.int64]:
        """The tile's (column, row) under points in the scene's working pixels."""
        return (np.floor(xy).astype(np.int64) - self.origin).clip(0, np.array(self.box.shape[::-1]) - 1)

    def flat(self, xy: Floats) -> NDArray[np.int64]:
        """The flat indices into the tile under points (..., 2) in the scene's working pixels."""
        (rows, cols), box = self.box.shape, self.box
        col, row = (
            (np.floor(xy[..., 0]) - box.left).clip(0, cols - 1),
            (np.floor(xy[..., 1]) - box.top).clip(0, rows - 1),
        )
        return np.asarray(row * cols + col, np.int64)

    def show(self, name: str, image: Array) -> None:
        """Keep a stage for `--debug-dir`."""
        if self.stages is not None:
            host = image if isinstance(image, np.ndarray) else self.backend.download(image)
            self.stages[name] = host[self.core.inside(self.box)].copy()

    def show_lines(self, name: str, lines: Floats) -> None:
        """Keep a stage that is drawn from polylines (n, vertices, 2) in the scene's working pixels."""
        if self.stages is not None:
            from PIL import Image, ImageDraw

            picture = Image.new("L", self.box.shape[::-1])
            pen = ImageDraw.Draw(picture)
            for line in np.floor(lines - self.origin):
                pen.line(line.ravel().tolist(), fill=255)
            self.show(name, np.asarray(picture))


class Method(ABC, Generic[P]):
    """An instance serves one scene, and travels to the workers with what `fit` has learned."""

    name: ClassVar[str]
    params_class: ClassVar[type[Params]]
    # Where they differ from the defaults of `NetworkParams`, and for radar from those of `params_class`.
    network_defaults: ClassVar[dict[str, Any]] = {}
    radar_defaults: ClassVar[dict[str, Any]] = {}
    # Which of the options model, seeds and context it reads.
    reads: ClassVar[tuple[str, ...]] = ()
    # Above 0, its rated lines are fused with those of other scenes, and the method that is highest connects them all.
    line_fusion: ClassVar[int] = 0

    grid: Grid
    halo: int  # pixels that `detect` needs around a core
    margin = 0  # of those, how many it wants beyond the scene's border
    guess: str | None = None  # what `fit` took the roads to look like, for the user to read
    calibration: Any = None  # from a road's mean confidence to the chance that it is right
    align = 1  # a tile's box starts and ends on multiples of this
    phase = (0, 0)  # counted from this column and row

    def __init__(self, scene: Scene, params: P, network: NetworkParams, options: Options) -> None:
        self.scene, self.params, self.network, self.options = scene, params, network, options
        self.prepare()

    @classmethod
    def values_for(cls, scene: Scene, stated: dict[str, Any]) -> dict[str, Any]:
        """The parameters that differ from those of `params_class`, given what the user stated."""
        return (cls.radar_defaults if scene.sensor == "sar" else {}) | stated

    @abstractmethod
    def prepare(self) -> None:
        """Set `grid` and `halo`, and refuse what cannot work, without reading pixels."""

    @abstractmethod
    def fit(self, sample: Sample, backend: Backend) -> None:
        """Learn what is scene-wide. The sample holds valid pixels."""

    @abstractmethod
    def detect(self, tile: Tile) -> Lines:
        """The lines of the tile's core, in metres of the scene's frame."""

    @property
    def reach_m(self) -> float:
        """How far off a line can still change the network at a place. Blocks get a margin of this width."""
        return self.network.reach_m

    def needs_onnx_runtime_on_gpu(self) -> bool:
        """Whether our own kernels are not enough to run the method on a GPU."""
        return False

    def remark_on(self, roads: int) -> str | None:
        """Why a result of so many roads may not be what the user expects."""
        return None

    def fingerprint(self) -> str | None:
        """What decides the result beside the scene, the configuration and the files that it names."""
        return None

    def rate(self, graph: Graph) -> Graph:
        """Give the lines of one block and its margin their confidence."""
        return graph

    def connect(self, graph: Graph) -> Graph:
        """Join the rated lines of one block and its margin. Cleaning follows."""
        return pipeline.connect(graph, self.network)

    def weigh(self, graph: Graph, ground: Any) -> Graph:
        """Decide the doubtful roads of a connected graph on its valid `ground`."""
        return graph

    def pixels(self, key: str, metres: float, low: float, high: float) -> float:
        """A parameter in working pixels: at least `low`, and refused above `high`."""
        if metres / self.grid.resolution > high:
            raise InputError(
                f"{self.scene.name}: {self.name}.{key} needs {metres / self.grid.resolution:.0f} pixels of "
                f"{self.grid.resolution:.3g} m, over the limit of {high:g}; lower it, or raise {self.name}.resolution_m"
            )
        return max(metres / self.grid.resolution, low)
