"""Writing a network in the format that a suffix names."""

import math
import os
import pickle
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any, NamedTuple

from gpu_roads.network.pieces import Pieces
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
    if target.suffix.lower() != ".gpkg":
        with _text_or_table_writer(target, network.crs) as add:
            add(network)
    elif network.has_map_columns:
        write_with_attributes(target, network)
    else:
        with geopackage_writer(target, network) as package:
            package.write(network)


class Writer(NamedTuple):
    """`write` takes the parts of a network in their order, and then `settle` takes what the whole has shown.

    Where there is an `encode`, a worker may call it on a part's first roads and nodes, and `write` gets its result too.
    """

    write: Callable[[Roads, Any], None]
    settle: Callable[[Pieces], None]
    encode: Callable[[Roads], Any] | None = None


def _text_or_table_writer(target: Path, crs: str | None) -> AbstractContextManager[Callable[[Roads], None]]:
    suffix = target.suffix.lower()
    if suffix == ".graphml":
        return graphml_writer(target)
    return (osm_writer if suffix in OSM_SUFFIXES else _table_writer)(target, crs)


def _spooling(add: Callable[[Roads], None], spool: IO[bytes]) -> Writer:
    """For a format whose rows cannot be changed once they are written."""

    def settle(pieces: Pieces) -> None:
        end, first_id = spool.tell(), spool.seek(0)
        while spool.tell() < end:
            add(pieces.applied(part := pickle.load(spool), first_id))
            first_id += len(part)

    return Writer(lambda part, _: pickle.dump(part, spool), settle)


@contextmanager
def network_writer(target: Path, like: Roads) -> Iterator[Writer]:
    """The network has the CRS of `like`, and the record of its last part."""
    with ExitStack() as stack:
        with timing.timed("write"):
            if target.suffix.lower() == ".gpkg":
                package = stack.enter_context(geopackage_writer(target, like))
                writer = Writer(package.write, package.settle, package.encode)
            else:
                add = stack.enter_context(_text_or_table_writer(target, like.crs))
                writer = _spooling(add, stack.enter_context(tempfile.TemporaryFile(dir=target.parent)))
        yield Writer(timing.timed("write")(writer.write), timing.timed("write")(writer.settle), writer.encode)
        with timing.timed("write"):
            stack.close()


@contextmanager
def _table_writer(target: Path, crs: str | None) -> Iterator[Callable[[Roads], None]]:
    # A FlatGeobuf sorts all its roads for its index, and vector tiles sort them by tile.
    most_waiting = math.inf if target.suffix.lower() in (".fgb", ".pmtiles") else _ROADS_AT_ONCE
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
