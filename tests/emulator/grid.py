"""Compiling CUDA source for the emulated grid, and launching its kernels."""

import ctypes
import hashlib
import itertools
import os
import re
import subprocess
import tempfile
import threading
from functools import cache
from pathlib import Path

import numpy as np

HERE = Path(__file__).parent
KERNELS = HERE.parents[1] / "kernels"
# What every GPU from compute capability 7.5 on allows without opting in.
MAX_THREADS, MAX_SHARED_BYTES, MAX_GRID = 1024, 48 << 10, (2**31 - 1, 65535, 65535)
_CHECKED = (
    "-fsanitize=kernel-address --param=asan-instrumentation-with-call-threshold=0 "
    "--param=asan-stack=0 --param=asan-globals=0"
)
_lock, _seeds = threading.Lock(), itertools.count()


class KernelFault(AssertionError):
    pass


def kernel_names(code):
    return re.findall(r'extern "C" __global__ void (\w+)', code)


@cache
def compile_module(code, includes):
    sources = [*sorted(KERNELS.rglob("*.cuh")), HERE / "cuda.hpp", HERE / "grid.cpp", Path(__file__)]
    digest = hashlib.sha256(code.encode() + b"".join(path.read_bytes() for path in sources)).hexdigest()[:20]
    library = HERE.parents[1] / "build" / "emulator" / f"{digest}.so"
    if not library.exists():
        library.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=library.parent) as folder:
            exports = "".join(f"EXPORT({name})\n" for name in kernel_names(code))
            Path(folder, "module.cpp").write_text(f'#include "{HERE}/cuda.hpp"\n{code}\n{exports}')
            common = ["g++", "-std=c++17", "-O1", "-fPIC", "-ffp-contract=off", "-fno-strict-aliasing"]
            subprocess.run([*common, *_CHECKED.split(), *includes, "-c", "module.cpp"], cwd=folder, check=True)
            link = ["-shared", "-Wl,-Bsymbolic", "module.o", HERE / "grid.cpp", "-o", "module.so"]
            subprocess.run([*common, *link], cwd=folder, check=True)
            os.replace(Path(folder, "module.so"), library)
    module = ctypes.CDLL(str(library))
    module.launch.restype = ctypes.c_char_p
    return module


def parameters(module, name):
    text = ctypes.create_string_buffer(1024)
    module[f"{name}_parameters"](text)
    return text.value.decode().split()


def launch(module, name, grid, block, arguments, shared_bytes):
    """`arguments` are NumPy scalars and arrays; the kernel may touch only those."""
    given = [value.dtype.name + "*" * isinstance(value, np.ndarray) for value in arguments]
    wanted = parameters(module, name)
    if len(given) != len(wanted) or any(
        a != b and (b, a[-1]) != ("void*", "*") for a, b in zip(given, wanted, strict=True)
    ):
        raise KernelFault(f"{name} takes {wanted}, but got {given}")
    fits = all(type(size) is int and 1 <= size <= limit for size, limit in zip(grid, MAX_GRID, strict=False))
    if not fits or len(block) != 1 or block[0] > MAX_THREADS or block[0] % 32 or shared_bytes > MAX_SHARED_BYTES:
        raise KernelFault(f"{name}: grid {grid}, block {block} or {shared_bytes} shared bytes are beyond the device")

    words = [np.uint64(value.ctypes.data) if isinstance(value, np.ndarray) else value for value in arguments]
    slots = np.frombuffer(b"".join(word.tobytes().ljust(8, b"\0") for word in words), np.uint64).copy()
    arrays = [slots, *(value for value in arguments if isinstance(value, np.ndarray))]
    ranges = np.array([(array.ctypes.data, array.ctypes.data + array.nbytes) for array in arrays], np.uint64)
    with _lock:
        fault = module.launch(
            module[f"{name}_call"],
            slots.ctypes,
            ranges.ctypes,
            len(ranges),
            *(*grid, 1)[:2],
            block[0],
            shared_bytes,
            next(_seeds),
        )
    if fault:
        raise KernelFault(f"{name}: {fault.decode()}")
