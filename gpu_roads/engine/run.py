"""One extraction, from scenes to a network."""

import hashlib
import logging
import os
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import shapely

from gpu_roads.config import PATH_KEYS
from gpu_roads.engine import blocks, tasks
from gpu_roads.engine.delivery import Destination, Totals, make_network
from gpu_roads.engine.execution.flow import Recipe
from gpu_roads.engine.execution.node import start_workers
from gpu_roads.engine.execution.workers import Workers
from gpu_roads.engine.settings import Settings
from gpu_roads.methods.base import Method
from gpu_roads.network.blocks.lattice import Lattice
from gpu_roads.output.formats import PICTURE_SUFFIXES
from gpu_roads.output.road_network import RoadNetwork
from gpu_roads.scene.pixels import reader
from gpu_roads.scene.scene import Scene
from gpu_roads.support import timing
from gpu_roads.support.files import check_folder, check_target, claimed
from gpu_roads.support.location import Location, stamps
from gpu_roads.support.tables import check_output

File = str | os.PathLike[str]
# Called with the tiles done and their total.
Progress = Callable[[int, int], None]
logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Outcome:
    totals: Totals
    scenes: list[Scene]
    device: str
    inputs: tuple[str, ...]

    @property
    def network(self) -> RoadNetwork:
        """The network, of a run that kept it in memory."""
        return replace(self.totals.network(), _inputs=self.inputs)

    @property
    def megapixels(self) -> float:
        return sum(scene.megapixels for scene in self.scenes)


def input_files(sources: Sequence[File], settings: Settings) -> tuple[str, ...]:
    """What no output may replace."""
    named = (*sources, settings.file, *(getattr(settings.options, key) for key in PATH_KEYS))
    return tuple(Location.of(source).text for source in named if source is not None)


def _files_of(methods: Sequence[Method[Any]]) -> list[str]:
    return [file for one in methods for file in input_files(one.scene.files, Settings(one.options, {}))]


def plan(fits: Sequence[tasks.Fitted], device: str, *, largest: int, threads: int, debug: bool = False) -> Recipe:
    """Lay out the tiles and blocks of fitted methods, for `threads` workers and tiles of at most `largest` a side."""
    methods = [fitted.method for fitted in fits]
    first, tiles = methods[0], []
    for number, (method, sample_digest) in enumerate(fits):
        if sample_digest is None:
            logger.warning("%s: has no valid pixel, so the network is empty", method.scene.name)
            continue
        if method.guess is not None:
            logger.info("%s: %s", method.scene.name, method.guess)
        for core in tasks.plan_tiles(method, largest=largest, workers=threads):
            box = shapely.box(*(side * method.grid.resolution for side in core))
            tiles.append(((number, core), blocks.in_frame_of(first.scene, method.scene, box).bounds))
    margin = max(method.reach_m for method in methods)
    lattice = Lattice.over(blocks.whole_area([one.scene for one in methods]).bounds, margin, first.network.block_m)
    placement = blocks.placement_of(methods)
    identity = {
        "run": placement.metadata,
        "device": device,
        "files": stamps(_files_of(methods)),
        # A file on a server has no stamp, but a change to it is unlikely to spare all of the sample.
        "samples": hashlib.sha256(repr([fitted.sample_digest for fitted in fits]).encode()).hexdigest(),
        "learned": [method.fingerprint() for method in methods],
    }
    find = partial(tasks.detect, device=device, debug=debug, timed=timing.is_recording())
    steps = find, blocks.form_block, tasks.notice_of
    return Recipe(lattice, methods, tiles, *steps, placement, identity, blocks.in_block_view)


def carry_out(
    recipe: Recipe, workers: Workers, destination: Destination, debug_dir: Path | None, progress: Progress | None
) -> Totals:
    """Make the network of a recipe from `plan`, and draw its preview and its stages where they are wanted."""
    methods: list[Method[Any]] = recipe.shared
    with ExitStack() as stack:
        writers = []
        if debug_dir is not None:
            from gpu_roads.output.stages import stage_files

            for number, method in enumerate(methods, 1):
                folder = debug_dir / (f"scene{number}" if len(methods) > 1 else "")
                writers.append(stack.enter_context(stage_files(folder, method.grid, _files_of(methods))))

        def on_tile(notice: tasks.Notice, done: int, total: int) -> None:
            timing.add_all(notice.seconds)
            for core, images in notice.stages:
                writers[notice.scene](core, images)
            if progress is not None:
                progress(done, total)

        # The stages need every tile, so a run that draws them cannot go on from an earlier one.
        totals = make_network(recipe, workers, destination, on_tile, may_resume=debug_dir is None)
    if (remark := methods[0].remark_on(totals.roads)) is not None:
        logger.warning("%s: %s", methods[0].scene.name, remark)
    if destination.preview is not None:
        from gpu_roads.output.preview import write_preview

        write_preview(totals.network(), methods[0].scene, destination.preview)
    return totals


def run(
    sources: Sequence[File],
    settings: Settings,
    destination: Destination | None = None,
    *,
    name: str | None = None,
    debug_dir: File | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> Outcome:
    """Extract the network of `sources`. `name` stands for a source whose own would mean nothing to the user."""
    destination, stages = destination or Destination(), None if debug_dir is None else Path(debug_dir)
    with ExitStack() as stack:
        with timing.timed("open"):
            scenes = settings.open_all(sources, name)
            for scene in scenes:
                stack.callback(reader.release, scene)
            inputs = input_files([*sources, *(file for scene in scenes for file in scene.files)], settings)
            if destination.preview is not None:
                check_output(destination.preview, overwrite=overwrite, inputs=inputs, suffixes=PICTURE_SUFFIXES)
            if stages is not None:
                check_folder(stages)
            blocks.require_overlap(scenes)
            methods = [settings.method_for(scene) for scene in scenes]
            for target in filter(None, (destination.output, destination.preview)):
                stack.enter_context(claimed(target))
                # Only now are the scenes' own files known, and can no other run finish meanwhile.
                check_target(target, overwrite=overwrite, inputs=inputs)
            for scene in scenes:
                scene.tell()
            workers = stack.enter_context(
                start_workers(
                    settings.options,
                    needs_onnx=lambda: any(method.needs_onnx_runtime_on_gpu() for method in methods),
                    megapixels=sum(scene.megapixels for scene in scenes),
                )
            )
        largest = workers.call(partial(tasks.largest_tile, workers.device, *workers.gpu_load))
        with timing.timed("fit"):
            # The fit and Dask's import need only one core.
            first_tiles = tasks.plan_tiles(methods[0], largest=largest, workers=workers.threads)
            stack.enter_context(
                reader.decoding_ahead(methods[0].grid, first_tiles, methods[0].halo, workers.threads_per_process - 1)
            )
            fits = [
                workers.call(partial(tasks.fit, one, workers.device, workers.threads_per_process)) for one in methods
            ]
        recipe = plan(fits, workers.device, largest=largest, threads=workers.threads, debug=stages is not None)
        return Outcome(carry_out(recipe, workers, destination, stages, progress), scenes, workers.device, inputs)
