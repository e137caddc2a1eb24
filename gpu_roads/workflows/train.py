"""One training: check the request, train, write the model and score it."""

import json
import logging
import time
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import torch

from gpu_roads.backend.cpu import core_count
from gpu_roads.config import MOST_STEPS, USUAL_STEPS, MapOptions, TrainOptions
from gpu_roads.engine.execution.node import choose_device
from gpu_roads.engine.run import Progress, run
from gpu_roads.engine.settings import Settings
from gpu_roads.errors import InputError
from gpu_roads.evaluation.scores import Evaluation, brief_tally, figures
from gpu_roads.maps.comparison import compare
from gpu_roads.maps.reading import read_map
from gpu_roads.methods.learned.models.architectures import ARCHITECTURES, LARGE
from gpu_roads.methods.learned.models.loading import SHIPPED, load_model
from gpu_roads.support.crs import is_on_earth
from gpu_roads.support.files import claimed, staged
from gpu_roads.support.tables import check_output
from gpu_roads.training.data.labels import Labelled, hold_out, in_turn, read_labels
from gpu_roads.training.data.pairs import find_pairs
from gpu_roads.training.fit.run import Recipe, checkpoint_path, fit_network, identity_of, own_torch_state
from gpu_roads.training.models.network import RoadNet
from gpu_roads.training.models.onnx_file import from_onnx
from gpu_roads.training.models.quantisation import with_quantised_copy
from gpu_roads.training.models.teacher import Teacher

_RATE, _FINE_TUNING_RATE = 0.01, 0.002
_BUFFER_M, _MOST_SCORED = 5.0, 20
_LOG_EVERY_S = 10.0

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class TrainSummary:
    """How the learning went, and the model's scores. They are of training scenes unless some were `held_out`."""

    output: str
    steps: int
    crops_per_s: float
    waiting_share: float
    validation_scenes: int
    held_out: bool
    completeness: float
    correctness: float
    quality: float
    apls: float

    def to_dict(self) -> dict[str, Any]:
        """The figures that `--json` prints."""
        return asdict(self)


def _validate(model: Path, scenes: Sequence[Labelled], scene_options: dict[str, Any]) -> Evaluation:
    sums: Counter[str] = Counter()
    settings = Settings.of(None, None, {"method": "learned", "model": model, "device": "cpu", **scene_options})
    for one in scenes:
        roads = read_map(run([one.pair.image], settings).network)
        roads = roads if is_on_earth(roads.crs) else replace(roads, crs=one.roads.crs)
        sums.update(brief_tally(compare(roads, one.roads, None, one_of_many=True, one_place=False), _BUFFER_M, 0))
    return figures(sums, _BUFFER_M)


def _first_network(start: Path | None, options: TrainOptions) -> RoadNet:
    if start is None:
        spec = ARCHITECTURES[options.size or "small"]
        net = RoadNet(replace(spec, resolution_m=options.resolution_m or spec.resolution_m))
        net.load_pretrained()
        return net
    net = from_onnx(start)
    if options.size is not None and (options.size == "large") != (net.spec.name == LARGE.name):
        raise InputError(f"{start}: is not a {options.size} model; leave out --size, or give it as --teacher instead")
    net.spec = replace(net.spec, resolution_m=options.resolution_m or net.spec.resolution_m)
    return net


def _blend(net: RoadNet, path: Path) -> None:
    other = from_onnx(path)
    if other.spec.name != net.spec.name:
        raise InputError(f"{path}: has other layers than the model to fine-tune; give it as --teacher instead")
    net.blend(other)


def _logging(progress: Progress | None) -> Callable[[int, int, float], None]:
    losses, logged = [], time.monotonic()

    def on_step(step: int, steps: int, loss: float) -> None:
        nonlocal logged
        losses.append(loss)
        if step == steps or time.monotonic() - logged > _LOG_EVERY_S:
            logger.info("step %d of %d, loss %.3f", step, steps, sum(losses) / len(losses), extra={"is_progress": True})
            losses.clear()
            logged = time.monotonic()
        if progress is not None:
            progress(step, steps)

    return on_step


def _recipe(options: TrainOptions, start: Path | None, net: RoadNet) -> Recipe:
    return Recipe(
        steps=options.steps or (MOST_STEPS if options.minutes else USUAL_STEPS),
        batch_size=options.batch_size,
        rate=options.rate or (_FINE_TUNING_RATE if start else _RATE),
        seed=options.seed,
        shares=options.share or None,
        start=",".join(load_model(model).sha256 for model in (start, options.blend) if model) or None,
        design=net.spec.name,
        teacher=",".join(load_model(teacher).sha256 for teacher in options.teacher) or None,
        minutes=options.minutes,
        resolution_m=net.spec.resolution_m,
    )


def train(
    data: Sequence[tuple[Path, Any]],
    output: Path,
    options: TrainOptions,
    *,
    overwrite: bool,
    progress: Progress | None,
) -> TrainSummary:
    """`data` has the images and the labels of each set."""
    start = Path(options.model) if options.model else SHIPPED if options.fine_tune else None
    if options.blend and not start:
        raise InputError(f"{options.blend}: has no model to be blended with; add --fine-tune or --model")
    if options.share and len(options.share) != len(data):
        raise InputError(f"--share: is given {len(options.share)} times for {len(data)} sets; give one for each")
    inputs = [start, options.blend, *options.teacher, SHIPPED]
    check_output(output, overwrite=overwrite, inputs=inputs, suffixes=(".onnx",))
    pairs = [find_pairs(*one) for one in data]
    problem = None if torch.cuda.is_available() else "PyTorch sees no CUDA device; install its CUDA build"
    device, cores = choose_device(options.device, problem), options.workers or core_count()
    scene_options = options.model_dump(include={"bands", "gsd", "nodata", "aoi", "mask", "mask_values"})
    map_options, checkpoint = (
        MapOptions.of(road=options.road, classes=options.classes, optional=options.optional),
        checkpoint_path(output),
    )
    with claimed(output), own_torch_state(options.seed, cores):
        net = _first_network(start, options)
        if options.blend:
            _blend(net, Path(options.blend))
        recipe = _recipe(options, start, net)
        teachers = [Teacher(Path(teacher), net.spec.resolution_m, device) for teacher in options.teacher]
        sets, held = hold_out([read_labels(one, map_options, scene_options, cores) for one in pairs], in_turn(pairs))
        identity = identity_of(pairs, [one.pair for one in held], options)
        torch.set_flush_denormal(True)  # tiny numbers slow a CPU down many times
        net, batches, pace = fit_network(
            net, sets, recipe, checkpoint, teachers=teachers, device=device, cores=cores, data_identity=identity,
            on_step=_logging(progress),
        )  # fmt: skip
        torch.set_flush_denormal(False)
        metadata = {"recipe": json.dumps(asdict(recipe) | {"steps": pace.steps})}
        model = with_quantised_copy(net, metadata, batches)
        with staged(output) as file:
            file.write_bytes(model)
        checkpoint.unlink(missing_ok=True)
    scored = held or [one for scenes in sets for one in scenes][:_MOST_SCORED]
    scores = _validate(output, scored, scene_options)
    return TrainSummary(
        str(output),
        *pace,
        len(scored),
        bool(held),
        scores.completeness,
        scores.correctness,
        scores.quality,
        scores.apls,
    )
