"""The ImageNet weights of the large model's encoder, from the Hugging Face Hub."""

import logging

from torch import Tensor

from gpu_roads.errors import InputError

_REPOSITORY, _FILE = "timm/resnet18.a1_in1k", "model.safetensors"

logger = logging.getLogger(__name__)


def imagenet_weights() -> dict[str, Tensor]:
    """The weights by their names in ResNet-18. They are fetched once, and then lie in the Hub's cache."""
    try:
        from huggingface_hub import hf_hub_download, try_to_load_from_cache
        from safetensors import SafetensorError
        from safetensors.torch import load_file
    except ModuleNotFoundError as error:
        raise InputError(f"--size large: needs the package {error.name}; install gpu-roads[train]") from None
    if not isinstance(path := try_to_load_from_cache(_REPOSITORY, _FILE), str):
        logger.info("fetching %s (47 MB) from the Hugging Face Hub", _REPOSITORY)
        try:
            path = hf_hub_download(_REPOSITORY, _FILE)
        except OSError as error:
            raise InputError(
                f"{_REPOSITORY}: cannot be fetched from the Hugging Face Hub ({type(error).__name__}); "
                "set HF_HOME to a copy of another machine's cache, or start from a large model with --model"
            ) from None
    try:
        return load_file(path)
    except SafetensorError:
        raise InputError(f"{path}: is damaged; delete it, and it is fetched again") from None
