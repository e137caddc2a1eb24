"""What is done with one scene of a batch: all of it by one worker, or by the whole cluster if it is large."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gpu_roads.archive.manifest import Record, watched_files
from gpu_roads.engine import run, tasks
from gpu_roads.engine.delivery import Destination
from gpu_roads.engine.flow import Recipe
from gpu_roads.engine.settings import Settings
from gpu_roads.engine.workers import Threads, Workers
from gpu_roads.methods.base import Method
from gpu_roads.scene import reader
from gpu_roads.scene.delivery import Source, name_of
from gpu_roads.support.files import check_target, stamps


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
    scene = settings.open(source)
    try:
        files = stamps(watched_files(name_of(source), scene.files))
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
    finally:
        reader.release(scene)


def finish(plan: Plan, outputs: Outputs, workers: Workers) -> Record:
    """Make and write a planned scene's network, and return what the manifest records of it."""
    method: Method[Any] = plan.recipe.shared[0]
    scene = method.scene
    picture = outputs.preview(plan.name)
    destination = Destination(
        outputs.network(plan.name), picture and check_target(picture, overwrite=True, inputs=scene.files)
    )
    totals = run.carry_out(plan.recipe, workers, destination, outputs.stages and outputs.stages / plan.name, None)
    return {
        "state": "done",
        "files": plan.files,
        "method": totals.method,
        "guesses": [*scene.guesses, *filter(None, [method.guess])],
        "warnings": list(scene.warnings),
        "roads": totals.roads,
        "length_km": round(totals.length_km, 3),
        "megapixels": scene.megapixels,
    }
