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
from gpu_roads.training.onnx_file import design_of, from_onnx


class Teacher:
    """Answers batches of crops. A model that `train` made runs in PyTorch, on the student's device."""

    def __init__(self, path: Path, device: str) -> None:
        self.model = load_model(path)
        params = settle_contract(self.model, LearnedParams())
        takes_crops = self.model.is_plain and not CROP % self.model.stride
        if not takes_crops or (params.resolution_m, params.normalisation) != (RESOLUTION_M, "standard"):
            raise InputError(
                f"{path}: cannot teach, as it does not take standardised crops of {CROP} pixels of {RESOLUTION_M:g} m; "
                "make a teacher with `gpu-roads train --size large`"
            )
        self._net = None if design_of(path) is None else from_onnx(path).folded().to(device)

    @torch.no_grad()
    def __call__(self, images: Tensor) -> Answer:
        if self._net is not None:
            answer: Answer = self._net(images)
            return answer
        session = onnx.session(self.model.content, None)
        name = session.get_inputs()[0].name
        answers = [session.run(None, {name: image[None]})[0] for image in images.cpu().numpy()]
        probability = functional.avg_pool2d(torch.from_numpy(np.concatenate(answers)), 2)
        return Answer(torch.logit(probability, 1e-4).to(images.device), None)
