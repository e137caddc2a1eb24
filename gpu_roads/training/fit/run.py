"""One training run: from labelled scenes, through checkpoints, to a network."""

import hashlib
import math
import pickle
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import asdict, dataclass
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely
import torch
from numpy.typing import NDArray

from gpu_roads.config import TrainOptions
from gpu_roads.errors import InputError
from gpu_roads.maps.reading import RoadMap
from gpu_roads.methods.learned.models.architectures import ARCHITECTURES, FIRST, LARGE, SMALL
from gpu_roads.methods.learned.models.loading import ONCE_SHIPPED, load_model
from gpu_roads.scene.bands.roles import parse_roles
from gpu_roads.support.location import Location, content_digest
from gpu_roads.support.vectors.features import cells_of
from gpu_roads.training.data.dataset import TrainingSet
from gpu_roads.training.data.labels import Labelled, in_turn
from gpu_roads.training.data.pairs import Pair
from gpu_roads.training.fit.batches import draw_batch
from gpu_roads.training.fit.hard_examples import mine_hard_examples
from gpu_roads.training.fit.loader import LoadedBatch, Loader
from gpu_roads.training.fit.optimiser import Trainer
from gpu_roads.training.models.network import RoadNet
from gpu_roads.training.models.teacher import Teacher

CHECKPOINT_VERSION = 3
_CALIBRATION_BATCHES = 64
_MOST_LOADERS = 4  # threads that load batches; more would wait for the interpreter's lock


@dataclass(frozen=True)
class Recipe:
    """All that decides the result, but for the data."""

    steps: int
    batch_size: int
    rate: float
    seed: int
    shares: tuple[float, ...] | None
    start: str | None  # SHA-256 of the model that is fine-tuned, and after a comma that of one blended in
    design: str
    teacher: str | None  # SHA-256 too; of several, with commas between
    minutes: float | None = None  # of learning, after which fewer steps will do
    resolution_m: float = 1.0


class Pace(NamedTuple):
    """How the learning went."""

    steps: int
    crops_per_s: float
    waiting_share: float  # of its time, for the next batch


@contextmanager
def own_torch_state(seed: int, cores: int) -> Iterator[None]:
    """The caller's random numbers and threads come back at the end."""
    threads = torch.get_num_threads()
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        torch.set_num_threads(cores)
        try:
            yield
        finally:
            torch.set_flush_denormal(False)
            torch.set_num_threads(threads)


def checkpoint_path(output: Path) -> Path:
    return output.with_name(output.name + ".checkpoint")


def _digest(source: Any) -> str:
    if isinstance(source, RoadMap):
        content = shapely.to_wkb(source.geometries).tolist(), [cells_of(one) for one in source.columns.values()]
        return hashlib.sha256(repr(content).encode()).hexdigest()
    return location.identity if (location := Location.of(source)).file is None else content_digest(location)


def identity_of(sets: list[list[Pair]], held: list[Pair], options: TrainOptions) -> dict[str, Any]:
    """All of the data that decides the result. Files count by their content, so that they may move."""
    digest_of, others = cache(_digest), in_turn(sets)

    def of_all(describe: Callable[[Pair], Any]) -> str:
        described = [[describe(pair) for pair in pairs if pair not in others] for pairs in sets]
        return hashlib.sha256(repr(described).encode()).hexdigest()

    return {
        "scenes": of_all(lambda pair: pair.image.name),
        "pixels": of_all(lambda pair: digest_of(pair.image)),
        "labels": of_all(lambda pair: digest_of(pair.roads)),
        "held-out scenes": [pair.image.name for pair in held],
        "--road": options.road,
        "--bands": options.bands and parse_roles(options.bands),
        "--gsd": options.gsd,
        "--nodata": repr(options.nodata),  # NaN equals nothing
        "--classes": options.classes,
        "--optional": options.optional,
        "--aoi": options.aoi and digest_of(options.aoi),
        "--mask": options.mask and (digest_of(options.mask), options.mask_values),
    }


