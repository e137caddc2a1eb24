"""One extraction, into memory or streamed to a file."""

import os
import time
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from gpu_roads.engine.delivery import Destination
from gpu_roads.engine.run import File, Progress, input_files, run
from gpu_roads.engine.settings import Settings
from gpu_roads.output.formats import NETWORK_SUFFIXES
from gpu_roads.output.road_network import RoadNetwork
from gpu_roads.scene.sources.arrays import as_files
from gpu_roads.support import timing
from gpu_roads.support.tables import check_output


@dataclass(frozen=True)
class ExtractSummary:
    """What an extraction wrote to its `output`. `profile` has the seconds of each stage, if they were asked for."""

    output: str
    method: str
    device: str
    roads: int
    length_km: float
    junctions: int
    megapixels: float
    seconds: float
    profile: dict[str, float] = field(default_factory=dict)
    cut_off: int = 0  # the pieces that no road joins to the longest

    @property
    def mpx_per_s(self) -> float:
        return self.megapixels / self.seconds

    def __str__(self) -> str:
        cut_off = f"{self.cut_off} piece{'s' * (self.cut_off > 1)} cut off, " if self.cut_off else ""
        return (
            f"{self.output}: {self.length_km:.2f} km of road, {self.junctions} junctions, {cut_off}"
            f"{self.seconds:.1f} s, {self.mpx_per_s:.1f} Mpx/s ({self.method} on {self.device})"
        )

    def to_dict(self) -> dict[str, Any]:
        """The figures that `--json` prints."""
        values = asdict(self) | {name: round(getattr(self, name), 3) for name in ("length_km", "seconds", "mpx_per_s")}
        profile = values.pop("profile")
        return values | ({"profile": profile} if profile else {})


def extract(
    scene: Any,
    settings: Settings,
    *,
    transform: Any,
    crs: Any,
    output: File | None,
    preview: File | None,
    work_dir: File | None,
    debug_dir: File | None,
    profile: bool,
    overwrite: bool,
    progress: Progress | None,
    began: float,
) -> RoadNetwork | ExtractSummary:
    """`began` is the time of the call, by `time.perf_counter`."""
    destination = Destination(*(path if path is None else Path(path) for path in (output, preview, work_dir)))
    with as_files(scene, transform, crs) as (sources, name), timing.recording(profile) as stages:
        if output is not None:
            check_output(output, overwrite=overwrite, inputs=input_files(sources, settings), suffixes=NETWORK_SUFFIXES)
        timing.add("start", time.perf_counter() - began)
        outcome = run(
            sources, settings, destination, name=name, debug_dir=debug_dir, overwrite=overwrite, progress=progress
        )
    if output is None:
        return outcome.network
    totals = outcome.totals
    return ExtractSummary(
        *(os.fspath(output), totals.method, outcome.device, totals.roads, totals.length_km, totals.junctions),
        *(outcome.megapixels, time.perf_counter() - began, dict(stages), totals.cut_off),
    )
