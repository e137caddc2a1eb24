"""Fine-tuning a model on the scenes that it is to run on."""

import json
from collections.abc import Callable, Sequence
from dataclasses import asdict
from pathlib import Path

import torch

from gpu_roads.engine.execution.node import choose_device
from gpu_roads.methods.learned.models.loading import load_model
from gpu_roads.support.files import staged
from gpu_roads.training.data.labels import Labelled
from gpu_roads.training.fit.run import Recipe, checkpoint_path, fit_network, own_torch_state
from gpu_roads.training.models.onnx_file import from_onnx
from gpu_roads.training.models.quantisation import with_quantised_copy

_BATCH_SIZE, _RATE = 12, 0.002


def adapt(
    start: Path,
    scenes: Sequence[Labelled],
    targets: tuple[Path, Path],
    *,
    steps: int,
    minutes: float,
    seed: int,
    device: str,
    cores: int,
    on_step: Callable[[int, int, float], None],
) -> None:
    """Write the tuned model, and its mean with `start`, to the `targets`. An interrupted call goes on."""
    device = choose_device(device, None if torch.cuda.is_available() else "PyTorch sees no CUDA device")
    with own_torch_state(seed, cores):
        net = from_onnx(start)
        digest, spec = load_model(start).sha256, net.spec
        recipe = Recipe(steps, _BATCH_SIZE, _RATE, seed, None, digest, spec.name, None, minutes, spec.resolution_m)
        torch.set_flush_denormal(True)
        net, batches, _ = fit_network(
            net, [list(scenes)], recipe, checkpoint_path(targets[0]), teachers=(), device=device, cores=cores,
            data_identity={}, on_step=on_step,
        )  # fmt: skip
        for target in targets:
            content = with_quantised_copy(net.cpu(), {"recipe": json.dumps(asdict(recipe))}, batches)
            with staged(target) as file:
                file.write_bytes(content)
            net.blend(from_onnx(start))
