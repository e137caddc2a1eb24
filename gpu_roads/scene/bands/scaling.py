"""The scale and offset tags of bands."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Scaling = tuple[tuple[float, float], ...] | None  # each band's scale and offset


def scaled(samples: NDArray[Any], bands: list[int], scaling: Scaling) -> NDArray[Any]:
    """Apply the scale and offset tags of `bands` to their samples (bands, ...)."""
    if scaling is None:
        return samples
    scale, offset = np.array([scaling[band - 1] for band in bands], np.float32).T.reshape(
        2, -1, *[1] * (samples.ndim - 1)
    )
    return np.asarray(samples.astype(np.result_type(samples.dtype, np.float32)) * scale + offset)
