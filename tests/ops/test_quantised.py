"""The layers in bytes against plain NumPy. Their sums are exact, so the results are equal."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gpu_roads.backend import Launch
from gpu_roads.backend.cpu import SIMD
from gpu_roads.ops import quantised
from gpu_roads.ops.network import Geometry
from tests.ops.test_network import LAYERS
from tests.reference import network as plain

pytestmark = pytest.mark.skipif(SIMD == "portable", reason="without AVX2, ONNX Runtime runs the quantised model")


def layer_of(form, whole, gain, offset=0.0, skip_gain=0.0):
    gains, offsets = (np.broadcast_to(one, len(whole)).astype(np.float32) for one in (gain, offset))
    return quantised.ByteLayer(Geometry(*form), quantised.laid_out(whole, form[1]), gains, offsets, skip_gain)


def check(cpu, features, whole, layer, skip=None):
    out = np.empty(layer.shape_for(*features.shape[:2]), np.uint8)
    quantised.convolve_bytes(cpu, features, layer, skip, out)
    wanted = plain.convolve(features, whole, *layer.geometry[1:]).astype(np.float32) * layer.gains + layer.offsets
    if skip is not None:
        wanted += skip * np.float32(layer.skip_gain)
    assert np.array_equal(out, np.rint(wanted).clip(0, 255))
    return out


@pytest.mark.parametrize("form", LAYERS)
@given(st.tuples(st.integers(2, 27), st.integers(2, 27)), st.sampled_from([16, 48, 80]), st.booleans())
def test_a_layer_equals_the_reference(cpu, form, shape, inputs, with_skip):
    rng = np.random.default_rng(shape)
    whole, _ = quantised.in_steps(rng.normal(0, 1, (32, inputs, form[0], form[0])))
    layer = layer_of(form, whole, rng.uniform(1e-4, 1e-3, 32), rng.uniform(50, 150, 32), 0.4)
    skip = rng.integers(0, 256, layer.shape_for(*shape), np.uint8) if with_skip else None
    check(cpu, rng.integers(0, 256, (*shape, inputs), np.uint8), whole, layer, skip)


@pytest.mark.parametrize("form", LAYERS)
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("pattern", ["even", "chequered"])
def test_the_largest_sums_do_not_overflow(cpu, form, sign, pattern):
    kernel, dilation = form[0], form[2]
    lit = np.ones((12, 12)) if pattern == "even" else 1 - (np.indices((12, 12)) // dilation).sum(axis=0) % 2
    signs = (2 * lit - 1)[::dilation, ::dilation][:kernel, :kernel]
    whole, _ = quantised.in_steps(sign * np.broadcast_to(signs, (16, 256, *signs.shape)))
    features = np.repeat(255 * lit.astype(np.uint8)[..., None], 256, axis=2)
    out = check(cpu, features, whole, layer_of(form, whole, 0.45 / np.abs(whole[0]).sum(), 128))
    assert np.abs(out - 128.0).max() > 50


def test_a_wrong_array_is_refused(cpu, monkeypatch):
    whole, calls, run = np.ones((16, 16, 3, 3)), [], cpu.run
    monkeypatch.setattr(cpu, "run", lambda _, *arguments: calls.append(arguments))
    maps = np.zeros((3, 5, 5, 16), np.uint8)
    quantised.convolve_bytes(cpu, maps[0], layer_of(LAYERS[0], whole, 1), maps[1], maps[2])
    for index, array in enumerate(arguments := calls[0]):
        if isinstance(array, np.ndarray):
            with pytest.raises(ValueError, match="elements"):
                run(Launch("", "convolve_bytes", ()), *arguments[:index], array[1:], *arguments[index + 1 :])
