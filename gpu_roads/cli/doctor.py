from typer import Exit

from gpu_roads.cli import options as o
from gpu_roads.cli.console import print_json, print_table


def doctor(json: o.Json = False) -> None:
    """Check this machine, and every kernel on each of its devices."""
    from gpu_roads.diagnostics.doctor import examine

    found = examine()
    if json:
        print_json(found)
    else:
        print_table(
            [
                *found["versions"].items(),
                ("processor", f"{found['processor']}, {found['cores']} cores, SIMD {found['simd']}"),
                *(
                    ("GPU", f"{gpu['name']}, compute {gpu['capability']}, {gpu['total_bytes'] / 2**30:.0f} GiB")
                    for gpu in found["gpus"]
                ),
                *([("GPU", f"none: {found['cuda_problem']}")] if found["cuda_problem"] else []),
                *(
                    (f"{device} {name}", verdict)
                    for device, checks in found["checks"].items()
                    for name, verdict in checks.items()
                ),
                *(("warning", text) for text in found["warnings"]),
                *(("problem", text) for text in found["problems"]),
                ("verdict", "see the problems above" if found["problems"] else "sound"),
            ]
        )
    if found["problems"]:
        raise Exit(1)
