"""Trains both shipped models from the labelled sets. Run it again to go on after an interruption.

It writes `head.safetensors` and `roads.onnx` to the work folder. That needs 1.4 MB for each cached crop.
"""

import argparse
import copy
import json
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from safetensors.torch import load_file, save_file

from bench import left_out
from bench.main_roads import with_main_head
from bench.scenes import arguments
from bench.tables import print_table
from gpu_roads.backend.cpu import core_count
from gpu_roads.config import MapOptions
from gpu_roads.methods.learned.backbone.encoder import REPOSITORY, Encoder
from gpu_roads.methods.learned.backbone.head import PIXEL_M, Head
from gpu_roads.methods.learned.models.architectures import SMALL
from gpu_roads.methods.learned.models.loading import SHIPPED
from gpu_roads.support.files import staged
from gpu_roads.training.backbone.adapt import adapt
from gpu_roads.training.backbone.distil import distil, teaching_of
from gpu_roads.training.backbone.features import CACHED, cache_features
from gpu_roads.training.backbone.fit import fit_head
from gpu_roads.training.data.dataset import TrainingSet
from gpu_roads.training.data.labels import read_labels
from gpu_roads.training.data.pairs import find_pairs
from gpu_roads.training.fit.hard_examples import mine_hard_examples
from gpu_roads.training.fit.run import calibration_batches
from gpu_roads.training.models.network import RoadNet
from gpu_roads.training.models.onnx_file import from_onnx
from gpu_roads.training.models.quantisation import with_quantised_copy


class LabelledSet(NamedTuple):
    name: str
    labels: str  # their folder
    head_share: float
    share: float
    is_fine: bool = False  # whether its pixels are well under 1 m


SETS = (
    LabelledSet("massachusetts", "roads", 0.3, 0.38),
    LabelledSet("dubai", "masks", 0.17, 0.16),
    LabelledSet("spacenet-ms", "roads", 0.05, 0.06),
    LabelledSet("spacenet-rgb", "roads", 0.13, 0.13, is_fine=True),
    LabelledSet("naip", "roads", 0.07, 0.07, is_fine=True),
    LabelledSet("pardubice", "roads", 0.28, 0.24, is_fine=True),
)
# Each stage's file, its minutes by default, its share of the rate, and at every how many steps it takes cached crops.
# After a stage the model has forgotten some of what it knew, so the next starts from its mean with the first.
STAGES = (
    ("labels.onnx", 6, 1.0, 0),
    ("distilled.onnx", 62, 1.0, 2),
    ("settled.onnx", 21, 0.25, 5),
    ("last.onnx", 58, 0.25, 5),
)
_MINUTES = sum(minutes for _, minutes, _, _ in STAGES)
_HELD_OUT_EVERY, _LINE_EVERY_S = 20, 30.0


def _printing(stage: str) -> Callable[..., None]:
    last, losses = time.monotonic(), list[float]()

    def on_step(step: int, steps: int, loss: float = 0.0) -> None:
        nonlocal last
        losses.append(loss)
        if time.monotonic() - last > _LINE_EVERY_S:
            print(f"{stage}: {step} of {steps}" + f", loss {np.mean(losses):.3f}" * bool(loss), flush=True)
            last, losses[:] = time.monotonic(), []

    return on_step


def _save_head(head: Head, file: Path) -> None:
    weights = copy.deepcopy(head).half().state_dict()
    save_file({key: value.cpu().contiguous() for key, value in weights.items()}, file)


def options() -> argparse.ArgumentParser:
    parser = arguments(__doc__)
    parser.add_argument("--start", type=Path, default=SHIPPED, help="the small model to go on from")
    parser.add_argument("--backbone", default=REPOSITORY, help="or its folder")
    parser.add_argument("--crops", type=int, default=5000, help="whose features are cached")
    parser.add_argument("--head-steps", type=int, default=1300)
    parser.add_argument("--adapter-steps", type=int, default=1600)
    parser.add_argument("--minutes", type=float, default=_MINUTES, help="that the small model learns")
    parser.add_argument("--rate", type=float, default=0.003)
    parser.add_argument("--leave-out", nargs="+", default=(), metavar="SET", help="and score both models there")
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    return parser


