"""The kernels under NVIDIA's compilers, and the back end's calls against the real libraries."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import gpu_roads
from gpu_roads.backend import devices, get_backend
from gpu_roads.backend.cuda import kernel_source
from gpu_roads.methods.learned.inference.programs import program_of
from gpu_roads.methods.learned.models.loading import load_model
from tests import drawing
from tests.conftest import ROOT, unavailable
from tests.emulator import grid

FILES = sorted(path.stem for path in grid.KERNELS.glob("cuda/*.cu"))
ARCHITECTURES = (75, 80, 90, 100)


@pytest.fixture(scope="module")
def libraries():
    folder = Path(sys.prefix, "cuda")
    if not (folder / "cupy").is_dir():
        unavailable("the CUDA libraries are not installed; run `make test`")
    return folder


def ask(libraries, question, value):
    paths = {
        "PYTHONPATH": str(libraries),
        "LD_LIBRARY_PATH": str(libraries / "nvidia/cu13/lib"),
        "CUDA_VISIBLE_DEVICES": "",
    }
    script = [sys.executable, "-P", ROOT / "tests/emulator/real_libraries.py", question]
    return json.loads(subprocess.check_output(script, input=json.dumps(value), env=os.environ | paths, text=True))


def test_nvrtc_compiles_every_kernel_without_spills(libraries):
    jobs = [(*kernel_source(file), architecture) for file in FILES for architecture in ARCHITECTURES]
    # Each kind of layer as a T4 and an A100 would run it, and each variant that `make gpu-check` tries on an H100.
    layers = [step.layer for step in program_of(load_model(None).content).steps]
    forms = {
        (one.usual_variant(kib << 10).defines(one.geometry), sm) for one in layers for kib, sm in ((64, 75), (163, 80))
    }
    forms |= {(variant.defines(one.geometry), 90) for one in layers for variant in one.variants(227 << 10)}
    jobs += [(*kernel_source("convolve", defines), architecture) for defines, architecture in sorted(forms)]
    for (code, options, architecture), result in zip(jobs, ask(libraries, "compile_kernels", jobs), strict=True):
        assert result["size"], result["log"]
        assert "warning" not in result["log"]
        spills = re.findall(r"(\d+) bytes spill stores, (\d+) bytes spill loads", result["log"])
        assert len(spills) >= len(grid.kernel_names(code))
        assert set(spills) == {("0", "0")}, (architecture, result["log"])
        # The emulator checks each launch against its own build's parameters, so those must be NVRTC's.
        if "#define KERNEL" in code.partition("//")[0]:
            continue
        module = grid.compile_module(code, options[-1:])
        for name in grid.kernel_names(code):
            declared = re.findall(
                r"\.param \.(\w+)", re.search(rf"\.entry {name}\((.*?)\)", result["ptx"], re.DOTALL)[1]
            )
            assert declared == [
                {"int32": "u32", "float32": "f32"}.get(kind, "u64") for kind in grid.parameters(module, name)
            ]


@pytest.mark.parametrize("file", FILES)
def test_nvcc_compiles_each_file_alone(libraries, file, tmp_path):
    nvcc = [
        libraries / "nvidia/cu13/bin/nvcc",
        "-std=c++17",
        "-Ikernels",
        "-c",
        f"kernels/cuda/{file}.cu",
        "-o",
        tmp_path / "kernel.o",
    ]
    done = subprocess.run(nvcc, cwd=ROOT, capture_output=True, text=True, check=False)
    assert (done.returncode, done.stderr) == (0, "")


def test_every_library_call_fits_the_real_signature(libraries, emulated_gpu, command, tmp_path):
    assert command("doctor").status == 0
    scene = drawing.save(tmp_path / "scene.tif", drawing.photo([[(0, 40), (90, 50)]], 9, (90, 90)))
    for kind in ("components", "medoids"):
        options = (
            "--set",
            f"localisation={kind}",
            "--set",
            "clusters=2",
            "--set",
            "angles=8",
            "--profile",
        )
        assert (
            command("extract", scene, "-o", f"{kind}.gpkg", "--method", "spectral", "--device", "cuda", *options).status
            == 0
        )
    get_backend("cuda").release_memory()
    get_backend("cuda").upload(np.ones(1))  # outside a task
    assert devices.serves_several_processes(0)

    source = "".join(path.read_text() for path in Path(gpu_roads.__file__).parent.rglob("*.py"))
    used = set(re.findall(r"\b(?:xp|cupyx?|runtime)\.(?:cuda\.)?(?:runtime\.)?(\w+)\(", source))
    used -= {"SessionOptions", "InferenceSession", "preload_dlls"}  # ONNX Runtime's
    assert used <= {name.rpartition(".")[2] for name, _, _ in emulated_gpu.calls}
    wrong = [
        ("cupy.zeros", 1, ["kind"]),
        ("cupy.ndarray.set", 4, []),
        ("cupyx.scipy.ndimage.label", 1, ["connectivity"]),
    ]
    faults = ask(libraries, "check_calls", sorted(emulated_gpu.calls) + wrong)
    assert [fault.partition(":")[0] for fault in faults] == [name for name, _, _ in wrong], faults
    names = ["cupy.cuda.runtime:cudaDevAttrComputeMode", "cupy:RawKernel.max_dynamic_shared_size_bytes"]
    assert ask(libraries, "look_up", names)[0] == "20"


def test_the_real_cupy_without_a_gpu_is_explained(libraries):
    assert re.match("no (NVIDIA driver|CUDA device)", ask(libraries, "cuda_problem", None))


def test_python_numbers_reach_kernels_as_32_bits(emulated_gpu):
    from gpu_roads.backend.cuda import _argument

    assert [type(_argument(value)) for value in (3, 0.5)] == [np.int32, np.float32]
    with pytest.raises(ValueError, match="contiguous"):
        _argument(get_backend("cuda").upload(np.ones((4, 4)))[:, 1])
