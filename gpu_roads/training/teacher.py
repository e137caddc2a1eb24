"""A model whose answers another one learns from."""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from gpu_roads.backend import onnx
from gpu_roads.errors import InputError
from gpu_roads.methods.learned.contract import LearnedParams, settle_contract
from gpu_roads.methods.learned.model import RESOLUTION_M, load_model
from gpu_roads.training.crops import CROP
from gpu_roads.training.network import Answer
from gpu_roads.training.onnx_file import design_of, from_onnx, with_raw_answers
from gpu_roads.training.precision import has_fast_bfloat16


class Teacher:
    """Answers batches of crops.

    A model that `train` made runs in PyTorch, on the student's device. On a CPU without bfloat16, ONNX Runtime takes
    half that time.
    """

    def __init__(self, path: Path, device: str) -> None:
        self.model = load_model(path)
        params = settle_contract(self.model, LearnedParams())
        takes_crops = self.model.is_plain and not CROP % self.model.stride
        if not takes_crops or (params.resolution_m, params.normalisation) != (RESOLUTION_M, "standard"):
            raise InputError(
                f"{path}: cannot teach, as it does not take standardised crops of {CROP} pixels of {RESOLUTION_M:g} m; "
                "make a teacher with `gpu-roads train --size large`"
            )
        self._is_ours = design_of(path) is not None
        is_in_torch = self._is_ours and (device == "cuda" or has_fast_bfloat16(device))
        self._net = from_onnx(path).folded().to(device) if is_in_torch else None
        self._content = (
            with_raw_answers(self.model.content) if self._is_ours and not is_in_torch else self.model.content
        )

    @torch.no_grad()
    def __call__(self, images: Tensor) -> Answer:
        if self._net is not None:
            answer: Answer = self._net(images)
            return answer
        session = onnx.session(self._content, None)
        name = session.get_inputs()[0].name
        answers = [session.run(None, {name: image[None]}) for image in images.cpu().numpy()]
        first, *others = (torch.from_numpy(np.concatenate(one)) for one in zip(*answers, strict=True))
        if self._is_ours:
            return Answer(functional.pixel_shuffle(first, 2), others[0] if others else None)
        return Answer(torch.logit(functional.avg_pool2d(first, 2), 1e-4).to(images.device), None)
