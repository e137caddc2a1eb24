"""A convolution and the road's probability, written plainly. Maps are (rows, columns, channels)."""

import numpy as np
from scipy import ndimage


def convolve(features, weights, stride=1, dilation=1, pad=0, up=False):
    features = features.astype(float).repeat(1 + up, 0).repeat(1 + up, 1)
    features = np.pad(features, ((pad, pad), (pad, pad), (0, 0)))
    reach = (weights.shape[2] - 1) * dilation + 1
    windows = np.lib.stride_tricks.sliding_window_view(features, (reach, reach), (0, 1))
    return np.einsum("yxcij,ocij->yxo", windows[::stride, ::stride, :, ::dilation, ::dilation], weights.astype(float))


def road_probability(head):
    rows, cols, _ = head.shape
    plain = 1 / (1 + np.exp(-head[..., :4].reshape(rows, cols, 2, 2).swapaxes(1, 2).reshape(2 * rows, 2 * cols)))
    around = np.divide(*(ndimage.uniform_filter(one, 5, mode="constant") for one in (plain, np.ones_like(plain))))
    deep = np.maximum(plain - 3 * np.maximum(around - plain, 0), 0)
    return ndimage.zoom(deep, 2, order=1, mode="nearest", grid_mode=True)
