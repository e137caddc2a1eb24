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
# This makes GCC call a function for each load and store. The address sanitizer would skip a store after a load.
_CHECKED = "-fsanitize=thread --param=tsan-instrument-func-entry-exit=0"
BUILD = HERE.parents[1] / "build" / "emulator"
_COMPILER = ["g++", "-std=c++17", "-O1", "-fPIC", "-ffp-contract=off", "-fno-strict-aliasing"]
_lock, _seeds = threading.Lock(), itertools.count()


class KernelFault(AssertionError):
    pass


def kernel_names(code):
    return re.findall(r'extern "C" __global__ void (?:__launch_bounds__\(.*?\)\s+)?(\w+)', code)


def _digest(code=""):
    sources = [*sorted(KERNELS.rglob("*.cuh")), *sorted(HERE.glob("*pp")), Path(__file__)]
    return hashlib.sha256(code.encode() + b"".join(path.read_bytes() for path in sources)).hexdigest()[:20]


@cache
def _grid_object(name):
    """The grid's own code, which is the same for every module."""
    target = BUILD / f"{name}-{_digest()}.o"
    if not target.exists():
        temporary = target.with_suffix(f".{os.getpid()}")
        subprocess.run([*_COMPILER, "-O3", "-c", HERE / f"{name}.cpp", "-o", temporary], check=True)
        temporary.replace(target)
    return target


@cache
def compile_module(code, includes):
    library = BUILD / f"{_digest(code)}.so"
    if not library.exists():
        library.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=library.parent) as folder:
            exports = "".join(f"EXPORT({name})\n" for name in kernel_names(code))
            Path(folder, "module.cpp").write_text(f'#include "{HERE}/cuda.hpp"\n{code}\n{exports}')
            subprocess.run([*_COMPILER, *_CHECKED.split(), *includes, "-c", "module.cpp"], cwd=folder, check=True)
            link = ["-shared", "-Wl,-Bsymbolic", "module.o", *map(_grid_object, ("grid", "tensor")), "-o", "module.so"]
            subprocess.run([*_COMPILER, *link], cwd=folder, check=True)
            os.replace(Path(folder, "module.so"), library)
    module = ctypes.CDLL(str(library))
    module.launch.restype = ctypes.c_char_p
    return module


def parameters(module, name):
    return [kind.rstrip("=") for kind in _declared(module, name)]


def _declared(module, name):
    text = ctypes.create_string_buffer(1024)
    module[f"{name}_parameters"](text)
    return text.value.decode().split()


def launch(module, name, grid, block, arguments, shared_bytes, shared_limit):
    """`arguments` are NumPy scalars and arrays; the kernel may touch only those."""
    given = [value.dtype.name + "*" * isinstance(value, np.ndarray) for value in arguments]
    wanted = parameters(module, name)
    if len(given) != len(wanted) or any(
        a != b and (b, a[-1]) != ("void*", "*") for a, b in zip(given, wanted, strict=True)
    ):
        raise KernelFault(f"{name} takes {wanted}, but got {given}")
    fits = all(type(size) is int and 1 <= size <= limit for size, limit in zip(grid, MAX_GRID, strict=False))
    if not fits or len(block) != 1 or block[0] > MAX_THREADS or block[0] % 32 or shared_bytes > shared_limit:
        raise KernelFault(f"{name}: grid {grid}, block {block} or {shared_bytes} shared bytes are beyond the device")

    words = [np.uint64(value.ctypes.data) if isinstance(value, np.ndarray) else value for value in arguments]
    slots = np.frombuffer(b"".join(word.tobytes().ljust(8, b"\0") for word in words), np.uint64).copy()
    constant = [kind.endswith("=") for kind in _declared(module, name)]
    arrays = [
        (slots, True),
        *(pair for pair in zip(arguments, constant, strict=True) if isinstance(pair[0], np.ndarray)),
    ]
    ranges = np.array([(one.ctypes.data, one.ctypes.data + one.nbytes, fixed) for one, fixed in arrays], np.uint64)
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
