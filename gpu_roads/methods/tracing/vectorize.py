"""A road mask or probability raster, from any model, as a network."""

from typing import Any

import numpy as np
from pydantic import Field

from gpu_roads.backend import Backend
from gpu_roads.methods.base import Tile
from gpu_roads.methods.tracing.centrelines import CentrelineMethod, CentrelineParams
from gpu_roads.network.forming import pipeline, surfaces
from gpu_roads.network.graph import Graph
from gpu_roads.network.lines import Lines
from gpu_roads.ops.channels import grey_levels
from gpu_roads.ops.skeleton import close_pinholes, fill_vehicles
from gpu_roads.scene.grid import Grid
from gpu_roads.scene.sample import Sample

_VEHICLE_WIDTH_M, _LONGEST_VEHICLE = 2.8, 512  # the second in pixels
_TIMID = 1.2  # a mask that stays under this multiple of the threshold gives only scraps of its roads


class VectorizeParams(CentrelineParams):
    full_scale: float | None = Field(
        None, gt=0, le=1e9, description="the value that stands for probability 1; by default it is guessed"
    )
    vehicle_m: float = Field(22.0, ge=0, le=50, description="shorter holes that are no wider than a lorry are filled")
    seam_m: float = Field(3.5, ge=0, le=50, description="roads whose surfaces lie this near end on are joined")
    cross_areas: bool = Field(True, description="a road runs straight on beside a car park or through a square")


class Vectorize(CentrelineMethod[VectorizeParams]):
    """Its scene is read as one band, the road's probability times 255."""

    name = "vectorize"
    params_class = VectorizeParams

    def prepare(self) -> None:
        self.grid = Grid.near(self.scene, 0.0, ("pan",))
        self.vehicle = min(int(self.params.vehicle_m / self.grid.resolution), _LONGEST_VEHICLE)
        self.halo = self.prepare_tracing() + self.vehicle

    def fit(self, sample: Sample, backend: Backend) -> None:
        """There is nothing to learn."""

    def detect(self, tile: Tile) -> Lines:
        levels = grey_levels(tile.backend, tile.pixels, tile.valid, np.array([1.0, 0.0]))
        levels, width = close_pinholes(tile.backend, levels), _VEHICLE_WIDTH_M / self.grid.resolution + 0.3
        return self.trace(tile, fill_vehicles(tile.backend, levels, self.threshold_level, self.vehicle, width))

    def rate(self, graph: Graph) -> Graph:
        graph = super().rate(graph)
        return surfaces.cross_areas(graph) if self.params.cross_areas else graph

    def weigh(self, graph: Graph, ground: Any) -> Graph:
        if not (width := self.params.seam_m) or not len(graph):
            return graph
        # A seam may leave only a spur of one arm, and a blunt end may fork into two.
        graph = pipeline.prune(surfaces.close_seams(graph, width), self.network, ground)
        return surfaces.close_seams_at_junctions(surfaces.close_seams(graph, width), width) if len(graph) else graph

    def remark_on(self, roads: int) -> str | None:
        highest, threshold = getattr(self.scene.coding, "highest", 0.0), self.params.threshold
        if highest > 0 and (highest < threshold or (highest < _TIMID * threshold and highest < 1 and threshold <= 0.5)):
            return (
                f"its highest probability is {highest:.2f}, and road begins at {threshold:g}; "
                f"if it shows roads, pass --set threshold={highest / 2:.2g}"
            )
        if highest > 0 and not roads:
            return (
                f"gives no road, as all that it marks is under {self.network.min_network_m:g} m long, over "
                f"{self.params.max_width_m:g} m wide, or left out; "
                f"check --road and its pixel size, {self.scene.gsd:.3g} m"
            )
        return None
