"""The floating-point type that training computes in."""

import torch

from gpu_roads.methods.learned.backbone.encoder import has_fast_bfloat16 as has_fast_bfloat16


def fastest_precision(device: str) -> torch.autocast:
    """A context in which this thread's networks run in bfloat16, if that is fast."""
    return torch.autocast(device, torch.bfloat16, enabled=has_fast_bfloat16(device))
