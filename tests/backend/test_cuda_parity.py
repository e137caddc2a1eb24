"""CUDA against the CPU: on the emulated grid, and with `pytest -m gpu` on hardware."""

from dataclasses import replace

import numpy as np
import pytest
from rasterio import Affine

import gpu_roads
from gpu_roads.backend import get_backend
from gpu_roads.diagnostics.checks import CHECKS, CheckResult, Drawing, agree
from gpu_roads.ops import channels, footprint, radon, samples, skeleton, steger, texture
from gpu_roads.scene.grid import Grid
from gpu_roads.scene.opening import open_scene
from gpu_roads.scene.pixels import reader
from gpu_roads.scene.validity.exclusion import with_exclusion
from tests import drawing
from tests.conftest import METHODS
from tests.drawing import NORTH_UP
from tests.emulator.grid import KernelFault

CROSSING = [[(0, 60), (170, 75)], [(90, 0), (80, 150)]]


def assert_equal(cuda, cpu, work):
    """`work(backend, upload)` returns arrays of either side."""
    found, wanted = (
        [a if isinstance(a, np.ndarray) else one.download(a) for a in work(one, one.upload)] for one in (cuda, cpu)
    )
    assert agree(CheckResult(found, True), CheckResult(wanted, True))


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
            channels.grey_levels(backend, up(bands), up(mask), weights),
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


@pytest.mark.parametrize("kind", ["uint8", "uint16", "float32"])
@pytest.mark.parametrize(
    ("placing", "bilinear"),
    [
        ((0.3, 1.7, 0, 0.6, 1.7), False),
        ((-9, 3.3, 0.4, 41, -3.3), False),
        ((0, 0.3, 0, 0, 0.3), True),
        ((2, 1.2, -0.3, -1, 0.9), True),
    ],
)
def test_resampling_equals_the_cpus_exactly(cuda, cpu, kind, placing, bilinear):
    rng = np.random.default_rng(0)
    pixels = rng.integers(0, 256, (2, 40, 61)).astype(kind)
    flags = rng.choice(4, (8, 61), p=[0.7, 0.1, 0.1, 0.1]).astype(np.uint8).repeat(5, axis=0)
    where = samples.Placing(*placing), (13, 27), kind, bilinear
    found, wanted = (
        [one.download(part) for part in samples.resample(one, one.upload(pixels), one.upload(flags), *where)]
        for one in (cuda, cpu)
    )
    assert all(map(np.array_equal, found, wanted))


@pytest.mark.parametrize(
    ("method", "values"),
    [
        *((method, {}) for method in METHODS),
        *(("spectral", {"localisation": kind}) for kind in ("components", "medoids")),
        ("intermap", {"erode": True, "equalise": True, "levels": (120, 200), "turn_deg": 20}),
        ("footprint", {"smoothing_m": 2, "levels": (0, 255)}),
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


def without_last(text):
    return lambda code: "".join(code.rsplit(text, 1))


def replaced(old, new):
    return lambda code: code.replace(old, new)


# A check, a change to its source, and what the emulator must then say. Macros reach into the headers.
PLANTED_FAULTS = [
    *((name, without_last("__syncthreads();"), "race") for name in ("kmeans", "texture", "skeleton", "steger")),
    ("radon", without_last("__syncthreads();"), "race"),
    ("network", without_last("__syncthreads();"), "race"),
    ("network", replaced("__syncthreads();  // this chunk", "// "), "race"),
    ("network", replaced("await_copies();\n        __syncthreads();", "__syncthreads(), await_copies();"), "race"),
    ("network", replaced("pixels + place_of(dx", "pixels + lane % 16 + place_of(dx"), "bank conflict"),
    ("gaps", replaced("store_relaxed(painted + pixel, kOn)", "painted[pixel] = kOn"), "race"),
    ("kmeans", replaced("atomicAdd(own + bands, 1u)", "own[bands] += 1u"), "race"),
    ("kmeans", replaced("atomicAdd(sums + k, u64(block_sums[k]))", "sums[k] += block_sums[k]"), "race"),
    ("skeleton", replaced("atomicAdd(found, 1)", "(*found)++"), "race"),
    ("footprint", lambda code: "#define atomicMin(to, value) (*(to) = lesser(*(to), value))\n" + code, "race"),
    ("footprint", lambda code: "#define __syncwarp()\n" + code, "race"),
    ("channels", replaced("i >= count", "i > count"), "out-of-bounds"),
    ("network", replaced("x >= cols || y >= rows", "x >= cols"), "out-of-bounds"),
    ("network", replaced("halves_at(weights + at)", "halves_at(weights + at + 4)"), "misaligned"),
]


@pytest.mark.parametrize(("name", "edit", "words"), PLANTED_FAULTS)
def test_the_emulator_notices_a_planted_fault(emulated_gpu, name, edit, words):
    emulated_gpu.edit_source = edit
    with pytest.raises(KernelFault, match=words):
        CHECKS[name](Drawing(get_backend("cuda")))


def test_medoids_break_ties_alike_on_both_devices(cuda, cpu):
    from gpu_roads.methods.base import Tile
    from gpu_roads.methods.spectral.localise import k_medoids
    from gpu_roads.scene.grid import Box, Patch

    mask = np.ones((33, 33), np.uint8)  # so that many pixels lie as near to one medoid as to the next
    patch = Patch(mask[None], mask, Box(0, 0, 33, 33))
    found, wanted = (
        one.download(k_medoids(Tile.of(one, patch), one.upload(mask), 10, 20).image) for one in (cuda, cpu)
    )
    assert np.array_equal(found, wanted)
    assert (np.diff(wanted, axis=0) >= 0).all()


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
    answer = CheckResult((np.array([np.nan]),), True)
    assert not agree(answer, answer)


@pytest.mark.parametrize("gsd", [0.6, 3])
@pytest.mark.parametrize("form", ["gaps", "scaled", "sharpened", "radar"])
def test_a_scene_is_read_alike_through_either_device(cuda, cpu, tmp_path, form, gsd):
    image = np.random.default_rng(0).uniform(1, 900, (4, 30, 41)).astype(np.float32 if form == "gaps" else np.uint16)
    image[:, 5:9, 7:20] = np.nan if form == "gaps" else 0
    cloud = drawing.save(tmp_path / "cloud.tif", np.eye(9, dtype=np.uint8), transform=NORTH_UP @ Affine.scale(4 * gsd))
    path = drawing.save(tmp_path / "scene.tif", image, transform=NORTH_UP @ Affine.scale(gsd))
    radar = {"sensor": "sar", "radar_scale": "amplitude", "bands": "pan=1"}
    changes = {"scaled": {"scaling": ((0.5, 3),) * 4}, "sharpened": {"sharpening_band": 4}}.get(form, {})
    patches = []
    for backend in (cuda, cpu):
        scene = replace(open_scene(path, **radar if form == "radar" else {"bands": "red=1,green=2,blue=3"}), **changes)
        grid = Grid.near(with_exclusion(scene, str(cloud), ()), 1.0, tuple(scene.roles), upsample=True)
        with backend.task():
            patch = reader.read(grid, grid.box, backend)
        patches.append(CheckResult((patch.pixels, patch.valid), True))
    assert agree(*patches)
    assert 0.6 < patch.valid.mean() < 0.95
