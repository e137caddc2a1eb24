"""Writing a network in the format that a suffix names."""

import math
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from gpu_roads.network.roads import Roads, joined, road_columns
from gpu_roads.output.geopackage import geopackage_writer, write_with_attributes
from gpu_roads.output.graphml import graphml_writer
from gpu_roads.output.osm import OSM_SUFFIXES, osm_writer
from gpu_roads.support import timing
from gpu_roads.support.tables import TABLE_SUFFIXES, Layer, check_output, staged_table, table_writer

NETWORK_SUFFIXES = (*TABLE_SUFFIXES, ".graphml", *OSM_SUFFIXES)
PICTURE_SUFFIXES = (".png", ".jpg", ".jpeg")
# Appending opens the file anew, so parts are gathered up to this many roads.
_ROADS_AT_ONCE = 50_000


def write_network(network: Roads, path: str | os.PathLike[str], *, overwrite: bool, inputs: Iterable[object]) -> None:
    target = check_output(path, overwrite=overwrite, inputs=inputs, suffixes=NETWORK_SUFFIXES)
    if network.attributes and target.suffix.lower() == ".gpkg":
        write_with_attributes(target, network)
        return
    with network_writer(target, network) as writer:
        writer.write(network, None)


class Writer(NamedTuple):
    """`write` takes the parts of a network in their order.

    Where there is an `encode`, a worker may call it on a part's first roads and nodes, and `write` gets its result too.
    """

    write: Callable[[Roads, Any], None]
    encode: Callable[[Roads], Any] | None = None


@contextmanager
def network_writer(target: Path, like: Roads) -> Iterator[Writer]:
    """The network has the CRS of `like`, and the record of its last part."""
    suffix = target.suffix.lower()
    with ExitStack() as stack:
        with timing.timed("write"):
            if suffix == ".gpkg":
                package = stack.enter_context(geopackage_writer(target, like))
                writer = Writer(package.write, package.encode)
            else:
                other = osm_writer if suffix in OSM_SUFFIXES else _table_writer
                add = stack.enter_context(graphml_writer(target) if suffix == ".graphml" else other(target, like.crs))
                writer = Writer(lambda part, _: add(part))
        yield writer._replace(write=timing.timed("write")(writer.write))
        with timing.timed("write"):
            stack.close()


@contextmanager
def _table_writer(target: Path, crs: str | None) -> Iterator[Callable[[Roads], None]]:
    # A FlatGeobuf sorts all its roads for its index.
    most_waiting = math.inf if target.suffix.lower() == ".fgb" else _ROADS_AT_ONCE
    waiting: list[Roads] = []
    written = waiting_count = 0
    with staged_table(target, crs) as file:
        table = table_writer(file, crs)

        def flush() -> Roads:
            nonlocal written, waiting_count
            part = joined(waiting)
            table.append([Layer("roads", "LineString", part.geometries(), road_columns(part, written))])
            written, waiting_count = written + len(part), 0
            waiting.clear()
            return part

        def write(part: Roads) -> None:
            nonlocal waiting_count
            if waiting_count >= most_waiting:
                flush()
            waiting.append(part)
            waiting_count += len(part)

        yield write
        table.close(flush().metadata)
