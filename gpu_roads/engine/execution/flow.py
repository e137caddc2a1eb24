"""The Dask graph of a network: tiles, then blocks, then seams; and the stitching of what it gives."""

import uuid
from collections import defaultdict, deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import groupby
from typing import Any, NamedTuple

from gpu_roads.engine.execution.work_folder import WorkFolder, as_stored
from gpu_roads.engine.execution.workers import Function, Threads, Workers
from gpu_roads.network.blocks.lattice import BlockRoads, Lattice, Match, Ports, match_ports
from gpu_roads.network.blocks.stitching import Stitcher, closed_part
from gpu_roads.network.ground import placed_ground
from gpu_roads.network.roads import Placement, Roads
from gpu_roads.support import timing
from gpu_roads.support.vectors.features import Bounds

# One graph covers at most this many blocks a side, about 17,000 km2. A larger mosaic is one graph after another.
_SECTION = 32
# A block is formed if a tile comes this near, for a vertex may lie a little outside its tile.
_OVERHANG_M = 16.0
# So many finished blocks may wait for their turn in memory. Others are read back from the work folder.
_MOST_AT_HAND = 64


def _whole(shared: Any, lattice: Lattice, block: int, found: Any) -> Any:
    return found


@dataclass(frozen=True, eq=False)
class Recipe:
    """How to make a network. Its functions run on the workers.

    `find(shared, tile)` makes what a tile holds. `form(shared, lattice, block, found)` makes a block from what the
    tiles in its view hold, once `crop`, with the same arguments for one tile, has cut that down to the view.
    `tell(found)` picks what the client should learn of a tile.
    """

    lattice: Lattice
    shared: Any
    tiles: Sequence[tuple[Any, Bounds]]  # each with its place in the lattice's frame
    find: Callable[[Any, Any], Any]
    form: Callable[[Any, Lattice, int, list[Any]], tuple[BlockRoads, timing.Seconds]]
    tell: Callable[[Any], Any]
    placement: Placement
    identity: dict[str, Any] = field(default_factory=dict)  # all that decides the blocks
    crop: Callable[[Any, Lattice, int, Any], Any] = _whole

    @cached_property
    def nothing(self) -> Roads:
        """The network with no road."""
        return self.placement.nothing()

    def tiles_by_block(self) -> dict[int, list[int]]:
        """The numbers of the tiles in each block's view. The blocks are in the order in which they are stitched."""
        lattice, in_view, wanted = self.lattice, defaultdict(list), set[int]()
        for number, (_, bounds) in enumerate(self.tiles):
            wanted.update(lattice.blocks_near(bounds, _OVERHANG_M))
            for block in lattice.blocks_near(bounds, lattice.margin + _OVERHANG_M):
                in_view[block].append(number)
        return {block: in_view[block] for block in sorted(wanted, key=lambda block: (self.section_of(block), block))}

    def section_of(self, block: int) -> tuple[int, int]:
        row, col = divmod(block, self.lattice.shape[1])
        return row // _SECTION, col // _SECTION


class _Formed(NamedTuple):
    """A block, and all that its worker can spare the client."""

    found: BlockRoads
    seconds: timing.Seconds
    stored: bytes | None = None  # for the work folder
    encoded: Any = None  # for the output


def _form_and_encode(form: Function, is_stored: bool, encode: Function | None, block: int, parts: list[Any]) -> _Formed:
    found, seconds = form(block, parts)
    with timing.recording() as more, timing.timed("encode"):
        stored, encoded = as_stored(found) if is_stored else None, encode and encode(closed_part(found))
    return _Formed(found, seconds | more, stored, encoded)


def _form(steps: tuple[Function, Function], block: int, *found: Any) -> Any:
    crop, form = steps
    return form(block, [crop(block, one) for one in found])


def _ports_of(formed: _Formed) -> Ports:
    return formed.found.ports


def _seam(blocks: list[int], *ports: Ports) -> list[Match]:
    return match_ports(blocks[0], ports[0], dict(zip(blocks[1:], ports[1:], strict=True)))


