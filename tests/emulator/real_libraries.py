"""Questions to the real CUDA libraries. Run as a script with them on the path; JSON in, JSON out."""

import ast
import importlib.util
import inspect
import json
import pkgutil
import re
import sys
from pathlib import Path


def compile_kernels(jobs):
    from cupy_backends.cuda.libs import nvrtc

    results = []
    for code, options, architecture in jobs:
        program = nvrtc.createProgram(code, "kernel.cu", [], [])
        try:
            # CuPy adds -ftz=true and the architecture to the options that it is given.
            nvrtc.compileProgram(program, [*options, "-ftz=true", f"-arch=sm_{architecture}", "--ptxas-options=-v"])
            results.append(
                {
                    "log": nvrtc.getProgramLog(program),
                    "ptx": nvrtc.getPTX(program).decode(),
                    "size": len(nvrtc.getCUBIN(program)),
                }
            )
        except nvrtc.NVRTCError:
            results.append({"log": nvrtc.getProgramLog(program), "ptx": "", "size": 0})
    return results


def _signature_of(arguments):
    """From `ast.arguments`, without evaluating defaults or annotations."""
    for argument in (*arguments.posonlyargs, *arguments.args, *arguments.kwonlyargs):
        argument.annotation = None
    arguments.defaults = [ast.Constant(None) for _ in arguments.defaults]
    arguments.kw_defaults = [default and ast.Constant(None) for default in arguments.kw_defaults]
    return inspect.signature(eval(f"lambda {ast.unparse(arguments)}: None"))


def _from_source(name):
    """cuCIM and dask-cuda need more of CUDA to import, so their definitions are read."""
    package, *path, member = name.split(".")
    folder = Path(importlib.util.find_spec(package).submodule_search_locations[0], *path)
    assert any(member in file.read_text() for file in folder.glob("__init__.py*")), f"{name} is not exported"
    for file in folder.glob("*.py"):
        for node in ast.parse(file.read_text()).body:
            if isinstance(node, ast.FunctionDef) and node.name == member:
                return _signature_of(node.args)
            if isinstance(node, ast.ClassDef) and node.name == member:
                arguments = next(part for part in node.body if getattr(part, "name", "") == "__init__").args
                del arguments.args[0]
                return _signature_of(arguments)
    raise LookupError(name)


def _from_cupy(name):
    member = pkgutil.resolve_name(name)
    # Compiled functions give their signature, with Cython's types, in the docstring; the last is the exact one.
    short = name.rpartition(".")[2]
    documented = re.findall(rf"^(?:\w+\.)?{short}\((.*)\)(?: ->.*)?$", member.__doc__ or "", re.MULTILINE)
    if inspect.isfunction(member) or not documented:
        return inspect.signature(member)
    plain = re.sub(r"(^|, )[\w.]+ (?=\w)", r"\1", documented[-1].replace("\\", ""))
    return _signature_of(ast.parse(f"def f({plain}): pass").body[0].args)


def check_calls(calls):
    """The calls that do not fit, with the reason."""
    from distributed import LocalCluster

    faults = []
    for name, count, keywords in calls:
        try:
            signature = _from_cupy(name) if name.startswith("cupy") else _from_source(name)
            bound = signature.bind(*[None] * count, **dict.fromkeys(keywords))
            if name == "dask_cuda.LocalCUDACluster":  # it hands the rest to LocalCluster
                assert set(bound.arguments.get("kwargs", ())) <= set(inspect.signature(LocalCluster).parameters)
        except Exception as error:
            faults.append(f"{name}: {error!r}")
    return faults


def cuda_problem(_):
    from gpu_roads.backend.devices import cuda_problem

    return cuda_problem()


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](json.load(sys.stdin))))