def main() -> None:
    given, cores = options().parse_args(), core_count()
    work, device = given.work, given.device
    work.mkdir(parents=True, exist_ok=True)
    torch.set_flush_denormal(True)

    @cache
    def dataset(one: LabelledSet, pixel_m: float) -> TrainingSet:
        pairs = find_pairs(*(given.data / one.name / "train" / folder for folder in ("images", one.labels)))
        del pairs[_HELD_OUT_EVERY - 1 :: _HELD_OUT_EVERY]
        return TrainingSet(read_labels(pairs, MapOptions(), {}, cores), replace(SMALL, resolution_m=pixel_m), cores)

    def for_backbone(wanted: Sequence[LabelledSet]) -> tuple[list[TrainingSet], list[float]]:
        return [dataset(one, PIXEL_M if one.is_fine else 1.0) for one in wanted], [one.head_share for one in wanted]

    features, head_file = work / "features.bin", work / "frozen.safetensors"
    if not features.exists() or features.stat().st_size < given.crops * CACHED.itemsize:
        (sets, shares), encoder = for_backbone(SETS), Encoder(given.backbone, device)
        cache_features(
            sets, shares, encoder, given.crops, features, device=device, cores=cores, on_crop=_printing("crops")
        )
    cached = np.memmap(features, CACHED, "r", shape=given.crops)
    is_left_out = np.array([one.name in given.leave_out for one in SETS])[cached["set"]]
    rows, learned = np.flatnonzero(~is_left_out), [one for one in SETS if one.name not in given.leave_out]
    torch.set_num_threads(cores)
    if not head_file.exists():
        _save_head(fit_head(cached, rows, given.head_steps, device=device, on_step=_printing("head")), head_file)
    (head := Head()).load_state_dict(load_file(head_file))

    shares, teaching = [one.share for one in learned], teaching_of(cached, rows, head, from_onnx(given.start), device)
    sets = [dataset(one, 1.0) for one in learned]
    recipe = {"recipe": json.dumps({key: vars(given)[key] for key in ("crops", "minutes", "rate")})}

    def save(net: RoadNet, name: str) -> None:
        with staged(work / name) as file:
            file.write_bytes(with_quantised_copy(net.cpu(), recipe, calibration_batches(sets, shares, 0)))

    start, first = given.start, from_onnx(given.start)
    for seed, (name, minutes, rate_share, cached_every) in enumerate(STAGES):
        (net := from_onnx(start)).blend(first)
        before, start = copy.deepcopy(net), work / name
        if not start.exists():
            for own in sets:
                mine_hard_examples(own, net, (), device)
            distil(
                net, sets, shares, teaching if cached_every else None, minutes=given.minutes * minutes / _MINUTES,
                rate=rate_share * given.rate, cached_every=cached_every, seed=seed, device=device, cores=cores,
                checkpoint=work / f"{name}.checkpoint", on_step=_printing(name),
            )  # fmt: skip
            save(net, name)
    # The middle of the last stage does better in other regions than its end.
    before.blend(from_onnx(start))
    save(with_main_head(before, given.data), "roads.onnx")

    torch.set_num_threads(cores)
    adapt(
        head, given.backbone, *for_backbone(learned), given.adapter_steps, device=device, cores=cores,
        checkpoint=work / "adapters.checkpoint", on_step=_printing("adapters"),
    )  # fmt: skip
    _save_head(head, work / "head.safetensors")
    if is_left_out.any():
        names = *(name for name, *_ in STAGES), "roads.onnx"
        nets = {"start": first} | {name: from_onnx(work / name) for name in names}
        found = left_out.scores(cached, np.flatnonzero(is_left_out), given.backbone, head, nets)
        print_table(["Model", "Quality where left out"], ([name, f"{one:.3f}"] for name, one in found.items()))


if __name__ == "__main__":
    main()
