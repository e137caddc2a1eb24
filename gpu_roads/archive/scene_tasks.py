"""What is done with one scene of a batch: all of it by one worker, or by the whole cluster if it is large."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gpu_roads.archive.manifest import Record, watched_files
from gpu_roads.engine import run, tasks
from gpu_roads.engine.delivery import Destination
from gpu_roads.engine.execution.flow import Recipe
from gpu_roads.engine.execution.workers import Threads, Workers
from gpu_roads.engine.settings import Settings
from gpu_roads.errors import GpuRoadsError, one_line
from gpu_roads.methods.base import Method
from gpu_roads.scene.overlay import OutsideAoi
from gpu_roads.scene.pixels import reader
from gpu_roads.scene.sources.delivery import Source, location_of, name_of
from gpu_roads.support.files import check_target
from gpu_roads.support.location import stamps


@dataclass(frozen=True)
class Outputs:
    folder: Path
    previews: Path | None
    stages: Path | None

    def network(self, name: str) -> Path:
        return self.folder / f"{name}.gpkg"

    def preview(self, name: str) -> Path | None:
        return None if self.previews is None else self.previews / f"{name}.png"


@dataclass(frozen=True)
class Plan:
    """A scene that is fitted and laid out."""

    name: str
    recipe: Recipe
    files: dict[str, Any]


def begin(
    source: Source,
    name: str,
    settings: Settings,
    outputs: Outputs,
    device: str,
    *,
    gpu_load: tuple[int, int],
    threads: int,
    scenes_left: int,
) -> Plan | Record:
    """Finish a scene here, or return its plan if its tiles would keep more of the cluster's `threads` busy."""
    scene = None
    try:
        scene = settings.open(source)
        files = stamps(watched_files(location_of(source).shown, scene.files))
        recipe = run.plan(
            [tasks.fit(settings.method_for(scene), device)],
            device,
            largest=tasks.largest_tile(device, *gpu_load),
            threads=max(1, threads // scenes_left),
            debug=outputs.stages is not None,
        )
        plan = Plan(name, recipe, files)
        if threads > 1 and len(recipe.tiles) > min(scenes_left, 8 * threads):
            return plan
        return finish(plan, outputs, Threads(device, 1))
    except Exception as error:  # Dask would log it, with the task's arguments and the secrets of their URLs
        return record_of_failure(source, error)
    finally:
        if scene is not None:
            reader.release(scene)


def record_of_failure(source: Source, error: Exception) -> Record:
    """Whatever it is, the other scenes go on."""
    cause = str(error) if isinstance(error, GpuRoadsError) else f"{name_of(source)}: {type(error).__name__}: {error}"
    return {"state": "outside" if isinstance(error, OutsideAoi) else "failed", "error": one_line(cause)}


def finish(plan: Plan, outputs: Outputs, workers: Workers) -> Record:
    """Make and write a planned scene's network, and return what the manifest records of it."""
    method: Method[Any] = plan.recipe.shared[0]
    scene = method.scene
    destination = Destination(outputs.network(plan.name), outputs.preview(plan.name))
    for target in filter(None, (destination.output, destination.preview)):
        check_target(target, overwrite=True, inputs=run.input_files(scene.files, Settings(method.options, {})))
    totals = run.carry_out(plan.recipe, workers, destination, outputs.stages and outputs.stages / plan.name, None)
    return {
        "state": "done",
        "files": plan.files,
        "method": totals.method,
        "guesses": [*scene.guesses, *filter(None, [method.guess])],
        "warnings": list(scene.warnings),
        "roads": totals.roads,
        "length_km": round(totals.length_km, 3),
        "cut_off": totals.cut_off,
        "megapixels": scene.megapixels,
    }
