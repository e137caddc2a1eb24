"""The floating-point type that training computes in."""

import torch


def has_fast_bfloat16(device: str) -> bool:
    """Whether the device has instructions for bfloat16, which then halves the time of a step."""
    if device == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return bool(getattr(torch.cpu, "_is_avx512_bf16_supported", bool)())


def fastest_precision(device: str) -> torch.autocast:
    """A context in which this thread's networks run in bfloat16, if that is fast."""
    return torch.autocast(device, torch.bfloat16, enabled=has_fast_bfloat16(device))
