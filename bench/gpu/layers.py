"""Each layer of the shipped model in each variant, beside its bound and beside PyTorch, which calls cuDNN."""

import statistics
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np
import torch
from torch.nn import functional

from bench.gpu.kernels import bytes_per_s
from bench.gpu.report import Row
from gpu_roads.backend import Backend, devices, get_backend
from gpu_roads.backend.cpu import core_count
from gpu_roads.methods.learned.inference.programs import program_of
from gpu_roads.methods.learned.models.layers import PlainLayer, plain_network
from gpu_roads.methods.learned.models.loading import load_model
from gpu_roads.ops.network import Convolution, Variant, convolve

# Launches are timed back to back, so that Python's time between them does not count.
_IN_A_ROW, _ROUNDS = 8, 3
# Of the norm of the result. Half floats alone differ by under a tenth of it.
_MOST_ERROR = 5e-3


def _seconds(timer: Callable[[Callable[[], object]], float], work: Callable[[], object]) -> float:
    work()
    return statistics.median(timer(lambda: [work() for _ in range(_IN_A_ROW)]) for _ in range(_ROUNDS)) / _IN_A_ROW


def _by_torch_events(work: Callable[[], object]) -> float:
    start, end = torch.cuda.Event(enable_timing=True), torch.cuda.Event(enable_timing=True)
    start.record()
    work()
    end.record()
    end.synchronize()
    return float(start.elapsed_time(end)) / 1000


def _compile(job: tuple[Convolution, Variant]) -> None:
    """Each back end compiles one file at a time, and leaves it in CuPy's disk cache."""
    (layer, variant), backend = job, devices.fresh_backend()
    features = backend.xp.zeros((1, 8, 8, layer.weights.shape[0] * layer.weights.shape[3]), np.uint16)
    convolve(backend, features, layer, None, backend.xp.empty((1, *layer.shape_for(8, 8)), np.uint16), variant)


def _name_of(variant: Variant) -> str:
    return "/".join(map(str, variant))


class _InTorch:
    """A layer in half floats, with its channels last and without the channels that ours is padded with."""

    def __init__(self, layer: PlainLayer, features: Any, skip: Any, place: str) -> None:
        def moved(values: Any) -> torch.Tensor:
            return torch.tensor(values).to(place, torch.float16).contiguous(memory_format=torch.channels_last)

        self.layer, self.weights, self.bias = layer, moved(layer.weights), torch.tensor(layer.bias).to(place).half()
        self.features = moved(features.transpose(0, 3, 1, 2))
        self.skip = None if skip is None else moved(skip[..., : len(layer.bias)].transpose(0, 3, 1, 2))

    def convolution(self, bias: torch.Tensor | None = None) -> torch.Tensor:
        _, stride, dilation, pad, _ = self.layer.geometry
        return functional.conv2d(self.features, self.weights, bias, stride, pad, dilation)

    def whole(self) -> torch.Tensor:
        x = self.convolution(self.bias)
        x = functional.interpolate(x, scale_factor=2.0) if self.layer.geometry.up else x
        x = x if self.skip is None else x.add_(self.skip)
        return x.relu_() if self.layer.relu else x


def _time_ours(
    backend: Backend, layer: Convolution, features: Any, skip: Any, wanted: torch.Tensor
) -> tuple[dict[Variant, float], float]:
    """The seconds of each variant, and the largest error."""
    given, added = (None if one is None else backend.upload(one.view(np.uint16)) for one in (features, skip))
    seconds, errors = {}, []
    for variant in layer.variants(backend.shared_bytes):
        out = backend.xp.full((1, *layer.shape_for(*features.shape[1:3])), 0xFFFF, np.uint16)  # NaN
        seconds[variant] = _seconds(backend.seconds, partial(convolve, backend, given, layer, added, out, variant))
        found = torch.from_numpy(backend.download(out).view(np.float16)).to(wanted.device).permute(0, 3, 1, 2)
        errors.append(float((found[:, : wanted.shape[1]].float() - wanted).norm() / wanted.norm()))
    return seconds, float(np.max(errors))


def time_layers(device: str, side: int) -> Iterator[Row]:
    backend, content, rng = get_backend(device), load_model(None).content, np.random.default_rng(0)
    program, plain = program_of(content), plain_network(content)
    assert program is not None and plain is not None
    place = "cuda" if device == "cuda" and torch.cuda.is_available() else "cpu"
    timer = _by_torch_events if place == "cuda" else get_backend("cpu").seconds
    torch.backends.cudnn.benchmark = True
    if device == "cuda":
        forms = {
            one.defines(step.layer.geometry): (step.layer, one)
            for step in program.steps
            for one in step.layer.variants(backend.shared_bytes)
        }
        with ThreadPoolExecutor(core_count()) as pool:
            list(pool.map(_compile, forms.values()))
    square = torch.randn(2 * side, 2 * side, device=place).half()
    products_per_s, bandwidth = (
        len(square) ** 3 / _seconds(timer, lambda: square @ square),
        bytes_per_s(backend, 16 * side**2),
    )
    yield {
        "tile": f"{side} x {side}",
        "PyTorch on": place,
        "TFLOPS of a product": products_per_s / 5e11,
        "GB/s of a copy": bandwidth / 1e9,
        "ok": place == device,
    }

    noise = rng.standard_normal(1 << 20, np.float32).astype(np.float16)
    shapes = program.shapes(program.packing.shape_for(side, side))
    sums = dict.fromkeys(("bound", "ours", "our best", "PyTorch", "its convolution alone"), 0.0)
    with backend.task():
        for (layer, _, has_skip, _), own, (before, shape) in zip(program.steps, plain.layers, shapes, strict=True):
            features, skip = (
                np.resize(noise, (1, *before)),
                None if has_skip is None else np.resize(noise[1:], (1, *shape)),
            )
            theirs = _InTorch(own, features, skip, place)
            variants, error = _time_ours(backend, layer, features, skip, theirs.whole().float())
            traffic = features.nbytes + 2 * np.prod(shape) * (1 if skip is None else 2)
            usual, best = layer.usual_variant(backend.shared_bytes), min(variants, key=variants.__getitem__)
            bound = max(traffic / bandwidth, shape[0] * shape[1] * own.weights.size / products_per_s)
            seconds = (
                bound,
                variants[usual],
                variants[best],
                _seconds(timer, theirs.whole),
                _seconds(timer, theirs.convolution),
            )
            times = {name: 1e3 * float(one) for name, one in zip(sums, seconds, strict=True)}
            sums = {name: sums[name] + times[name] for name in sums}
            kernel, stride, dilation, *_ = layer.geometry
            yield {
                "layer, in ms": f"{kernel} x {kernel}, {before[2]} to {shape[2]}, stride {stride}, dilation {dilation}",
                **times,
                "variant": _name_of(usual),
                "best variant": _name_of(best),
                "error": error if np.isfinite(error) else None,
                "ok": bool(error <= _MOST_ERROR),
                "variants": {_name_of(one): 1e3 * seconds for one, seconds in variants.items()},
            }
    yield {
        "all layers, in ms": "",
        **sums,
        "Mpx/s": side**2 / sums["ours"] / 1e3,
        "target met": sums["ours"] <= sums["PyTorch"],
    }
