"""Choosing the device, and how the engine treats a GPU."""

import os
import shutil
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import pytest
import rasterio
from distributed import Client, LocalCluster

import gpu_roads
from gpu_roads.backend import devices, onnx
from gpu_roads.engine import tasks
from gpu_roads.engine.execution import node
from gpu_roads.methods.tracing.centrelines import CentrelineMethod
from tests import drawing
from tests.emulator import libraries
from tests.emulator.grid import KernelFault
from tests.models import write_model

QUICK = (
    "--method",
    "spectral",
    "--set",
    "road_clusters=1",
    "--set",
    "clusters=2",
    "--set",
    "angles=20",
    "--set",
    "resolution_m=2",
)


@pytest.fixture
def scene(tmp_path):
    return drawing.save(tmp_path / "scene.tif", drawing.photo([[(0, 100), (260, 130)]], 9, (240, 260)).astype("uint16"))


def test_a_missing_package_is_named_and_auto_says_what_it_took(command, scene, monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    assert command("extract", scene, "--device", "cuda", *QUICK).refused("CuPy is not installed", "cuda12")
    assert "device cpu, as the package CuPy" in command("extract", scene, *QUICK).err
    assert command("doctor", "--json").json["checks"]["cpu"]["radon"] == "ok"


@pytest.mark.parametrize(
    ("state", "words"),
    [({"driver": 0}, "no NVIDIA driver"), ({"driver": 11000}, "update the driver"), ({"count": 0}, "no CUDA device")],
)
def test_a_missing_driver_or_device_is_named(emulated_gpu, command, scene, tmp_path, state, words):
    vars(emulated_gpu).update(state)
    assert command("extract", scene, "--device", "cuda", *QUICK).refused(words)
    assert not (tmp_path / "roads.gpkg").exists()


def test_a_tile_goes_up_once_in_its_own_type_and_only_lines_come_back(emulated_gpu, command, scene):
    with rasterio.open(scene) as dataset:  # at the method's own resolution
        image, transform = dataset.read(out_shape=(120, 130)), dataset.transform @ rasterio.Affine.scale(2)
    result = command("extract", drawing.save(scene, image, transform=transform), *QUICK, "--json", "--profile")
    assert result.json["device"] == "cuda"
    assert "device cuda" in result.err
    assert {"kernel:radon_lines", "transfer:upload", "transfer:download"} <= set(result.json["profile"])
    tiles = [one for one in emulated_gpu.uploads if one.shape == (3, 120, 130)]
    assert [(one.dtype, one.is_pinned) for one in tiles] == [("uint16", True)]
    assert all(one.stream.non_blocking for one in emulated_gpu.uploads)
    assert max(emulated_gpu.downloads) < 1000
    assert [emulated_gpu.launches.count(name) for name in ("assign_clusters", "angular_texture", "radon_lines")] == [
        1,
        1,
        1,
    ]


def test_a_tile_that_runs_out_of_memory_is_done_in_parts(emulated_gpu):
    mask = drawing.mask([[(0, 100), (400, 130)], [(200, 0), (190, 300)]], 8, (300, 400))
    wanted = gpu_roads.vectorize(mask, gsd=1, device="cpu", set={"max_width_m": 16, "bridge_m": 0})
    emulated_gpu.largest_array = 100_000
    found = gpu_roads.vectorize(mask, gsd=1, device="cuda", set={"max_width_m": 16, "bridge_m": 0})
    assert emulated_gpu.launches.count("trace_edges") == 4
    assert found.xy.tolist() == wanted.xy.tolist()
    emulated_gpu.largest_array = 100
    with pytest.raises(gpu_roads.RunError, match="does not fit in memory"):
        gpu_roads.vectorize(mask, gsd=1, device="cuda")


def test_the_tile_size_follows_the_free_memory(emulated_gpu):
    sides = []
    for emulated_gpu.free_bytes in (1 << 28, 1 << 31, 1 << 33, 1 << 37):
        sides.append(tasks.largest_tile("cuda", 8))
    assert sides == sorted(set(sides))
    assert sides[-1] == 4096 > tasks.largest_tile("cuda", 8, 64)


@pytest.fixture
def clusters(emulated_gpu, monkeypatch):
    """Local clusters run in threads, which see the stand-ins. This lists their layouts, and the contexts before."""
    started = []

    @contextmanager
    def in_threads(layout, dashboard):
        started.append((layout, emulated_gpu.contexts))
        # TCP, so that tasks are still pickled.
        options = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
        with LocalCluster(n_workers=2, threads_per_worker=2, **options) as cluster, Client(cluster) as client:
            yield client

    monkeypatch.setattr(node, "_local_cluster", in_threads)
    monkeypatch.setattr(node, "core_count", lambda: 16)
    return started


def test_several_gpus_get_a_worker_each(emulated_gpu, clusters, command, scene):
    emulated_gpu.count = 2
    found, wanted = (
        command("extract", scene, *QUICK, "--json", "--overwrite", "--tile-size", 64, "--device", device).json
        for device in ("cuda", "cpu")
    )
    assert clusters == [(node.Layout(2, 8, 2), 0)]
    assert found["length_km"] == wanted["length_km"] > 0.2


@pytest.mark.parametrize(
    ("mode", "stated", "layout"), [(0, None, (8, 3, 1)), (3, None, (1, 16, 1)), (0, "4", (4, 4, 1))]
)
def test_a_batch_shares_one_gpu_among_processes(
    emulated_gpu, clusters, command, scene, monkeypatch, mode, stated, layout
):
    """Mode 3 is exclusive-process mode. Neither dask-cuda nor cuCIM is there."""
    emulated_gpu.compute_mode = mode
    if stated:
        monkeypatch.setenv(node.PROCESSES_VARIABLE, stated)
    assert command("batch", scene, "-o", "out", *QUICK, "--json").json["length_km"] > 0.2
    assert (clusters, "radon_lines" in emulated_gpu.launches) == ([(layout, 0)], True)
    monkeypatch.setenv(node.PROCESSES_VARIABLE, "many")
    assert command("batch", scene, "-o", "other").refused(node.PROCESSES_VARIABLE, "many")


def test_a_batch_of_real_scenes_gives_the_cpus_networks(emulated_gpu, clusters, data, tmp_path):
    for number, path in enumerate(sorted((data / "naip/val/images").iterdir())[:3]):
        (tmp_path / "in").mkdir(exist_ok=True)
        shutil.copyfile(path, tmp_path / f"in/{number}.tif")
    options = {"set": {"int8": False, "threshold": 0.7}}
    found, wanted = (gpu_roads.batch(tmp_path / "in", tmp_path / one, device=one, **options) for one in ("cuda", "cpu"))
    assert (len(found.done), emulated_gpu.launches.count("road_levels"), wanted.length_km > 0.2) == (3, 3, True)
    assert found.length_km == pytest.approx(wanted.length_km, rel=0.02)


def test_each_worker_sees_only_its_own_gpu(monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "GPU-b, 5,7")
    with node._local_cluster(node.Layout(3, 1, 2), None) as client:
        seen = client.run(os.getenv, "CUDA_VISIBLE_DEVICES").values()
    assert sorted(seen) == ["5", "GPU-b", "GPU-b"]


def test_doctor_finds_a_gpu_that_computes_wrongly(emulated_gpu, command):
    emulated_gpu.edit_source = lambda code: (
        code.replace("__syncthreads();", "", 1) if "angular_texture" in code else code
    )
    result = command("doctor")
    assert result.status == 1
    assert "texture on cuda:0" in result.out


def test_the_clash_of_the_onnx_runtimes_is_detected(command, monkeypatch):
    monkeypatch.setattr(onnx, "installed", lambda: {"onnxruntime": "1.22", "onnxruntime-gpu": "1.22"})
    assert "overwrite each other" in command("doctor", "--json").json["warnings"][0]
    monkeypatch.setattr(onnx._runtime(), "get_available_providers", lambda: ["CPUExecutionProvider"])
    assert "onnxruntime has overwritten onnxruntime-gpu" in onnx.cuda_problem()


@pytest.mark.filterwarnings("ignore:Specified provider")
def test_onnx_runtime_may_not_fall_back_in_silence(monkeypatch):
    from gpu_roads.methods.learned.models.loading import load_model

    runtime = onnx._runtime()
    real = runtime.InferenceSession
    monkeypatch.setattr(onnx, "_missing_provider", lambda: None)
    monkeypatch.setattr(
        runtime, "InferenceSession", lambda model, options, providers: real(model, options, ["CPUExecutionProvider"])
    )
    with pytest.raises(gpu_roads.InputError, match="could not load CUDA"):
        onnx.session(load_model(None).content, 7)


def test_auto_falls_back_where_a_convolution_fails_and_json_stays_clean(command, scene, tmp_path, monkeypatch, request):
    runtime, opened = onnx._runtime(), onnx.session
    request.getfixturevalue("emulated_gpu")
    monkeypatch.setattr(onnx, "session", opened)
    real = runtime.InferenceSession

    class WithoutCudnn:
        def __init__(self):
            print("*** EP Error ***")

        def get_providers(self):
            return [onnx.CUDA_PROVIDER]

        def disable_fallback(self):
            pass

        def run(self, *_):
            raise RuntimeError("libcudnn.so.9: cannot open shared object file")

    def open_session(model, options, providers):
        return real(model, options, providers) if providers == ["CPUExecutionProvider"] else WithoutCudnn()

    monkeypatch.setattr(runtime, "InferenceSession", open_session)
    arguments = ("extract", scene, "--set", f"model={write_model(tmp_path / 'mine.onnx')}", "--json", "--overwrite")
    result = command(*arguments)
    assert (result.json["device"], "libcudnn" in result.err) == ("cpu", True)
    assert command(*arguments, "--device", "cuda").refused("a convolution fails", "pip uninstall")
    onnx._session.cache_clear()


@pytest.mark.parametrize(
    ("there", "wanted"),
    [
        (("cupy-cuda12x", "onnxruntime-gpu"), "'onnxruntime-gpu[cuda,cudnn]<1.27'"),
        (("cupy-cuda13x", "onnxruntime-gpu", "onnxruntime"), "'onnxruntime-gpu[cuda,cudnn]>=1.27'"),
        (("onnxruntime",), "onnxruntime"),
    ],
)
def test_the_remedy_for_a_damaged_runtime_leaves_one_that_fits(monkeypatch, there, wanted):
    monkeypatch.setattr(onnx, "_version", lambda name: "1" if name in there else None)
    monkeypatch.setitem(sys.modules, "onnxruntime", None)
    with pytest.raises(gpu_roads.InputError) as raised:
        onnx._runtime()
    assert str(raised.value).endswith(f"pip uninstall -y onnxruntime onnxruntime-gpu && pip install {wanted}")


def test_a_probe_runs_in_a_process_of_its_own():
    assert devices.in_own_process(os.getpid) != os.getpid()
    assert "CuPy is not installed" in devices.in_own_process(devices.cuda_problem, True)
    with pytest.raises(gpu_roads.RunError, match="status 3"):
        devices.in_own_process(os._exit, 3)


def test_no_host_work_keeps_another_tile_off_the_gpu(emulated_gpu, monkeypatch):
    """All threads are in the host's part of a tile at once, each with the model behind it and a stream of its own."""
    monkeypatch.setattr(node, "core_count", lambda: 4)
    all_trace, trace = threading.Barrier(4, timeout=120), CentrelineMethod.trace
    monkeypatch.setattr(CentrelineMethod, "trace", lambda *arguments: (all_trace.wait(), trace(*arguments))[1])
    image = drawing.photo([[(0, 8), (256, 24)]], 9, (32, 256))
    assert len(gpu_roads.extract(image, gsd=1, device="cuda", tile_size=64, set={"threshold": 0.7})) == 1
    assert len({one.stream for one in emulated_gpu.uploads if one.is_pinned}) == 4


def test_tiles_that_wait_share_a_launch_and_each_gets_its_own_answer(cuda):
    all_wait, stacks = threading.Event(), []

    def layers(backend, sources, targets):
        stacks.append(sources.shape)
        assert all_wait.wait(60)
        targets[...] = sources * 2

    def answer(number):
        with cuda.task():
            source = cuda.upload(np.full(4 if number < 4 else 5, number, np.uint16))
            cuda.run_layers(layers, source, target := cuda.xp.empty(source.shape, np.uint16))
            return cuda.download(target).tolist()

    with ThreadPoolExecutor(5) as pool:
        first = pool.submit(answer, 0)
        while not stacks and not first.done():
            time.sleep(0.001)
        others = pool.map(answer, range(1, 5))
        while len(cuda._requests) < 5 and not first.done():
            time.sleep(0.001)
        all_wait.set()
    assert [first.result(), *others] == [[0] * 4, [2] * 4, [4] * 4, [6] * 4, [8] * 5]
    assert sorted(stacks) == [(1, 4), (1, 5), (3, 4)]


def test_the_emulator_notices_a_race_between_streams(emulated_gpu, monkeypatch):
    monkeypatch.setattr(libraries.Stream, "wait_event", lambda *_: None)
    with pytest.raises(KernelFault, match="between streams"):
        gpu_roads.extract(drawing.photo([], 9, (32, 32)), gsd=1, device="cuda")
