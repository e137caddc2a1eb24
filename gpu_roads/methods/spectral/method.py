"""Zhang 2006: the road cluster, refined by its angular texture, into lines by the Radon transform."""

from dataclasses import replace
from typing import Any, ClassVar, Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from gpu_roads.backend import Array, Backend
from gpu_roads.config import Params
from gpu_roads.errors import InputError
from gpu_roads.methods.base import Method, Tile
from gpu_roads.methods.spectral.clusters import (
    PAVEMENT,
    PAVEMENT_SIGMA,
    Clusters,
    pavement_colour,
    signature_membership,
)
from gpu_roads.methods.spectral.localise import LOCALISATIONS, Boxes, gliding_boxes
from gpu_roads.methods.survey import ClearLines, Survey
from gpu_roads.network.geometry import norm, point_along
from gpu_roads.network.lines import Lines
from gpu_roads.ops.radon import MAX_SIDE, Radon, radon_lines
from gpu_roads.ops.skeleton import cross_sections
from gpu_roads.ops.texture import DESCRIPTORS, MAX_REACH, Membership, Windows, angular_texture
from gpu_roads.scene.grid import Grid
from gpu_roads.scene.sample import Sample, stacked
from gpu_roads.scene.scene import Scene

# What a further cluster must add to the merit.
_UNION_GAIN = 1.15
# Narrower lines are more often kerbs, walls and the edges of shadows.
_NARROW_M = 4.0
# A cluster's clear line is divided by this power of its area. At 1 the smallest would win, and at 0 the largest.
_AREA_POWER = 0.65
# So many of the survey's best channels are tried. Their clusters are narrowed down already, so their area counts less.
_CHANNELS_TRIED, _SURVEYED_AREA_POWER = 3, 0.3
_TRIAL_GAP = 8  # pixels between the patches of a trial
# So many of the best clusters are tried as partners of the very best.
_PARTNERS = 4
# The width before the refinement counts if it is greater by these pixels, and under this multiple; else it is a yard's.
_SHAVED_PIXELS, _SHAVED_AT_MOST = 1.5, 1.4
# A segment runs along a cell's edge if the sine of the angle between them is under this.
_ALONG_EDGE = 0.2
_FEW_CLUSTERS: dict[str, Any] = {"clusters": 8}


class SpectralParams(Params):
    resolution_m: float = Field(1.0, ge=0.1, le=20, description="the working pixel; never finer than the file's")
    clusters: int = Field(16, ge=2, le=32, description="k of k-means; 8 unless the survey picks among them")
    colour_weight: float = Field(4.0, ge=0.1, le=20, description="how much colour counts beside brightness")
    choice: Literal["survey", "shape", "signature"] = Field(
        "survey", description="pick road clusters by the clearest lines, by a trial of each, or by table 2.2"
    )
    road_clusters: tuple[int, ...] = Field((), max_length=32, description="or name them, from 0 for the darkest")
    signature: tuple[float, ...] = Field(
        tuple(PAVEMENT.values()), min_length=4, max_length=4, description="blue, green, red, NIR"
    )
    signature_sigma: float = Field(PAVEMENT_SIGMA, gt=0, le=10, description="the spread of that signature")
    window_width_m: float = Field(5.0, gt=0, le=100, description="of a texture window; at most a road's width")
    window_length_m: float = Field(30.0, gt=0, le=300, description="at least twice a road's width")
    directions: int = Field(12, ge=4, le=72, multiple_of=2, description="texture windows in a turn")
    shape_means: tuple[float, ...] = Field(
        (0.6, 0.3, 0.1), min_length=3, max_length=3, description="a road's mean, compactness, eccentricity"
    )
    shape_sigmas: tuple[float, ...] = Field((0.3, 0.2, 0.3), min_length=3, max_length=3, description="their spreads")
    min_membership: float = Field(0.1, ge=0, le=1, description="pixels under it are no road; 0 keeps all")
    localisation: Literal["gliding", "components", "medoids"] = Field(
        "gliding", description="how the mask is cut into boxes"
    )
    box_m: float = Field(48.0, gt=0, le=1000, description="a cell's side; twice this for components")
    overlap_m: float = Field(16.0, ge=0, le=200, description="how far a box reaches beyond its cell")
    angles: int = Field(40, ge=8, le=180, multiple_of=2, description="Radon angles in a half turn")
    lines_per_box: int = Field(3, ge=1, le=64, description="the most iterations")
    peak_fraction: float = Field(0.9, ge=0.5, le=1, description="the peak region's floor")
    min_length_m: float = Field(30.0, gt=0, le=1000, description="of a line in a box")
    max_gap_m: float = Field(6.0, ge=0, le=200, description="within a line")
    min_width_m: float = Field(2.5, ge=0, le=200, description="narrower lines are no road")
    max_width_m: float = Field(30.0, gt=0, le=200, description="wider lines are no road")
    min_contrast: float = Field(0.4, ge=0, le=1, description="a line's fill, less that of its sides")


