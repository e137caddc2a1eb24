"""Running a recipe into its destination: a file that is written part by part, or memory."""

import uuid
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from gpu_roads.engine.execution.flow import Flow, Recipe
from gpu_roads.engine.execution.work_folder import work_folder, work_folder_of
from gpu_roads.engine.execution.workers import Workers
from gpu_roads.network.pieces import Topology
from gpu_roads.network.roads import Roads, joined
from gpu_roads.output.formats import network_writer
from gpu_roads.output.road_network import RoadNetwork
from gpu_roads.support import timing
from gpu_roads.support.files import claimed


@dataclass(frozen=True)
class Destination:
    """Where a network goes. With no `output`, or with a `preview` to draw, it is kept in memory."""

    output: Path | None = None
    preview: Path | None = None
    work_dir: Path | None = None  # by default beside the output


@dataclass
class Totals:
    """What a network came to, and its parts if they were kept."""

    method: str
    roads: int = 0
    length_km: float = 0.0
    junctions: int = 0
    cut_off: int = 0  # pieces beside the longest
    parts: list[Roads] = field(default_factory=list)

    def network(self) -> RoadNetwork:
        network: RoadNetwork = joined(self.parts, RoadNetwork)
        return network


def make_network(
    recipe: Recipe,
    workers: Workers,
    destination: Destination,
    on_tile: Callable[[Any, int, int], None],
    *,
    may_resume: bool = True,
) -> Totals:
    """Form and deliver the network. The work folder goes only once all is written."""
    output, totals = destination.output, Totals(recipe.nothing.method)
    folder = destination.work_dir or (output and work_folder_of(output))
    with ExitStack() as stack:
        store = None
        if output is not None:
            stack.enter_context(claimed(output))
        if folder is not None and recipe.lattice.shape != (1, 1):
            store = stack.enter_context(
                work_folder(folder, recipe.identity if may_resume else {"unique": uuid.uuid4().hex}, recipe.nothing)
            )
        writer = None if output is None else stack.enter_context(network_writer(output, recipe.nothing))

        topology = Topology()

        def deliver(part: Roads, encoded: Any) -> None:
            topology.add(part)
            totals.roads += len(part)
            totals.length_km += part.length_km
            totals.junctions += part.junction_count
            if writer is None or destination.preview is not None:
                totals.parts.append(part)
            if writer is not None:
                writer.write(part, encoded)

        with timing.timed("tiles"):
            Flow(recipe, store, deliver, on_tile, writer.encode if writer else None).run(workers)
        with timing.timed("stitch"):
            pieces = topology.pieces()
            totals.cut_off, totals.parts = pieces.cut_off, totals.parts and [pieces.applied(joined(totals.parts), 0)]
        if writer is not None:
            writer.settle(pieces)
    return totals
