"""The native build itself: argument checks, the portable path, and the sanitizers."""

import os
import shutil
import subprocess
import sys

import numpy as np
import pytest

from gpu_roads.backend import Launch
from gpu_roads.backend.cpu import SIMD
from gpu_roads.diagnostics.checks import CHECKS, Drawing
from tests.conftest import ROOT, unavailable
from tests.emulator.grid import KERNELS, kernel_names

KERNEL_TESTS = [
    "tests/ops/test_spectral.py",
    "tests/ops/test_lines.py",
    "tests/ops/test_network.py",
    "tests/ops/test_quantised.py",
    "tests/ops/test_samples.py",
    "tests/ops/test_gaps.py",
    "tests/ops/test_crops.py",
    "tests/backend/test_graphs.py",
    f"{__file__}::test_every_kernel_refuses_a_wrong_array",
]


def test_every_kernel_refuses_a_wrong_array(cpu, monkeypatch):
    calls, run = {}, cpu.run
    monkeypatch.setattr(
        cpu, "run", lambda launch, *arguments: (calls.setdefault(launch.name, arguments), run(launch, *arguments))
    )
    for check in CHECKS.values():
        check(Drawing(cpu))
    assert set(calls) == {name for path in KERNELS.glob("cuda/*.cu") for name in kernel_names(path.read_text())}
    for name, arguments in calls.items():
        for index, array in enumerate(arguments):
            if isinstance(array, np.ndarray):
                strided = [np.repeat(array, 2, axis=-1)[..., ::2]] if array.size > 1 else []
                for wrong in (array.ravel()[:-1].copy(), array.astype(np.float64), *strided):
                    with pytest.raises((ValueError, TypeError)):
                        run(Launch("", name, ()), *arguments[:index], wrong, *arguments[index + 1 :])


def test_the_portable_path_equals_the_simd_path():
    script = (
        "import hashlib; from gpu_roads.backend import get_backend, cpu; from gpu_roads.diagnostics.checks import *;"
        "answers = [check(Drawing(get_backend('cpu'), (131, 277))) for check in CHECKS.values()];"
        "print(cpu.SIMD, "
        "hashlib.sha256(b''.join(a.tobytes() for answer in answers for a in answer.arrays)).hexdigest())"
    )
    best, portable = (
        subprocess.check_output(
            [sys.executable, "-c", script], env=os.environ | {"GPU_ROADS_SIMD": level}, text=True
        ).split()
        for level in ("", "portable")
    )
    assert portable == ["portable", best[1]]


@pytest.mark.parametrize("level", ["avx2", "avx512"])
def test_the_quantised_model_is_exact_on_the_lesser_instruction_sets_too(level):
    if SIMD not in {"avx2": ("avx512", "avx512-vnni"), "avx512": ("avx512-vnni",)}[level]:
        pytest.skip(f"the best set of this processor is {SIMD}")
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", "tests/ops/test_quantised.py"]
    done = subprocess.run(command, cwd=ROOT, env=os.environ | {"GPU_ROADS_SIMD": level}, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-2000:]


def test_the_kernel_tests_pass_under_the_sanitizers():
    nanobind = pytest.importorskip("nanobind")
    runtimes = [
        subprocess.check_output(["g++", f"-print-file-name={name}"], text=True).strip()
        for name in ("libasan.so", "libstdc++.so")
    ]
    path = os.path.dirname(sys.executable) + os.pathsep + os.environ["PATH"]
    if not os.path.isabs(runtimes[0]) or not (cmake := shutil.which("cmake", path=path)):
        unavailable("needs CMake and GCC's AddressSanitizer")
    build = ROOT / "build" / "sanitized"
    options = [
        f"-DPython_EXECUTABLE={sys.executable}",
        f"-Dnanobind_DIR={nanobind.cmake_dir()}",
        "-DGPU_ROADS_SANITIZE=ON",
        "-DCMAKE_CXX_COMPILER=g++",
        f"-DCMAKE_CXX_FLAGS={'' if SIMD == 'portable' else '-mavx2 -mbmi2'}",  # one copy compiles in half the time
    ]
    subprocess.run([cmake, "-S", ROOT, "-B", build, *options], check=True, capture_output=True)
    subprocess.run([cmake, "--build", build, "-j2"], check=True, capture_output=True)
    script = (
        f"import sys; sys.path.insert(0, {str(build)!r}); import _native; "
        "sys.modules['gpu_roads.backend._native'] = _native;"
        "from gpu_roads.backend import cpu; assert cpu._native is _native; import pytest; "
        "sys.exit(pytest.main(sys.argv[1:]))"
    )
    environment = os.environ | {"LD_PRELOAD": " ".join(runtimes), "ASAN_OPTIONS": "detect_leaks=0"}
    arguments = ["-q", "-x", "-s", "-p", "no:cacheprovider", *KERNEL_TESTS]
    done = subprocess.run(
        [sys.executable, "-c", script, *arguments],
        cwd=ROOT,
        env=environment,
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-4000:]
    assert b"__asan_report" in next(build.glob("_native*.so")).read_bytes()
