"""The mean of the head's and the small network's probabilities on a tile. Their errors differ."""

import hashlib
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional

from gpu_roads.backend import Backend
from gpu_roads.errors import InputError
from gpu_roads.methods.base import Tile
from gpu_roads.methods.learned.backbone.encoder import REPOSITORY as REPOSITORY
from gpu_roads.methods.learned.backbone.encoder import Encoder
from gpu_roads.methods.learned.backbone.head import OUTPUT_STRIDE, WINDOW, Head
from gpu_roads.methods.learned.inference.predict import RoadPrediction, run_model
from gpu_roads.methods.learned.models.architectures import DEEPENING, INPUT_RANGE, VALLEY_SIDE
from gpu_roads.methods.learned.models.loading import Model
from gpu_roads.scene.grid import Box, Grid, Patch
from gpu_roads.scene.pixels import reader
from gpu_roads.support.timing import timed

SHIPPED_HEAD = Path(__file__).with_name("head.safetensors")
STEP = 256  # between windows, which fade into each other where they overlap
HEAD_SHARE = 0.6
_MOST_KEPT = 2048  # windows' logits, 36 KiB each, which spare the next tile its halo

_lock = threading.Lock()
_kept: OrderedDict[Hashable, Tensor] = OrderedDict()


def head_digest(path: str | None) -> str:
    return hashlib.sha256(Path(path or SHIPPED_HEAD).read_bytes()).hexdigest()


@lru_cache(maxsize=1)
def _load(source: str, path: str | None, device: str, _digest: str) -> tuple[Encoder, Head]:
    from safetensors import SafetensorError
    from safetensors.torch import load_file

    with torch.device("meta"):  # the caller's random numbers stay as they are
        head = Head()
    try:
        head.load_state_dict(load_file(path or SHIPPED_HEAD), assign=True)
    except (SafetensorError, RuntimeError):
        raise InputError(f"{path}: is no head for the backbone; give one that bench/train_models.py wrote") from None
    return Encoder(source, device, head.float().adapters.merge_into), head.eval().to(device)


class Backbone:
    """The encoder and a head. It holds only their names, so that it can travel to workers."""

    def __init__(self, source: str, head: str | None) -> None:
        if head is not None and not Path(head).is_file():
            raise InputError(f"{head}: no such file; check the path given as head")
        self.source, self.head, self.digest = source, head, head_digest(head)

    def loaded(self, device: str) -> Callable[[Tensor], Tensor]:
        """From a window (3, WINDOW, WINDOW) to its logits."""
        with _lock:
            encoder, head = _load(self.source, self.head, device, self.digest)

        @torch.no_grad()
        def logits(window: Tensor) -> Tensor:
            image = window[None].to(device)
            return head(image, encoder(image).float())[0, 0].cpu()

        return logits


def _starts(low: int, high: int, side: int, phase: int, step: int) -> range:
    """Those of the windows that reach from `low` to `high` along a scene's `side`."""
    if side <= WINDOW - 2 * OUTPUT_STRIDE:
        first = (side - WINDOW) // 2
        return range(first := first - (first - phase) % OUTPUT_STRIDE, first + 1)
    rim = (WINDOW - step) // 2
    first, past = max(low - WINDOW, -rim - step) + 1, min(high, side - rim)
    return range(first + (phase - first) % step, past, step)


