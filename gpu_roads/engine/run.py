"""One extraction, from scenes to a network."""

import logging
import os
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from gpu_roads.config import PATH_KEYS
from gpu_roads.engine import assemble, tasks
from gpu_roads.engine.settings import Settings
from gpu_roads.engine.workers import Workers, start_workers
from gpu_roads.methods.base import Method
from gpu_roads.output.formats import PICTURE_SUFFIXES
from gpu_roads.output.road_network import RoadNetwork
from gpu_roads.scene import reader
from gpu_roads.scene.scene import Scene
from gpu_roads.support import timing
from gpu_roads.support.files import check_folder
from gpu_roads.support.tables import check_output

File = str | os.PathLike[str]
# Called with the tiles done and their total.
Progress = Callable[[int, int], None]
logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Outcome:
    network: RoadNetwork
    scenes: list[Scene]
    device: str

    @property
    def megapixels(self) -> float:
        return sum(scene.megapixels for scene in self.scenes)


def find_lines(
    method: Method[Any], workers: Workers, debug_dir: Path | None = None, progress: Progress | None = None
) -> tuple[Method[Any], tasks.TileResult]:
    """Fit the method and run it on every tile."""
    with timing.timed("fit"):
        fitted = workers.call(partial(tasks.fit, method, workers.device, workers.threads_per_process))
    if fitted is None:
        logger.warning("%s: has no valid pixel, so the network is empty", method.scene.name)
        return method, tasks.TileResult()
    cores = tasks.plan_tiles(
        fitted, largest=workers.call(partial(tasks.largest_tile, workers.device)), workers=workers.threads
    )
    found: list[tasks.TileResult] = []
    with ExitStack() as stack, timing.timed("tiles"):
        stages = None
        if debug_dir is not None:
            from gpu_roads.output.stages import stage_files

            stages = stack.enter_context(stage_files(debug_dir, fitted.grid))

        def consume(result: tasks.TileResult) -> None:
            found.append(replace(result, stages=[]))
            if stages is not None:
                for core, images in result.stages:
                    stages(core, images)
            if progress is not None:
                progress(len(found), len(cores))

        task = partial(
            tasks.detect, fitted, device=workers.device, debug=debug_dir is not None, timed=timing.is_recording()
        )
        workers.each(task, cores, consume)
    for name, seconds in (item for result in found for item in result.seconds.items()):
        timing.add(name, seconds)
    return fitted, tasks.TileResult.joined(found)


def input_files(sources: Sequence[File], settings: Settings) -> list[object]:
    """What no output may replace."""
    return [*sources, *(getattr(settings.options, key) for key in PATH_KEYS)]


def run(
    sources: Sequence[File],
    settings: Settings,
    *,
    name: str | None = None,
    preview: File | None = None,
    debug_dir: File | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> Outcome:
    """`name` stands for a source whose own would mean nothing to the user."""
    with ExitStack() as stack:
        with timing.timed("open"):
            scenes = [settings.open(source, name, number, len(sources)) for number, source in enumerate(sources)]
            for scene in scenes:
                stack.callback(reader.release, scene)
            inputs = input_files([*sources, *(file for scene in scenes for file in scene.files)], settings)
            if preview is not None:
                check_output(preview, overwrite=overwrite, inputs=inputs, suffixes=PICTURE_SUFFIXES)
            if debug_dir is not None:
                check_folder(Path(debug_dir))
            assemble.require_overlap(scenes)
            methods = [settings.method_for(scene) for scene in scenes]
            for scene in scenes:
                for guess in scene.guesses:
                    logger.info("%s: %s", scene.name, guess)
            workers = stack.enter_context(
                start_workers(settings.options, needs_onnx=any(m.name == "learned" for m in methods))
            )
        graphs = []
        for number, method in enumerate(methods, 1):
            folder = None if debug_dir is None else Path(debug_dir) / (f"scene{number}" if len(methods) > 1 else "")
            fitted, found = find_lines(method, workers, folder, progress)
            reader.release(method.scene)
            with timing.timed("network"):
                graphs.append(assemble.form(fitted, found))
    with timing.timed("network"):
        network = assemble.assemble(methods, graphs)
    if preview is not None:
        from gpu_roads.output.preview import write_preview

        write_preview(network, scenes[0], Path(preview))
    return Outcome(network, scenes, workers.device)
