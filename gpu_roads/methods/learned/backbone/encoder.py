"""DINOv2 (Oquab et al. 2023) as a source of features."""

import logging
import os
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from gpu_roads.errors import InputError

REPOSITORY = "facebook/dinov2-small"
LAYERS, CHANNELS = (3, 6, 9, 12), 384
# A token covers this many of our pixels, which are resized to its patch.
TOKEN, _PATCH = 16, 14
_MOST_FEATURE = 5.25  # a few channels lie far out, and training keeps features in bytes
_FILES = ("config.json", "model.safetensors")
# The sum of the published class token. The head is of no use on other weights.
_CLASS_TOKEN_SUM = -0.048856

logger = logging.getLogger(__name__)


def has_fast_bfloat16(device: str) -> bool:
    """Whether the device has instructions for bfloat16, which then halves the time of a step."""
    if device == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return bool(getattr(torch.cpu, "_is_avx512_bf16_supported", bool)())


def folder_of(source: str) -> str:
    """The Hub is asked only once."""
    from huggingface_hub import hf_hub_download, try_to_load_from_cache

    if source != REPOSITORY:
        if not all(os.path.isfile(os.path.join(source, file)) for file in _FILES):
            raise InputError(f"{source}: is no folder with {' and '.join(_FILES)}; copy those of {REPOSITORY} there")
        return source
    paths = [try_to_load_from_cache(source, file) for file in _FILES]
    if not all(isinstance(path, str) for path in paths):
        logger.info("fetching %s (88 MB) from the Hugging Face Hub", source)
        try:
            paths = [hf_hub_download(source, file) for file in _FILES]
        except OSError as error:
            raise InputError(
                f"{source}: cannot be fetched from the Hugging Face Hub ({type(error).__name__}); "
                "copy it to a folder, and pass --set backbone=FOLDER"
            ) from None
    return os.path.dirname(str(paths[0]))


def _attention_by_head(_: Any, query: Tensor, key: Tensor, value: Tensor, *__: Any, **___: Any) -> tuple[Tensor, None]:
    """On a CPU this is twice as fast as PyTorch's fused attention, for one head's weights stay in the cache."""
    query = query * query.shape[-1] ** -0.5
    heads = zip(*(part.unbind(1) for part in (query, key, value)), strict=True)
    return torch.stack([(q @ k.mT).softmax(-1) @ v for q, k, v in heads], dim=2), None


class Encoder:
    def __init__(self, source: str, device: str, adapt: Callable[[nn.Module], None] | None = None) -> None:
        """`adapt` changes the weights, while they still have their full precision."""
        from safetensors import SafetensorError
        from transformers import AttentionInterface, Dinov2Model
        from transformers.utils.logging import disable_progress_bar

        disable_progress_bar()
        try:
            model: Any = Dinov2Model.from_pretrained(folder_of(source), local_files_only=True, use_safetensors=True)
        except (OSError, ValueError, RuntimeError, SafetensorError) as error:
            raise InputError(f"{source}: does not load ({type(error).__name__}); fetch {REPOSITORY} again") from None
        if abs(float(model.embeddings.cls_token.detach().sum()) - _CLASS_TOKEN_SUM) > 1e-3:
            raise InputError(f"{source}: holds other weights than {REPOSITORY}, which the head needs; copy those there")
        if device == "cpu":
            AttentionInterface.register("by_head", _attention_by_head)
            model.set_attn_implementation("by_head")
        if adapt is not None:
            adapt(model)
        self.dtype = torch.bfloat16 if has_fast_bfloat16(device) else torch.float32
        self.model = model.eval().requires_grad_(False).to(device, self.dtype)

    def __call__(self, images: Tensor) -> Tensor:
        """From standardised images (n, 3, side, side) to features (n, 4 * CHANNELS, side / TOKEN, side / TOKEN)."""
        tokens = images.shape[-1] // TOKEN
        patches = functional.interpolate(images, tokens * _PATCH, mode="bilinear", antialias=True).to(self.dtype)
        states = self.model(patches, output_hidden_states=True).hidden_states
        features = torch.cat([functional.layer_norm(states[layer][:, 1:], (CHANNELS,)) for layer in LAYERS], dim=2)
        return features.clamp(-_MOST_FEATURE, _MOST_FEATURE).unflatten(1, (tokens, tokens)).permute(0, 3, 1, 2)
