"""Choosing the device, and how the engine treats a GPU."""

import itertools
import os
import sys
import threading
from types import SimpleNamespace

import pytest

import gpu_roads
from gpu_roads.backend import devices, onnx
from gpu_roads.engine import tasks, workers
from tests import drawing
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
    result = command("extract", scene, *QUICK, "--json", "--profile")
    assert result.json["device"] == "cuda"
    assert "device cuda" in result.err
    assert {"kernel:radon_lines", "transfer:upload", "transfer:download"} <= set(result.json["profile"])
    assert [dtype for dtype, shape, _ in emulated_gpu.uploads if shape == (3, 120, 130)] == ["uint16"]
    assert all(stream.non_blocking for _, _, stream in emulated_gpu.uploads)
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
        sides.append(tasks.largest_tile("cuda"))
    assert sides == sorted(set(sides))
    assert sides[-1] == 4096


def test_several_gpus_get_a_worker_each(emulated_gpu, command, scene):
    emulated_gpu.count = 2
    found, wanted = (
        command("extract", scene, *QUICK, "--json", "--overwrite", "--tile-size", 64, "--device", device).json
        for device in ("cuda", "cpu")
    )
    assert any(name == "dask_cuda.LocalCUDACluster" for name, _, _ in emulated_gpu.calls)
    assert emulated_gpu.contexts_before_cluster == 0
    assert found["length_km"] == wanted["length_km"] > 0.2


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
    from gpu_roads.methods.learned.model import load_model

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


def test_a_gpus_threads_decode_ahead_of_its_three_streams(emulated_gpu, command, scene, monkeypatch):
    monkeypatch.setattr(workers, "core_count", lambda: 8)
    all_decode, read = threading.Barrier(8, timeout=60), tasks.reader.read
    tiles = itertools.count()

    def read_together(grid, box):
        if next(tiles) < 8:
            all_decode.wait()
        return read(grid, box)

    monkeypatch.setattr(tasks, "reader", SimpleNamespace(**vars(tasks.reader) | {"read": read_together}))
    mask = drawing.mask([[(0, 100), (190, 130)]], 8, (190, 190))
    assert len(gpu_roads.vectorize(mask, gsd=1, device="cuda", tile_size=64, set={"max_width_m": 12})) == 1
    assert len({stream for _, _, stream in emulated_gpu.uploads}) <= 3