def fit_network(
    net: RoadNet,
    sets: list[list[Labelled]],
    recipe: Recipe,
    checkpoint: Path,
    *,
    teachers: Sequence[Teacher],
    device: str,
    cores: int,
    data_identity: dict[str, Any],
    on_step: Callable[[int, int, float], None],
) -> tuple[RoadNet, list[NDArray[Any]], Pace]:
    """Train `net`, or the network of `checkpoint` where that exists.

    Returns it, typical batches of its input, and the pace. `on_step` gets the step, the steps and the loss.
    """
    identity = asdict(recipe) | data_identity
    state = None
    if checkpoint.exists():
        identity, state = _read_checkpoint(checkpoint, identity, device)
    datasets = [TrainingSet(scenes, net.spec, cores) for scenes in sets]
    # Hard examples are mined before a checkpoint replaces the network, so that a resumed run cuts the same crops. A
    # large model is its own teacher: most of what it gets wrong are faults of the labels.
    if recipe.start and (teachers or net.spec.name != LARGE.name):
        for one in datasets:
            mine_hard_examples(one, net, teachers, device)
    if identity["design"] != net.spec.name:
        net = RoadNet(ARCHITECTURES[identity["design"]])
    trainer = Trainer(
        net, steps=recipe.steps, rate=recipe.rate, device=device, seconds=60 * (recipe.minutes or math.inf)
    )
    if state is not None:
        trainer.restore(state)
    # By default a small set weighs more than its size, so that a large one does not drown it.
    shares = recipe.shares or [sum(piece.area for piece in one.pieces) ** 0.5 for one in datasets]
    loader = Loader(datasets, shares, teachers, recipe.batch_size, recipe.seed, device)
    header = {"version": CHECKPOINT_VERSION, "identity": identity}
    with closing(_prefetched(loader, range(trainer.step, recipe.steps), cores)) as made:
        for loss in trainer.run_saving(made, checkpoint, lambda state: header | {"trainer": state}):
            on_step(trainer.step, trainer.steps, loss)
    seconds = trainer.seconds or math.inf
    pace = Pace(
        trainer.step, round(trainer.step * recipe.batch_size / seconds, 1), round(trainer.seconds_waited / seconds, 3)
    )
    return net, calibration_batches(datasets, shares, recipe.seed), pace


def calibration_batches(sets: Sequence[TrainingSet], shares: Sequence[float], seed: int) -> list[NDArray[Any]]:
    """Typical input, by which quantisation sets its ranges."""
    rng = np.random.default_rng(seed)
    return [draw_batch(sets, shares, 2, rng).image.numpy() for _ in range(_CALIBRATION_BATCHES)]


def _prefetched(loader: Loader, steps: range, cores: int) -> Generator[LoadedBatch, None, None]:
    """Share the cores out between loading batches and learning from them."""
    if loader.device == "cuda":
        torch.set_num_threads(1)
        torch.backends.cudnn.benchmark = True  # from here on, all batches have one shape
        return loader.from_processes(steps, max(cores - 1, 1))
    # A teacher's batch takes about as long to load as to learn.
    loading_cores = min(cores // 2, _MOST_LOADERS) if loader.teachers else 0
    torch.set_num_threads(cores - loading_cores)
    # Where loading is the slower half, one more thread takes up the time that the learning waits.
    return loader.of_steps(steps, min(loading_cores + 1, _MOST_LOADERS) if loading_cores else 0)


def _read_checkpoint(path: Path, identity: dict[str, Any], device: str) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return what identifies the run that wrote `path`, and its trainer's state, if it is the run of `identity`."""
    try:
        stored = torch.load(path, map_location=device, weights_only=True)
        version, theirs, state = stored["version"], stored["identity"], dict(stored["trainer"])
    except (pickle.UnpicklingError, RuntimeError, EOFError, KeyError, TypeError, IndexError):
        raise InputError(f"{path}: is no training checkpoint; delete it to start afresh") from None
    if version > CHECKPOINT_VERSION:
        raise InputError(f"{path}: was written by a newer gpu-roads; upgrade, or delete it to start afresh")
    if version == 1:  # it had one design, and no teacher
        theirs = theirs | {"design": FIRST.name, "teacher": None}
    # What an earlier release did not record is taken to be as it is now.
    theirs = identity | {"resolution_m": Recipe.resolution_m} | theirs
    # The same command once meant an earlier shipped model, or the design before the present small one.
    if theirs.get("start") in ONCE_SHIPPED and identity["start"] == load_model(None).sha256:
        identity = identity | {"start": theirs["start"]}
    if theirs.get("design") == FIRST.name and identity["design"] == SMALL.name:
        identity = identity | {"design": FIRST.name}
    if changed := [key for key in identity if theirs.get(key) != identity[key]]:
        raise InputError(f"{path}: is from a run with other {', '.join(changed)}; repeat that command, or delete it")
    return identity, state
