"""Hu et al. 2007: road trees that grow from seeds by spoke-wheel footprints, and are then pruned."""

import logging
import math
from functools import partial
from typing import Any, ClassVar

import numpy as np
import shapely
from numpy.typing import NDArray
from pydantic import Field

from gpu_roads.backend import Array, Backend
from gpu_roads.config import Params
from gpu_roads.errors import InputError
from gpu_roads.methods.base import Method, Tile
from gpu_roads.methods.channels import LEVELS_PER_SIGMA, MIDDLE, ChannelName, channel_roles, check_channel, make_channel
from gpu_roads.methods.filters import smoothed
from gpu_roads.methods.footprint import pruning
from gpu_roads.methods.footprint.road_tree import KINDS, STEP, TURN_DEG, VERTEX, Grower, roots_at, tree_edges
from gpu_roads.methods.radiometry import with_levels
from gpu_roads.methods.steger import Level
from gpu_roads.methods.survey import Survey, guess_of
from gpu_roads.network.forming import duplicates, pipeline
from gpu_roads.network.geometry import leaders
from gpu_roads.network.graph import Graph
from gpu_roads.network.lines import Flags, Floats, Lines
from gpu_roads.ops.footprint import MAX_LENGTH, MAX_SPOKES, Wheel, spoke_wheels
from gpu_roads.ops.kernel import values_at
from gpu_roads.scene.grid import CHUNK, Box, Grid
from gpu_roads.scene.overlay import in_frame
from gpu_roads.scene.pixels import reader
from gpu_roads.scene.sample import Sample, stacked
from gpu_roads.support.vectors.features import LINES, POINTS
from gpu_roads.support.vectors.reading import read_features

# In spoke lengths: a seed's box is longer than the first, and two seeds lie at least the second apart.
_SEED_SPOKES, _SEEDS_APART_SPOKES = 1.2, 1.5
# Of such boxes, 99% hold a chord of so many spoke lengths through the hub, and half of all others do not.
_SEED_CHORD_SPOKES = 0.875
_THINNEST_SEED_PIXELS = 1.5
# The trees of so many pixels give the mixture some thousand vertices.
_MIXTURE_PIXELS = 500_000
_DUPLICATE_BRANCH_DEG = 35.0
_MOST_SMOOTHING = 4.0  # pixels

logger = logging.getLogger(__name__)


class FootprintParams(Params):
    resolution_m: float = Field(2.0, ge=0.1, le=20, description="the working pixel; never finer than the file's")
    channel: ChannelName = Field("auto", description="the image to track in; grey takes bright and dark roads alike")
    fit_colour: bool = Field(True, description="fit an automatic channel to the colour of the scene's clearest lines")
    levels: tuple[Level, Level] | None = Field(
        None, description="stretch typical ground and the clearest lines to these grey levels"
    )
    smoothing_m: float = Field(0.0, ge=0, le=50, description="the sigma by which that image is smoothed first")
    spokes: int = Field(64, ge=8, le=MAX_SPOKES, multiple_of=4, description="4n")
    spoke_m: float = Field(32.0, gt=0, le=500, description="a spoke's length")
    sigma_factor: float = Field(0.8, gt=0, le=10, description="a spoke is cut at this many deviations of its wheel")
    min_contrast: float = Field(10.0, gt=0, le=255, description="and at no fewer grey levels")
    automatic_seeds: bool = Field(True, description="false leaves only those of `seeds`")
    seed_spacing_m: float = Field(8.0, gt=0, le=500, description="between the hubs that are tried as seeds")
    seed_level: float = Field(
        12.0, ge=0, le=128, description="grey levels from typical ground to a seed; a road keeps half"
    )
    rectangularity: float = Field(0.3, gt=0, le=1, description="a seed's area over its box's (equation 2)")
    elongation: float = Field(3.0, ge=1, le=50, description="its box's length over width (equation 3)")
    small_peak: float = Field(0.25, ge=0, le=1, description="epsilon 1")
    merge_deg: float = Field(45.0, ge=0, le=180, description="epsilon 2")
    shallow_valley: float = Field(0.8, gt=0, le=1, description="epsilon 3")
    max_width_m: float = Field(28.0, gt=0, le=200, description="a branch ends on wider ground")
    steps: int = Field(5, ge=1, le=32, description="from an automatic seed; the user's grow without limit")
    prune: bool = Field(True, description="false keeps the whole tree")
    weigh_shape: bool = Field(True, description="false prunes by area over perimeter alone, as the paper does")


