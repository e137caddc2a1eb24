import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import map_coordinates

from gpu_roads.ops.crops import PLANES, cut_planes


@given(st.integers(0, 10_000))
def test_a_crop_is_interpolated_bilinearly_and_is_zero_beyond_the_piece(seed):
    rng = np.random.default_rng(seed)
    pixels, matrix = rng.integers(0, 256, (20, 31, PLANES), np.uint8), rng.normal((0, 0, 10), (1, 1, 9), (2, 3))
    x, y = np.tensordot(matrix, [*np.indices((13, 13))[::-1], np.ones((13, 13))], 1)
    wanted = [
        map_coordinates(plane, [y, x], float, order=1, mode="grid-constant") for plane in pixels.transpose(2, 0, 1)
    ]
    np.testing.assert_allclose(cut_planes(pixels, matrix, 13), wanted, atol=0.01)
