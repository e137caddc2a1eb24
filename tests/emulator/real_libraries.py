"""Questions to the real CUDA libraries. Run as a script with them on the path; JSON in, JSON out."""

import ast
import inspect
import json
import pkgutil
import re
import sys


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
    faults = []
    for name, count, keywords in calls:
        try:
            _from_cupy(name).bind(*[None] * count, **dict.fromkeys(keywords))
        except Exception as error:
            faults.append(f"{name}: {error!r}")
    return faults


def look_up(names):
    return [repr(pkgutil.resolve_name(name)) for name in names]


def cuda_problem(_):
    from gpu_roads.backend.devices import cuda_problem

    return cuda_problem()


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](json.load(sys.stdin))))
