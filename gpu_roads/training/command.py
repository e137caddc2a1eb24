"""`gpu-roads train`: check the request, train, write the model and score it."""

import base64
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
from gpu_roads.engine.run import Progress
from gpu_roads.engine.workers import choose_device
from gpu_roads.evaluation.inputs import PLAIN_METRES, compare
from gpu_roads.evaluation.scores import Evaluation, figures, tally
from gpu_roads.files import staged
from gpu_roads.methods.model import INT8_KEY, SHIPPED, load_model
from gpu_roads.output.formats import check_output
from gpu_roads.training.network import RoadNet
from gpu_roads.training.onnx_file import from_onnx, to_onnx
from gpu_roads.training.pairs import Pair, find_pairs, hold_out
from gpu_roads.training.quantise import quantised
from gpu_roads.training.run import Recipe, checkpoint_path, fit_network

_LOG_EVERY_S = 10.0
logger = logging.getLogger(__name__)


def _validate(model: Path, pairs: Sequence[Pair], scene_options: dict[str, Any]) -> Evaluation:
    sums: Counter[str] = Counter()
    for pair in pairs:
        roads = api.extract(pair.image, method="learned", model=model, device="cpu", **scene_options)
        plain = PLAIN_METRES if roads.crs is None else roads.crs
        sums.update(
            tally(compare(roads, pair.roads, aoi=pair.image, crs=plain, one_of_many=True, one_place=False), 5.0, 0)
        )
    return figures(sums, 5.0)


def train_model(
    data: Sequence[tuple[Path, Path]],
    output: Path,
    given: dict[str, Any],
    *,
    fine_tune: bool,
    start: Path | None,
    steps: int,
    batch_size: int,
    rate: float | None,
    shares: Sequence[float] | None,
    overwrite: bool,
    progress: Progress,
) -> dict[str, Any]:
    options = validate(Options, {key: value for key, value in given.items() if value is not None}, "option")
    start = start or (SHIPPED if fine_tune else None)
    check_output(output, overwrite=overwrite, inputs=[start, SHIPPED], suffixes=(".onnx",))
    sets, held = hold_out([find_pairs(*pair) for pair in data])
    device = choose_device(
        options.device, None if torch.cuda.is_available() else "PyTorch sees no CUDA device; install its CUDA build"
    )
    torch.set_num_threads(options.workers or core_count())
    torch.manual_seed(options.seed)
    net = RoadNet() if start is None else from_onnx(start)
    recipe = Recipe(
        steps,
        batch_size,
        rate or (0.002 if start else 0.01),
        options.seed,
        tuple(shares) if shares else None,
        load_model(start).sha256 if start else None,
    )
    scene_options = options.model_dump(include={"bands", "gsd", "nodata"})
    losses, logged = [], time.monotonic()

    def on_step(step: int, loss: float) -> None:
        nonlocal logged
        losses.append(loss)
        if step == steps or time.monotonic() - logged > _LOG_EVERY_S:
            logger.info("step %d of %d, loss %.3f", step, steps, sum(losses) / len(losses), extra={"is_progress": True})
            losses.clear()
            logged = time.monotonic()
        progress(step, steps)

    checkpoint = checkpoint_path(output)
    torch.set_flush_denormal(True)  # tiny numbers slow a CPU down many times
    try:
        batches = fit_network(
            net, sets, recipe, checkpoint, device=device, scene_options=scene_options, on_step=on_step
        )
    finally:
        torch.set_flush_denormal(False)
    twin = base64.b64encode(quantised(to_onnx(net, {}), batches)).decode()
    with staged(output) as file:
        file.write_bytes(to_onnx(net, {"recipe": json.dumps(asdict(recipe)), INT8_KEY: twin}))
    checkpoint.unlink(missing_ok=True)
    judged = held or [pair for pairs in sets for pair in pairs][:20]
    scores = _validate(output, judged, scene_options)
    return {"output": str(output), "steps": steps, "validation_scenes": len(judged), "held_out": bool(held),
            **{name: scores[name] for name in ("completeness", "correctness", "quality", "apls")}}  # fmt: skip
