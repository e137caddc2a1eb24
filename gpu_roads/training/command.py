"""`gpu-roads train`: check the request, train, write the model and score it."""

import json
import logging
import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch

from gpu_roads import api
from gpu_roads.backend.cpu import core_count
from gpu_roads.config import Options, validate
from gpu_roads.engine.node import choose_device
from gpu_roads.engine.run import Progress
from gpu_roads.errors import InputError
from gpu_roads.evaluation.inputs import PLAIN_METRES, compare
from gpu_roads.evaluation.scores import Evaluation, brief_tally, figures
from gpu_roads.methods.learned.model import SHIPPED, load_model
from gpu_roads.scene.source import is_raster
from gpu_roads.support.files import claimed, staged
from gpu_roads.support.tables import check_output
from gpu_roads.training.labels import trace_mask
from gpu_roads.training.layers import DESIGNS, LARGE
from gpu_roads.training.network import RoadNet
from gpu_roads.training.onnx_file import from_onnx, in_half_floats, to_onnx
from gpu_roads.training.pairs import Pair, find_pairs, hold_out
from gpu_roads.training.quantise import twin_notes
from gpu_roads.training.run import Recipe, checkpoint_path, fit_network
from gpu_roads.training.teacher import Teacher

_LOG_EVERY_S = 10.0
logger = logging.getLogger(__name__)


def _validate(model: Path, pairs: Sequence[Pair], scene_options: dict[str, Any]) -> Evaluation:
    sums: Counter[str] = Counter()
    for pair in pairs:
        roads = api.extract(pair.image, method="learned", model=model, device="cpu", **scene_options)
        reference = trace_mask(pair, scene_options.get("gsd")) if is_raster(pair.roads) else pair.roads
        plain = PLAIN_METRES if roads.crs is None else roads.crs
        sums.update(
            brief_tally(compare(roads, reference, aoi=pair.image, crs=plain, one_of_many=True, one_place=False), 5.0, 0)
        )
    return figures(sums, 5.0)


def _first_network(start: Path | None, size: str | None) -> RoadNet:
    if start is not None:
        net = from_onnx(start)
        if size is not None and (size == "large") != (net.design.name == "large"):
            raise InputError(f"{start}: is not a {size} model; leave out --size, or give it as --teacher instead")
        return net
    net = RoadNet(DESIGNS[size or "small"])
    net.load_pretrained()
    return net


def _blend(net: RoadNet, path: Path) -> None:
    """Average the weights with those of a model that `net` was fine-tuned from, or into (Wortsman et al. 2022)."""
    other = from_onnx(path)
    if other.design is not net.design:
        raise InputError(f"{path}: has other layers than the model to fine-tune; give it as --teacher instead")
    for own, theirs in zip(net.state_dict().values(), other.state_dict().values(), strict=True):
        if own.is_floating_point():
            own.lerp_(theirs, 0.5)


def train_model(
    data: Sequence[tuple[Path, Path]],
    output: Path,
    given: dict[str, Any],
    *,
    fine_tune: bool,
    start: Path | None,
    blend: Path | None,
    size: str | None,
    road: str | None,
    teachers: Sequence[Path],
    steps: int,
    minutes: float | None,
    batch_size: int,
    rate: float | None,
    shares: Sequence[float] | None,
    overwrite: bool,
    progress: Progress,
) -> dict[str, Any]:
    options = validate(Options, {key: value for key, value in given.items() if value is not None}, "option")
    start = start or (SHIPPED if fine_tune else None)
    if blend and not start:
        raise InputError(f"{blend}: has no model to be blended with; add --fine-tune or --model")
    check_output(output, overwrite=overwrite, inputs=[start, blend, *teachers, SHIPPED], suffixes=(".onnx",))
    sets, held = hold_out([find_pairs(*pair, road) for pair in data])
    device = choose_device(
        options.device, None if torch.cuda.is_available() else "PyTorch sees no CUDA device; install its CUDA build"
    )
    cores = options.workers or core_count()
    torch.set_num_threads(cores)
    torch.manual_seed(options.seed)
    net = _first_network(start, size)
    if blend:
        _blend(net, blend)
    recipe = Recipe(
        steps,
        batch_size,
        rate or (0.002 if start else 0.01),
        options.seed,
        tuple(shares) if shares else None,
        ",".join(load_model(model).sha256 for model in (start, blend) if model) or None,
        net.design.name,
        ",".join(load_model(teacher).sha256 for teacher in teachers) or None,
        minutes,
    )
    scene_options = options.model_dump(include={"bands", "gsd", "nodata"})
    losses, logged = [], time.monotonic()

    def on_step(step: int, steps: int, loss: float) -> None:
        nonlocal logged
        losses.append(loss)
        if step == steps or time.monotonic() - logged > _LOG_EVERY_S:
            logger.info("step %d of %d, loss %.3f", step, steps, sum(losses) / len(losses), extra={"is_progress": True})
            losses.clear()
            logged = time.monotonic()
        progress(step, steps)

    checkpoint = checkpoint_path(output)
    with claimed(output):
        torch.set_flush_denormal(True)  # tiny numbers slow a CPU down many times
        try:
            net, batches, pace = fit_network(
                net,
                sets,
                recipe,
                checkpoint,
                teachers=[Teacher(teacher, device) for teacher in teachers],
                device=device,
                cores=cores,
                scene_options=scene_options,
                on_step=on_step,
            )
        finally:
            torch.set_flush_denormal(False)
        twin = twin_notes(to_onnx(net, {}), batches)
        with staged(output) as file:
            model = to_onnx(net, {"recipe": json.dumps(asdict(recipe) | {"steps": pace.steps}), **twin})
            file.write_bytes(in_half_floats(model) if net.design is LARGE else model)
        checkpoint.unlink(missing_ok=True)
    judged = held or [pair for pairs in sets for pair in pairs][:20]
    scores = _validate(output, judged, scene_options)
    return {"output": str(output), **pace._asdict(), "validation_scenes": len(judged), "held_out": bool(held),
            **{name: scores[name] for name in ("completeness", "correctness", "quality", "apls")}}  # fmt: skip