class Spectral(Method[SpectralParams]):
    name = "spectral"
    params_class = SpectralParams
    network_defaults: ClassVar[dict[str, Any]] = {
        "twin_m": 4.0,
        "fuse_m": 8.0,
        "gap_m": 60.0,
        "undershoot_m": 20.0,
        "min_network_m": 100.0,
        "spur_m": 15.0,
        "border_m": 16.0,
    }

    @classmethod
    def values_for(cls, scene: Scene, stated: dict[str, Any]) -> dict[str, Any]:
        # A stored cluster's number holds only among eight, and the other two choices need clusters as large as those.
        is_surveyed = str(stated.get("choice", "survey")).strip().lower() == "survey"
        names_none = stated.get("road_clusters") in (None, (), [])
        return ({} if is_surveyed and names_none else _FEW_CLUSTERS) | stated

    def prepare(self) -> None:
        params = self.params
        if min(params.shape_sigmas) <= 0:
            raise InputError("spectral.shape_sigmas: must be above 0; the thesis has 0.2, 0.2, 0.05")
        self.grid = Grid.near(self.scene, params.resolution_m, tuple(sorted(self.scene.roles)))
        width = self.pixels("window_width_m", params.window_width_m, 1.5, MAX_REACH / 2)
        self.windows = Windows(
            width, self.pixels("window_length_m", params.window_length_m, 4, MAX_REACH - 2), params.directions
        )
        self.membership = Membership(params.shape_means, params.shape_sigmas, params.min_membership)
        overlap = round(self.pixels("overlap_m", params.overlap_m, 0, MAX_SIDE / 4))
        self.step = 2 * round(self.pixels("box_m", params.box_m, 8, MAX_SIDE - 2 * overlap) / 2)
        if params.localisation == "components":
            self.step = min(2 * self.step, MAX_SIDE - 2 * overlap)
        side = min(2 * self.step, MAX_SIDE) if params.localisation == "medoids" else self.step + 2 * overlap
        resolution = self.grid.resolution
        self.radon = Radon(
            side,
            params.angles,
            params.lines_per_box,
            max(params.min_length_m / resolution, 4),
            params.max_gap_m / resolution,
            params.max_width_m / resolution,
            params.peak_fraction,
        )
        self.halo = self.windows.reach + (5 * self.step if params.localisation == "medoids" else self.step + overlap)

    def fit(self, sample: Sample, backend: Backend) -> None:
        params = self.params
        self.clusters = Clusters.fit(backend, sample, params.clusters, params.colour_weight)
        if params.road_clusters:
            if not all(0 <= cluster < params.clusters for cluster in params.road_clusters):
                raise InputError(
                    f"spectral.road_clusters: must lie in 0 to {params.clusters - 1}; see clusters.tif of --debug-dir"
                )
            self.chosen = list(params.road_clusters)
        elif params.choice == "signature":
            signature = dict(zip(PAVEMENT, params.signature, strict=True))
            membership = signature_membership(self.clusters.centres, self.grid.roles, signature, params.signature_sigma)
            self.chosen = [int(membership.argmax())]
        else:
            trial = Tile.of(backend, stacked(sample.excerpt(), _TRIAL_GAP))
            surveyed = Survey(sample, backend, self.grid).all_lines() if params.choice == "survey" else []
            telling = [lines for lines in surveyed[:_CHANNELS_TRIED] if lines.are_telling]
            self.chosen = self._choose_by_lines(telling, sample, trial) if telling else self._choose_by_shape(trial)
        if not params.road_clusters:
            self.guess = (
                f"its roads are taken as the clusters {self.chosen} of {len(self.clusters)} (`choice` changes that)"
            )

    def _merit(self, tile: Tile, chosen: list[int], area_power: float) -> float:
        """The clear line that these clusters give in a trial, over a power of their area.

        A fuzzy prior favours pavement's colour: bluer than soil and plants, and darker in the infrared.
        """
        mask = self.clusters.mask(tile, chosen)
        refined = angular_texture(tile.backend, mask, self.windows, self.membership)[0]
        lines = self._lines(tile, gliding_boxes(tile, refined, self.step, self.radon.side))
        clarity = lines.confidence * np.minimum(lines.width / _NARROW_M, 1)
        clear = 1 + float(norm(lines.xy[1::2] - lines.xy[::2]) @ clarity**2)
        colour = pavement_colour(self.clusters.centres, self.grid.roles)[chosen].mean()
        return float(clear * colour / (1 + int(tile.backend.xp.count_nonzero(mask))) ** area_power)

    def _choose_by_lines(self, surveyed: list[ClearLines], sample: Sample, tile: Tile) -> list[int]:
        """The clusters under one channel's lines. A trial tells a road from a verge or a shadow that is as clear."""
        under = [self.clusters.under(lines.colours, lines.clearness, sample.pixels) for lines in surveyed]
        merits = [
            self._merit(tile, chosen, _SURVEYED_AREA_POWER) * lines.merit**0.5
            for chosen, lines in zip(under, surveyed, strict=True)
        ]
        return under[int(np.argmax(merits))]

    def _choose_by_shape(self, tile: Tile) -> list[int]:
        """The cluster, alone or with another, that does best in a trial."""
        colour = pavement_colour(self.clusters.centres, self.grid.roles)
        alone = np.array([self._merit(tile, [cluster], _AREA_POWER) for cluster in range(len(self.clusters))])
        chosen, best = [int(alone.argmax())], alone.max()
        for other in np.argsort(-alone * colour, kind="stable")[:_PARTNERS].tolist():
            if (
                other not in chosen
                and (together := self._merit(tile, [*chosen, other], _AREA_POWER)) > _UNION_GAIN * best
            ):
                chosen, best = [*chosen, other], together
        return chosen

    def detect(self, tile: Tile) -> Lines:
        mask = self.clusters.mask(tile, self.chosen)
        debug = tile.stages is not None
        refined, descriptors = angular_texture(tile.backend, mask, self.windows, self.membership, describe=debug)
        if debug:
            tile.show("clusters", self.clusters.labels(tile))
            tile.show("road_cluster", mask)
            planes = dict(zip(DESCRIPTORS, tile.backend.download(descriptors), strict=True))
            planes["membership"] = np.exp(-planes.pop("misfit")) * tile.backend.download(mask)
            for name, plane in planes.items():
                tile.show(f"texture_{name}", plane)
            tile.show("refined", refined)
        boxes = LOCALISATIONS[self.params.localisation](tile, refined, self.step, self.radon.side)
        return self._widened(tile, mask, self._lines(tile, boxes))

    def _widened(self, tile: Tile, mask: Array, lines: Lines) -> Lines:
        """The refinement shaves the edges off roads much wider than its windows, so those are measured before it."""
        resolution, width = self.grid.resolution, lines.width.copy()
        wide = np.flatnonzero(width > 2 * self.windows.width * resolution)
        middles = lines.xy.reshape(-1, 2, 2)[wide].mean(axis=1) / resolution
        whole = cross_sections(tile.backend, mask, tile.flat(middles), self.windows.reach).width * resolution
        width[wide] = np.where(
            (whole > width[wide] + _SHAVED_PIXELS * resolution) & (whole < _SHAVED_AT_MOST * width[wide]),
            whole,
            width[wide],
        )
        return replace(lines, width=width)

    def _lines(self, tile: Tile, boxes: Boxes) -> Lines:
        found = radon_lines(tile.backend, boxes.image, boxes.places, self.radon)
        ends, kept = found.ends + boxes.corners[found.box, None], found.contrast >= self.params.min_contrast
        if boxes.cells is not None:
            ends = _clipped(ends, boxes.cells[found.box], self.step)
        resolution = self.grid.resolution
        kept &= (norm(ends[:, 1] - ends[:, 0]) > 1) & (found.width * resolution >= self.params.min_width_m)
        return Lines.of_segments(ends[kept] * resolution, found.width[kept] * resolution, found.contrast[kept])


def _clipped(ends: NDArray[Any], cells: NDArray[Any], step: int) -> NDArray[Any]:
    """Cut segments to their cells. One that runs along an edge stays in both, and the duplicate goes later."""
    along = ends[:, 1] - ends[:, 0]
    slack = np.where(np.abs(along) < _ALONG_EDGE * norm(along)[:, None], 1.0, 0.0)
    along = np.where(along == 0, 1e-12, along)
    crossings = np.stack([cells - slack - ends[:, 0], cells + step + slack - ends[:, 0]]) / along
    enter = crossings.min(axis=0).max(axis=1).clip(0, 1)
    leave = np.maximum(crossings.max(axis=0).min(axis=1).clip(0, 1), enter)
    return np.stack([point_along(ends, enter), point_along(ends, leave)], axis=1)
