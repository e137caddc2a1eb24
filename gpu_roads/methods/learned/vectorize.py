"""A road mask or probability raster, from any model, as a network."""

import numpy as np
from pydantic import Field

from gpu_roads.backend import Backend
from gpu_roads.errors import InputError
from gpu_roads.methods.base import Tile
from gpu_roads.methods.learned.centrelines import CentrelineMethod, CentrelineParams
from gpu_roads.network.lines import Lines
from gpu_roads.ops.channels import grey_levels
from gpu_roads.ops.skeleton import close_pinholes
from gpu_roads.scene import reader
from gpu_roads.scene.bands import colour_roles
from gpu_roads.scene.grid import Grid
from gpu_roads.scene.sample import Sample


class VectorizeParams(CentrelineParams):
    full_scale: float | None = Field(
        None, gt=0, le=1e9, description="the value of a sure road; by default 1, 255 or 65535"
    )


class Vectorize(CentrelineMethod[VectorizeParams]):
    name = "vectorize"
    params_class = VectorizeParams

    def prepare(self) -> None:
        scene = self.scene
        roles = colour_roles(scene.roles) if scene.band_count > 1 else tuple(scene.roles)[:1]
        if scene.band_count == 2 and self.options.bands is None and not scene.has_mask:
            raise InputError(f"{scene.name}: has 2 bands, but a mask has one; name the road's with --bands pan=N")
        self.grid = Grid.near(scene, 0.0, roles)
        self.halo = self.prepare_tracing()

    def fit(self, sample: Sample, backend: Backend) -> None:
        patches = sample.patches
        if any((patch.pixels != patch.pixels[0])[:, patch.valid > 0].any() for patch in patches):
            raise InputError(
                f"{self.scene.name}: is a colour image, not a road mask; use `gpu-roads extract`, "
                "or name a band with --bands pan=N"
            )
        if self.params.full_scale is not None:
            self.full_scale = self.params.full_scale
            return
        values = np.concatenate([patch.pixels[0][patch.valid > 0] for patch in patches])
        # Roads are rare, so a sample may hold none, and then says nothing of the scale.
        for cell in self.grid.cells(reader.CHUNK) if not values.any() else ():
            patch = reader.read(self.grid, cell)
            if (values := np.append(patch.pixels[0][patch.valid > 0], 0)).any():
                break
        self.full_scale = self._scale_of(values)

    def _scale_of(self, values: np.ndarray) -> float:
        low, high = float(values.min()), float(values.max())
        if low < -0.05 or high > 65535:
            raise InputError(
                f"{self.scene.name}: holds values from {low:.4g} to {high:.4g}, which is no mask or probability; "
                "apply a sigmoid to logits, or pass --nodata or --set full_scale=N"
            )
        if high <= 1.05:
            return 1.0
        if not ((values > 0) & (values < high)).any():
            return high
        return 255.0 if high <= 255 else 65535.0

    def detect(self, tile: Tile) -> Lines:
        weights = np.eye(len(self.grid.roles) + 1)[0] * 255 / self.full_scale
        levels = grey_levels(tile.backend, tile.pixels, tile.valid, weights)
        return self.trace(tile, close_pinholes(tile.backend, levels))