class Flow:
    """One run of a recipe. `on_tile` gets what `tell` picked.

    `deliver` gets the parts of the network in their order, each with what `encode` made of its first roads, or None.
    The last part has no roads, and the ground that was seen in its record.
    """

    def __init__(
        self,
        recipe: Recipe,
        store: WorkFolder | None,
        deliver: Callable[[Roads, Any], None],
        on_tile: Callable[[Any, int, int], None],
        encode: Function | None = None,
    ) -> None:
        self.recipe, self.store, self.deliver, self.on_tile = recipe, store, deliver, on_tile
        self.encode = None if recipe.lattice.shape == (1, 1) else encode
        self.tiles_by_block = recipe.tiles_by_block()
        self.rank = {block: rank for rank, block in enumerate(self.tiles_by_block)}
        self.unstitched, self.stitcher = deque(self.tiles_by_block), Stitcher(self.tiles_by_block)
        self.matches: dict[int, list[Match]] = {}
        self.at_hand: dict[int, _Formed] = {}
        self.ports: dict[int, Ports] = {}  # of the finished blocks that are in no work folder
        self.grounds: list[Any] = []  # of the stitched blocks
        self.token = uuid.uuid4().hex  # Dask's dashboard shows the word before it
        self.tiles_done = 0
        self.tile_count = sum(len(self._tiles_for(blocks)) for blocks in self._sections())

    def _sections(self) -> Iterator[list[int]]:
        return (list(blocks) for _, blocks in groupby(self.tiles_by_block, self.recipe.section_of))

    def _is_finished(self, block: int) -> bool:
        return block in (self.ports if self.store is None else self.store)

    def _ports_kept(self, block: int) -> Ports:
        return self.ports[block] if self.store is None else self.store[block].ports

    def _tiles_for(self, blocks: list[int]) -> list[int]:
        unfinished = (block for block in blocks if not self._is_finished(block))
        return list(dict.fromkeys(tile for block in unfinished for tile in self.tiles_by_block[block]))

    def _key(self, kind: str, number: int) -> tuple[str, int]:
        return f"{kind}-{self.token}", number

    def graph_of(self, blocks: list[int], form: Function) -> tuple[dict[Any, Any], list[Any]]:
        """The graph of one section, and the keys whose results the client takes. Finished blocks give only ports."""
        from dask.task_spec import DataNode, Task, TaskRef  # only now, while other threads decode

        recipe, key = self.recipe, self._key
        shared = DataNode(key("method", 0), recipe.shared)
        steps = DataNode(key("method", 1), (partial(recipe.crop, recipe.shared, recipe.lattice), form))
        nodes: list[Any] = [shared, steps]
        with_ports, planned = set[int](), set[int]()
        for block in blocks:
            if not self._is_finished(block):
                tiles = self.tiles_by_block[block]
                for tile in (tile for tile in tiles if tile not in planned):
                    place = DataNode(None, recipe.tiles[tile][0])
                    nodes.append(Task(key("tile", tile), recipe.find, shared.ref(), place))
                    nodes.append(Task(key("progress", tile), recipe.tell, TaskRef(key("tile", tile))))
                planned.update(tiles)
                found = [TaskRef(key("tile", tile)) for tile in tiles]
                nodes.append(Task(key("block", block), _form, steps.ref(), block, *found))
                nodes.append(Task(key("ports", block), _ports_of, TaskRef(key("block", block))))
            around = recipe.lattice.neighbours(block)
            sides = [block, *(other for other in around if self.rank.get(other, len(self.rank)) < self.rank[block])]
            nodes.append(Task(key("seam", block), _seam, sides, *(TaskRef(key("ports", side)) for side in sides)))
            with_ports.update(sides)
        nodes += [
            DataNode(key("ports", block), self._ports_kept(block)) for block in filter(self._is_finished, with_ports)
        ]
        wanted = [node.key for node in nodes if node.key[0].startswith(("progress", "block", "seam"))]
        return {node.key: node for node in nodes}, wanted

    def run(self, workers: Workers) -> None:
        recipe, to_form = self.recipe, sum(not self._is_finished(block) for block in self.tiles_by_block)
        self.deliver(recipe.nothing, None)
        own = partial(recipe.form, recipe.shared, recipe.lattice)
        with workers.for_blocks(partial(_form_and_encode, own, self.store is not None, self.encode), to_form) as form:
            if recipe.lattice.shape == (1, 1) and isinstance(workers, Threads):
                self._run_lone_block(workers, form)
            else:
                for blocks in self._sections():
                    workers.compute(*self.graph_of(blocks, form), self._consume)
        if all(ground is not None for ground in self.grounds):
            with timing.timed("stitch"):
                ground = placed_ground(self.grounds, recipe.placement.to_world, recipe.placement.crs).as_record()
            self.deliver(replace(recipe.nothing, metadata=recipe.nothing.metadata | ground), None)

    def _run_lone_block(self, workers: Threads, form: Function) -> None:
        """It needs no graph, and importing Dask would take a tenth of such a run."""
        recipe = self.recipe
        for block, tiles in self.tiles_by_block.items():
            parts = []
            with closing(
                workers.map(partial(recipe.find, recipe.shared), [recipe.tiles[one][0] for one in tiles])
            ) as made:
                for tile, found in zip(tiles, made, strict=True):
                    self._consume(("progress", tile), recipe.tell(found))
                    parts.append(recipe.crop(recipe.shared, recipe.lattice, block, found))
            self._consume(("block", block), form(block, parts))
            self._consume(("seam", block), [])

    def _consume(self, key: tuple[str, int], result: Any) -> None:
        kind, number = key[0].partition("-")[0], key[1]
        if kind == "progress":
            self.tiles_done += 1
            self.on_tile(result, self.tiles_done, self.tile_count)
            return
        with timing.timed("stitch"):
            if kind == "block":
                self._keep(number, result)
            else:
                self.matches[number] = result
        while self.unstitched and (block := self.unstitched[0]) in self.matches and self._is_finished(block):
            with timing.timed("stitch"):
                formed = self._take(self.unstitched.popleft())
                part = self.stitcher.add(block, formed.found, self.matches.pop(block))
                self.grounds.append(formed.found.ground)
            self.deliver(part, formed.encoded)

    def _keep(self, block: int, formed: _Formed) -> None:
        timing.add_all(formed.seconds)
        if self.store is None or formed.stored is None:
            self.ports[block] = formed.found.ports
        else:
            self.store.keep(block, formed.stored)
        if self.store is None or len(self.at_hand) < _MOST_AT_HAND:
            self.at_hand[block] = formed._replace(stored=None)

    def _take(self, block: int) -> _Formed:
        return (
            self.at_hand.pop(block) if self.store is None or block in self.at_hand else _Formed(self.store[block], {})
        )
