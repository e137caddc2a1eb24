"""What a batch's worker does with a scene: all of it, or its start and its end around the tiles."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gpu_roads.archive.manifest import Record, stamps, watched_files
from gpu_roads.engine import assemble, tasks
from gpu_roads.engine.run import find_lines
from gpu_roads.engine.settings import Settings
from gpu_roads.engine.workers import Threads
from gpu_roads.methods.base import Method
from gpu_roads.scene import reader
from gpu_roads.scene.grid import Box
from gpu_roads.support.files import check_target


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
    """A scene that is large enough to share out."""

    method: Method[Any]
    cores: list[Box]
    files: dict[str, Any]


def begin(source: str, name: str, settings: Settings, outputs: Outputs, device: str, workers: int) -> Plan | Record:
    """Finish a scene of one tile; fit a larger one. `workers` is how many would otherwise be idle."""
    scene = settings.open(source)
    try:
        files = stamps(watched_files(source, scene.files))
        method = settings.method_for(scene)
        if outputs.stages is not None:
            return finish(*find_lines(method, Threads(device, 1), outputs.stages / name), name, outputs, files)
        fitted = tasks.fit(method, device)
        if fitted is None:
            return finish(method, tasks.TileResult(), name, outputs, files)
        cores = tasks.plan_tiles(fitted, largest=tasks.largest_tile(device), workers=workers)
        if len(cores) > 1:
            return Plan(fitted, cores, files)
        return finish(
            fitted,
            tasks.TileResult.joined([tasks.detect(fitted, core, device) for core in cores]),
            name,
            outputs,
            files,
        )
    finally:
        reader.release(scene)


def finish(method: Method[Any], found: tasks.TileResult, name: str, outputs: Outputs, files: dict[str, Any]) -> Record:
    scene = method.scene
    network = assemble.assemble([method], [assemble.form(method, found)])
    if (picture := outputs.preview(name)) is not None:
        from gpu_roads.output.preview import write_preview

        write_preview(network, scene, check_target(picture, overwrite=True, inputs=scene.files))
    network.write(outputs.network(name), overwrite=True)
    return {
        "state": "done",
        "files": files,
        "method": method.name,
        "guesses": list(scene.guesses),
        "roads": len(network),
        "length_km": round(network.length_km, 3),
        "megapixels": scene.megapixels,
    }
