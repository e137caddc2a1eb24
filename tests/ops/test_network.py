"""The network's kernels against plain NumPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gpu_roads.ops import network
from tests.reference import network as plain

# Kernel, stride, dilation, padding and doubling: each kind of layer that a small model has.
LAYERS = [(3, 1, 1, 1, False), (3, 2, 1, 1, False), (3, 1, 2, 2, False), (2, 1, 1, 0, False), (1, 1, 1, 0, True)]


def halves(values):
    return np.ascontiguousarray(values, np.float16).view(np.uint16)


def check_layer(backend, form, shape, with_skip, variant=None):
    """On a stack of two maps, and with three chunks of inputs, so that a variant comes back to its first stage."""
    rng, kernel = np.random.default_rng(shape), form[0]
    features = rng.normal(0, 1, (2, *shape, 48)).astype(np.float16)
    weights, bias = rng.normal(0, 0.1, (64, 48, kernel, kernel)).astype(np.float16), rng.normal(0, 1, 64).astype("f4")
    layer = network.Convolution(network.Geometry(*form), network.laid_out(weights), bias, relu=with_skip)
    skip = rng.normal(0, 1, (2, *layer.shape_for(*shape))).astype(np.float16)
    out, added = backend.xp.empty(skip.shape, np.uint16), backend.upload(halves(skip)) if with_skip else None
    network.convolve(backend, backend.upload(halves(features)), layer, added, out, variant)
    wanted = np.stack([plain.convolve(one, weights, *form[1:]) for one in features]) + bias
    wanted = np.maximum(wanted + skip, 0) if with_skip else wanted
    np.testing.assert_allclose(backend.download(out).view(np.float16), wanted, rtol=1e-3, atol=1e-4)


@given(st.sampled_from(LAYERS), st.tuples(st.integers(2, 20), st.integers(2, 20)), st.booleans())
def test_a_layer_equals_the_reference(cpu, form, shape, with_skip):
    check_layer(cpu, form, shape, with_skip)


@pytest.mark.parametrize(("side", "bands"), [(4, 3), (2, 1)])
def test_a_layer_on_the_squares_is_the_strided_one_on_the_image(cpu, side, bands):
    rng, packing = np.random.default_rng(0), network.Packing(side, side // 2, -2, 3)
    pixels, valid = rng.integers(0, 2000, (bands, 24, 300), np.uint16), (rng.random((24, 300)) < 0.9).astype(np.uint8)
    mix, weights = rng.normal(0, 0.002, (3, bands + 1)), rng.normal(0, 1, (5, 3, 2 * side, 2 * side))
    image = (np.tensordot(pixels, mix[:, :-1], (0, 1)) + mix[:, -1]).clip(-2, 3) * valid[..., None]
    packed = network.pack_squares(cpu, pixels, valid, mix, packing, np.empty(packing.shape_for(24, 300), np.uint16))
    found = plain.convolve(packed.view(np.float16), packing.filters_for(weights))
    np.testing.assert_allclose(found, plain.convolve(image, weights, side, 1, side // 2), atol=0.03)

    in_bytes = packing._replace(low=0, high=250, blank=100)
    mix[:, -1] += 2
    found = network.pack_squares(cpu, pixels, valid, mix * 50, in_bytes, np.empty(packed.shape, np.uint8))
    assert np.abs((found - 100.0) / 50 - packed.view(np.float16)).max() < 0.012


@given(st.integers(1, 12), st.integers(1, 12), st.booleans())
def test_road_levels_equal_the_reference(cpu, rows, cols, in_bytes):
    rng = np.random.default_rng([rows, cols])
    stored, valid = rng.integers(0, 256, (rows, cols, 5), np.uint8), rng.random((4 * rows, 4 * cols)) < 0.9
    found = network.road_levels(cpu, stored if in_bytes else halves(stored), valid.astype(np.uint8), 0.06, 120)
    assert np.abs(found - 255 * valid * plain.road_probability((stored - 120.0) * 0.06)).max() < 0.9


def test_half_floats_round_as_numpys_do(cpu):
    every = np.arange(0x7C00, dtype=np.uint16).view(np.float16).astype(np.float32)
    values = np.concatenate([every, (every[1:] + every[:-1]) / 2, every * np.float32(1.0003)]).clip(0, every[-1])
    values = np.concatenate([values, -values])[None, None]
    packing = network.Packing(1, 0)
    out = np.empty(packing.shape_for(*values.shape[1:]), np.uint16)
    network.pack_squares(cpu, values, np.ones(values.shape[1:], np.uint8), np.array([[1, 0]] * 3), packing, out)
    assert np.array_equal(out[0, :, 0].view(np.float16), values[0, 0].astype(np.float16))
