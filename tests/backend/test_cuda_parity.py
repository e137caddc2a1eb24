"""CUDA against the CPU: on the emulated grid, and with `pytest -m gpu` on hardware."""

import numpy as np
import pytest

import gpu_roads
from gpu_roads.backend import get_backend
from gpu_roads.diagnostics.checks import CHECKS, Answer, Drawing, agree
from gpu_roads.ops import channels, footprint, radon, skeleton, steger, texture
from tests import drawing
from tests.conftest import METHODS
from tests.emulator.grid import KernelFault

CROSSING = [[(0, 60), (170, 75)], [(90, 0), (80, 150)]]


def assert_equal(cuda, cpu, work):
    """`work(backend, upload)` returns arrays of either side."""
    found, wanted = (
        [a if isinstance(a, np.ndarray) else one.download(a) for a in work(one, one.upload)] for one in (cuda, cpu)
    )
    assert agree(Answer(found, True), Answer(wanted, True))


@pytest.mark.parametrize("shape", [(70, 83), (65, 129)])
@pytest.mark.parametrize("name", CHECKS)
def test_each_kernel_equals_the_cpu(cuda, cpu, name, shape):
    answer = CHECKS[name](Drawing(cuda, shape))
    assert answer.is_right
    assert agree(answer, CHECKS[name](Drawing(cpu, shape)))


@pytest.mark.parametrize("shape", [(1, 1), (1, 67), (33, 2), (31, 33)])
def test_awkward_sizes_and_the_largest_settings(cuda, cpu, shape):
    rng = np.random.default_rng(shape)
    grey, mask = rng.integers(0, 256, shape, np.uint8), (rng.random(shape) < 0.7).astype(np.uint8)
    bands, weights = rng.random((16, *shape), np.float32), rng.normal(0, 50, (2, 17))

    def work(backend, up):
        thinned = skeleton.thin(backend, skeleton.hysteresis(backend, up(grey), 60, 230, 19), 30)
        wheel = footprint.Wheel(128, 64)
        measures, radii = footprint.spoke_wheels(
            backend, up(grey), up(mask), np.array([(0, 0), (-5, 9)]), wheel, toes=True, box_below=1e9
        )
        return [
            channels.mix_bands(backend, up(bands), up(mask), weights),
            *texture.angular_texture(backend, up(mask), texture.Windows(8, 59, 4), texture.Membership(), describe=True),
            *radon.radon_lines(backend, up(mask.astype(np.int32)), np.array([(-7, -3, 1)]), radon.Radon(96, 180, 1, 4)),
            *radon.radon_lines(backend, up(mask), np.array([(0, 0, 1), (500, 0, 1)]), radon.Radon(10, 8, 5, 2)),
            *radon.radon_lines(backend, up(mask), np.zeros((0, 3)), radon.Radon(10)),
            thinned,
            *skeleton.trace(backend, thinned, up(grey), (0, 0), (0, 0, *shape[::-1]), 1),
            *steger.line_points(backend, up(grey), up(mask), [steger.Scale(steger.MAX_WIDTH), steger.Scale(2, False)]),
            measures.view(np.float32),
            radii,
        ]

    assert_equal(cuda, cpu, work)


@pytest.mark.parametrize(
    ("method", "values"),
    [
        *((method, {}) for method in METHODS),
        *(("spectral", {"localisation": kind}) for kind in ("components", "medoids")),
    ],
)
def test_a_scene_gives_the_cpus_network(cuda, method, values):
    image = drawing.photo(CROSSING, 9, (150, 170)).astype(np.uint16) * 8
    quick = {
        "spectral": {"clusters": 2, "angles": 20, "resolution_m": 2},
        "footprint": {"seed_spacing_m": 14},
        "learned": {"int8": False},
    }.get(method, {})
    found, wanted = (
        gpu_roads.extract(image, gsd=1, method=method, set=quick | values, device=device) for device in ("cuda", "cpu")
    )
    assert wanted.length_km > 0.25
    assert drawing.shared(found, wanted, 0.5) > 0.995


def test_radar_gives_the_cpus_network(cuda):
    power = (1 - 0.85 * drawing.cover(CROSSING, 4, (150, 170))) * np.random.default_rng(0).gamma(3, size=(150, 170))
    found, wanted = (
        gpu_roads.extract(np.sqrt(power), gsd=2.5, sensor="sar", device=device) for device in ("cuda", "cpu")
    )
    assert wanted.length_km > 0.6
    assert drawing.shared(found, wanted, 0.5) > 0.995


@pytest.mark.parametrize("name", ["kmeans", "texture", "radon", "skeleton", "steger"])
def test_the_emulator_notices_a_missing_barrier(emulated_gpu, cpu, name):
    emulated_gpu.edit_source = lambda code: "".join(code.rsplit("__syncthreads();", 1))
    try:
        agreed = agree(CHECKS[name](Drawing(get_backend("cuda"))), CHECKS[name](Drawing(cpu)))
    except KernelFault:
        agreed = False
    assert not agreed


def test_the_emulator_notices_a_missing_bounds_check(emulated_gpu):
    emulated_gpu.edit_source = lambda code: code.replace("i >= count", "i > count")
    with pytest.raises(KernelFault, match="out-of-bounds"):
        CHECKS["channels"](Drawing(get_backend("cuda")))


def test_the_emulator_notices_wrong_launches(emulated_gpu, monkeypatch):
    backend = get_backend("cuda")
    run = backend.run
    for change, words in [
        (lambda launch, arguments: (launch._replace(shared_bytes=launch.shared_bytes - 4), arguments), "out-of-bounds"),
        (lambda launch, arguments: (launch._replace(shared_bytes=50_000), arguments), "beyond the device"),
        (lambda launch, arguments: (launch._replace(blocks=(1, 70_000)), arguments), "beyond the device"),
        (lambda launch, arguments: (launch, arguments[:-1]), "takes"),
        (lambda launch, arguments: (launch, [float(a) if isinstance(a, int) else a for a in arguments]), "takes"),
    ]:

        def changed(launch, *arguments, change=change):
            launch, arguments = change(launch, arguments)
            run(launch, *arguments)

        monkeypatch.setattr(backend, "run", changed)
        with pytest.raises(KernelFault, match=words):
            CHECKS["kmeans"](Drawing(backend))
    with pytest.raises(TypeError, match="Implicit conversion"):
        np.asarray(backend.upload(np.ones(3)))


def test_nan_agrees_with_nothing():
    answer = Answer((np.array([np.nan]),), True)
    assert not agree(answer, answer)