def head_logits(
    image: Tensor,
    box: Box,
    wanted: Box,
    whole: Box,
    logits_of: Callable[[Tensor, tuple[int, int]], Tensor],
    phase: tuple[int, int] = (0, 0),
    step: int = STEP,
) -> Tensor:
    """At a quarter of the resolution of `image`, which covers `box` of the scene `whole`. They hold in `wanted`."""
    side, outer = WINDOW // OUTPUT_STRIDE, box.grown(WINDOW)
    ramp = (torch.minimum(torch.arange(side), torch.arange(side).flip(0)) + 0.5) * OUTPUT_STRIDE / (WINDOW - step)
    weight = ramp.clamp(max=1)[:, None] * ramp.clamp(max=1)
    sums = torch.zeros(2, *(length // OUTPUT_STRIDE for length in outer.shape))
    for top in _starts(wanted.top, wanted.bottom, whole.bottom, phase[1], step):
        for left in _starts(wanted.left, wanted.right, whole.right, phase[0], step):
            place, window = Box(left, top, left + WINDOW, top + WINDOW), torch.zeros(3, WINDOW, WINDOW)
            window[:, *place.clipped(box).inside(place)] = image[:, *place.clipped(box).inside(box)]
            if window.any():
                row, col = (top - outer.top) // OUTPUT_STRIDE, (left - outer.left) // OUTPUT_STRIDE
                sums[:, row : row + side, col : col + side] += torch.stack(
                    [logits_of(window, (left, top)) * weight, weight]
                )
    total, weights = sums[:, side:-side, side:-side]
    return torch.where(weights > 0, total / weights, -torch.inf)


def _once(key: Hashable, compute: Callable[[], Tensor]) -> Tensor:
    with _lock:
        found = _kept.get(key)
    if found is None:
        with timed("kernel:backbone"):
            found = compute()
        with _lock:
            _kept[key] = found
            if len(_kept) > _MOST_KEPT:
                _kept.popitem(last=False)
    return found


def _network_mean(backend: Backend, patch: Patch, model: Model, mix: NDArray[Any], int8: bool) -> RoadPrediction:
    """The small network's prediction. Its `levels` are probabilities, and the mean over the mirror images."""
    total, found = np.zeros(patch.valid.shape, np.float32), list[RoadPrediction]()
    for axes in ((), (-1,), (-2,), (-1, -2)):
        pixels, valid = (np.ascontiguousarray(np.flip(one, axes)) for one in (patch.pixels, patch.valid))
        found.append(run_model(Tile.of(backend, Patch(pixels, valid, patch.box)), model, mix, int8=int8))
        total += np.flip(backend.download(found[-1].levels), axes)
    return found[0]._replace(levels=torch.from_numpy(total / (255 * len(found))))


def device_for(backend: Backend) -> str:
    return "cuda" if backend.name == "cuda" and torch.cuda.is_available() else "cpu"


def run_ensemble(
    tile: Tile, wanted: Box, grid: Grid, backbone: Backbone, model: Model, mix: NDArray[Any], *, int8: bool
) -> RoadPrediction:
    """`grid` has half the pixel size of the `model`."""
    host, backend, threads = tile.host, tile.backend, torch.get_num_threads()
    torch.set_num_threads(1)  # each worker has a core
    try:
        image = np.tensordot(mix[:, :-1], host.pixels.astype(np.float32), 1) + mix[:, -1:, None]
        logits_of = backbone.loaded(device_for(backend))
        logits = head_logits(
            torch.from_numpy(image.clip(*INPUT_RANGE) * host.valid),
            *(tile.box, wanted.clipped(grid.box), grid.box),
            lambda window, place: _once((grid.scene.token, grid.resolution, place), lambda: logits_of(window)),
            grid.phase(STEP, 2),
        )
        own = logits.sigmoid()[None, None]
        around = functional.avg_pool2d(own, VALLEY_SIDE, 1, VALLEY_SIDE // 2, count_include_pad=False)
        own = functional.interpolate(
            (own - DEEPENING * (around - own).relu()).relu(), scale_factor=2.0, mode="bilinear"
        )
        halved = reader.read(Grid(grid.scene, 2 * grid.resolution, grid.roles), Box(*(side // 2 for side in tile.box)))
        theirs, width_at, main_at = _network_mean(backend, halved, model, mix, int8)
        mean = functional.interpolate(torch.lerp(theirs, own, HEAD_SHARE), scale_factor=2.0, mode="bilinear")[0, 0]
        levels = (mean * 255).round().byte().numpy() * host.valid
    finally:
        torch.set_num_threads(threads)

    def in_halved(pixels: NDArray[Any]) -> NDArray[Any]:
        row, col = np.divmod(pixels, levels.shape[1])
        return np.asarray(row // 2 * halved.valid.shape[1] + col // 2)

    return RoadPrediction(
        backend.upload(levels),
        None if width_at is None else lambda pixels: 2 * width_at(in_halved(pixels)),
        None if main_at is None else lambda pixels: main_at(in_halved(pixels)),
    )
