"""A model whose predictions another one learns from."""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from gpu_roads.backend import onnx
from gpu_roads.errors import InputError
from gpu_roads.methods.learned.models.loading import load_model
from gpu_roads.methods.learned.parameters import LearnedParams, resolve_parameters
from gpu_roads.training.data.crops import CROP
from gpu_roads.training.models.network import Prediction
from gpu_roads.training.models.onnx_file import from_onnx, spec_of, with_raw_outputs
from gpu_roads.training.models.precision import has_fast_bfloat16


class Teacher:
    """Predicts on batches of crops, for a student that takes pixels of `resolution_m`.

    A model that `train` made runs in PyTorch, on the student's device. On a CPU without bfloat16, ONNX Runtime takes
    half that time.
    """

    def __init__(self, path: Path, resolution_m: float, device: str) -> None:
        self.model = load_model(path)
        params = resolve_parameters(self.model, LearnedParams())
        takes_crops = self.model.is_plain and not CROP % self.model.spec.stride
        if not takes_crops or (params.resolution_m, params.normalisation) != (resolution_m, "standard"):
            raise InputError(
                f"{path}: cannot teach, as it does not take standardised crops of {CROP} pixels of {resolution_m:g} m; "
                "make a teacher with `gpu-roads train --size large`"
            )
        self._is_ours = spec_of(path) is not None
        is_in_torch = self._is_ours and (device == "cuda" or has_fast_bfloat16(device))
        self._net = from_onnx(path).folded().to(device) if is_in_torch else None
        self._content = (
            with_raw_outputs(self.model.content) if self._is_ours and not is_in_torch else self.model.content
        )

    @torch.no_grad()
    def __call__(self, images: Tensor) -> Prediction:
        if self._net is not None:
            prediction: Prediction = self._net(images)
            return prediction
        session = onnx.session(self._content, None)
        name = session.get_inputs()[0].name
        predictions = [session.run(None, {name: image[None]}) for image in images.cpu().numpy()]
        first, *others = (torch.from_numpy(np.concatenate(one)) for one in zip(*predictions, strict=True))
        if self._is_ours:
            return Prediction(functional.pixel_shuffle(first, 2), others[0] if others else None)
        return Prediction(torch.logit(functional.avg_pool2d(first, 2), 1e-4).to(images.device), None)