def _hubs_on(box: Box, step: int) -> tuple[NDArray[Any], NDArray[Any]]:
    """The columns and rows in `box` of one pixel in each square of `step`, on a lattice of the scene.

    They are staggered, so that no narrow road can run between two rows or columns of them.
    """
    down, across = np.mgrid[box.top // step : -(-box.bottom // step), box.left // step : -(-box.right // step)]
    x, y = across * step + down % step - box.left, down * step + across % step - box.top
    inside = (x >= 0) & (x < box.shape[1]) & (y >= 0) & (y < box.shape[0])
    return x[inside], y[inside]


class Footprint(Method[FootprintParams]):
    name = "footprint"
    params_class = FootprintParams
    network_defaults: ClassVar[dict[str, Any]] = {
        "twin_m": 6.0,
        "fuse_m": 6.0,
        "gap_m": 40.0,
        "undershoot_m": 20.0,
        "min_network_m": 60.0,
        "spur_m": 15.0,
        "border_m": 15.0,
        "junction_m": 20.0,
    }
    radar_defaults: ClassVar[dict[str, Any]] = {"resolution_m": 2.5, "seed_level": 40.0}
    reads = ("seeds",)

    def prepare(self) -> None:
        params = self.params
        self.grid = Grid.near(self.scene, params.resolution_m, channel_roles(self.scene))
        check_channel(self.grid, params.channel, "footprint.channel")
        length = round(self.pixels("spoke_m", params.spoke_m, 6, MAX_LENGTH))
        self.wheel = Wheel(
            params.spokes,
            length,
            params.sigma_factor,
            params.min_contrast,
            params.small_peak,
            params.merge_deg,
            params.shallow_valley,
        )
        self.max_width = max(params.max_width_m / self.grid.resolution, 3)
        self.smoothing_passes = round(2 * self.pixels("smoothing_m", params.smoothing_m, 0, _MOST_SMOOTHING) ** 2)
        self.halo = math.ceil((STEP * params.steps + 2) * length) + self.smoothing_passes
        if self.options.seeds is None and not params.automatic_seeds:
            raise InputError("footprint.automatic_seeds: is false, which leaves no seed; give some with --seeds")
        self.user_seeds = self._usable_seeds(self.options.seeds) if self.options.seeds is not None else np.zeros((0, 2))

    def _usable_seeds(self, path: str) -> Floats:
        features = read_features(path, POINTS, LINES)
        shapes = in_frame(features, self.scene)
        is_line = shapely.get_dimensions(shapes) == LINES
        shapes[is_line] = shapely.line_interpolate_point(shapes[is_line], 0.5, normalized=True)
        xy = shapely.get_coordinates(shapes) / self.grid.resolution
        faults = {}
        for number, (x, y) in enumerate(xy.tolist(), 1):
            if not self.grid.box.holds(np.array([x, y])):
                faults[number] = "off the scene"
            elif not reader.read(self.grid, Box(int(x), int(y), int(x) + 1, int(y) + 1)).valid.all():
                faults[number] = "on nodata"
        if len(faults) == len(xy):
            raise InputError(
                f"{features.name}: every seed lies off {self.scene.name} or on nodata; check the place and CRS of both"
            )
        for fault in sorted(set(faults.values())):
            numbers = [str(number) for number, own in faults.items() if own == fault]
            more = f" and {len(numbers) - 20} more" if len(numbers) > 20 else ""
            logger.warning("%s: left out, %s: seed %s%s", features.name, fault, ", ".join(numbers[:20]), more)
        return np.delete(xy, [number - 1 for number in faults], axis=0)

    def fit(self, sample: Sample, backend: Backend) -> None:
        survey = Survey(sample, backend, self.grid)
        if self.params.channel == "auto":
            self.channel = survey.best_channel(fit_colour=self.params.fit_colour)
            self.guess = guess_of(self.channel, "channel")
        else:
            self.channel = make_channel(self.params.channel, sample, self.grid)
        if self.params.levels is not None:
            self.channel = with_levels(survey.lines_in(self.channel), *self.params.levels, root=False)
        self.seeded = self._grow_from_user_seeds(backend)
        trees = [self.seeded]
        if self.params.automatic_seeds:
            trees.append(self._grow(Tile.of(backend, stacked(sample.excerpt(_MIXTURE_PIXELS), 1))).vertices)
        vertices = np.concatenate(trees)
        self.mixture = pruning.fit_mixture(vertices["ratio"], vertices["ratio"][vertices["parent"] < 0])

    def _grow_from_user_seeds(self, backend: Backend) -> NDArray[Any]:
        """Follow the trees from chunk to chunk, wherever they lead, so that no tiling can cut them."""
        vertices, tips = np.zeros(0, VERTEX), roots_at(self.user_seeds)
        while len(tips := tips[self.grid.box.holds(tips["xy"])]):
            left, top = (tips["xy"][0] // CHUNK).astype(int) * CHUNK
            core = Box(int(left), int(top), int(left) + CHUNK, int(top) + CHUNK).clipped(self.grid.box)
            tile = Tile.of(backend, reader.read(self.grid, core.grown(3 * self.wheel.length).clipped(self.grid.box)))
            grower = Grower(tile, self._image(tile), self.wheel, self.max_width, vertices)
            tips = grower.grow(tips, core, CHUNK**2)
            vertices = grower.vertices
        return vertices

    def _image(self, tile: Tile) -> Array:
        return smoothed(tile.backend.xp, self.channel.image(tile), self.smoothing_passes)

    def _above_ground(self, levels: NDArray[Any]) -> Floats:
        """How far levels differ from typical ground as a road's do. In grey and in single bands, all may be road."""
        if self.channel.name in ("grey", *self.grid.roles):
            return np.full(len(levels), float(MIDDLE))
        return (levels.astype(np.float32) - MIDDLE) * (1 if self.channel.bright else -1)

    def _stands_out(self, tile: Tile, grey: Array, pixels: NDArray[Any], levels: float) -> Flags:
        return self._above_ground(values_at(tile.backend, grey, pixels)) >= levels

    def _find_seeds(self, tile: Tile, grey: Array) -> Floats:
        """Section II-C: the middles of rectangular footprints, the best first and well apart."""
        params, wheel, width = self.params, self.wheel, tile.box.shape[1]
        x, y = _hubs_on(tile.box, max(1, round(params.seed_spacing_m / self.grid.resolution)))
        wanted = (tile.host.valid[y, x] > 0) & self._stands_out(tile, grey, y * width + x, params.seed_level)
        hubs = np.column_stack([x, y])[wanted]
        largest = 2 * wheel.length * min(self.max_width, 2 * wheel.length / params.elongation)
        found = spoke_wheels(
            tile.backend,
            grey,
            tile.valid,
            hubs,
            wheel,
            toes=False,
            box_below=largest,
            box_beyond=_SEED_CHORD_SPOKES * wheel.length,
        )[0]
        box = np.maximum(found["box_long"] * found["box_short"], 1e-6)
        good = found["area"] > params.rectangularity * box
        good &= found["box_long"] > np.maximum(params.elongation * found["box_short"], _SEED_SPOKES * wheel.length)
        good &= (found["box_short"] <= self.max_width) & (found["chord"] >= _THINNEST_SEED_PIXELS)
        order = np.flatnonzero(good)[np.argsort(-(found["area"] / box * found["box_long"])[good], kind="stable")]
        xy = hubs[order] + tile.origin + 0.5 + found["to_middle"][order]
        return xy[leaders(xy, _SEEDS_APART_SPOKES * wheel.length) == np.arange(len(xy))]

    def _grow(self, tile: Tile) -> Grower:
        grey = self._image(tile)
        tile.show("grey", grey)
        is_road = partial(self._stands_out, tile, grey, levels=self.params.seed_level / 2)
        grower = Grower(tile, grey, self.wheel, self.max_width, is_road=is_road)
        if self.params.automatic_seeds:
            grower.grow(roots_at(self._find_seeds(tile, grey)), tile.box, self.params.steps + 1)
        return grower

    def detect(self, tile: Tile) -> Lines:
        grower = self._grow(tile)
        seeded = self.seeded.copy()
        for link in ("parent", "joins"):
            seeded[link] += len(grower.vertices) * (seeded[link] >= 0)
        vertices = np.concatenate([grower.vertices, seeded])
        xy, edges = vertices["xy"], tree_edges(vertices)
        edges = edges[tile.core.holds(xy[edges].mean(axis=1))]
        probability = self.mixture.road_probability(vertices["ratio"])
        if self.params.weigh_shape:
            contrast = self._above_ground(vertices["level"]) / LEVELS_PER_SIGMA
            probability = pruning.with_shape(probability, vertices, contrast)
        probability *= vertices["width"] <= self.max_width
        on_road: Flags = np.ones(len(xy), bool)
        if self.params.prune:
            # A branch that ends on covered ground is a connection, however short.
            on_road = pruning.prune(vertices["parent"], probability) | ((vertices["joins"] >= 0) & (probability > 0.5))
        kept = edges[on_road[edges].all(axis=1) | (probability[edges].mean(axis=1) > 0.5)]
        if tile.stages is not None:
            tile.show_lines(
                "seeds", xy[vertices["parent"] < 0][:, None] + np.array([(-1, -1), (1, -1), (1, 1), (-1, 1), (-1, -1)])
            )
            tile.show_lines("footprints", grower.outlines(xy[tile.box.holds(xy)]))
            tile.show_lines("tree", xy[edges])
            tile.show_lines("pruned_tree", xy[kept])
        resolution = self.grid.resolution
        marks = {"corner": (vertices["kind"] == KINDS.index("L")).astype(np.uint8)[kept.ravel()]}
        return Lines.of_segments(
            xy[kept] * resolution,
            vertices["width"][kept].min(axis=1) * resolution,
            probability[kept].mean(axis=1),
            marks,
        )

    def connect(self, graph: Graph) -> Graph:
        if self.network.twin_m:  # where branches meet, up to three run along one road
            graph = duplicates.remove_duplicates(graph, self.network.twin_m, _DUPLICATE_BRANCH_DEG)
        graph = pipeline.connect(graph, self.network)
        return graph.with_marks(corner=self._corners(graph))

    def _corners(self, graph: Graph) -> NDArray[np.uint8]:
        """An L footprint is a corner of the network only where the road really turns, over a step to each side."""
        chains, step, is_corner = graph.chains, STEP * self.params.spoke_m, np.zeros(len(graph.xy), np.uint8)
        places = np.flatnonzero(((graph.marks["corner"] > 0) & (graph.degree == 2))[chains.vertices])
        turn = chains.turns_over(places, step)
        places = places[turn > TURN_DEG][np.argsort(-turn[turn > TURN_DEG], kind="stable")]
        is_corner[chains.vertices[places[leaders(chains.xy[places], step) == np.arange(len(places))]]] = 1
        return is_corner
