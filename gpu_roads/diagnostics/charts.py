"""A benchmark's results as a table, JSON and a plot."""

import json
from pathlib import Path
from typing import Any

from PIL import Image, ImageDraw, ImageFont

from gpu_roads.support.files import check_target, staged

_STAGES = {
    "start": "#999999",
    "open": "#cc79a7",
    "fit": "#e69f00",
    "tiles": "#0072b2",
    "write": "#d55e00",
}


def _heading(results: dict[str, Any]) -> str:
    scene, machine = results["scene"], results["machine"]
    hardware = (
        machine["gpus"][0]["name"] if results["device"] == "cuda" else f"{machine['processor']} ({machine['simd']})"
    )
    size = "{name}, {width} x {height} at {gsd:.2g} m".format(**scene)
    return f"{size}; {results['workers']} workers on {hardware}"


def _span(seconds: dict[str, float]) -> str:
    return "{median:.2f} ({min:.2f}-{max:.2f})".format(**seconds)


def table(results: dict[str, Any]) -> str:
    methods = results["methods"]
    rows = [["", *methods], ["seconds, median (range)", *(_span(one["seconds"]) for one in methods.values())]]
    for label, key, form in (
        ("Mpx/s", "mpx_per_s", ".1f"),
        ("km2/h", "km2_per_h", ",.0f"),
        ("times the read", "read_ratio", ".1f"),
        ("peak MiB", "peak_mib", ".0f"),
        ("km of road", "length_km", ".1f"),
    ):
        rows.append([label, *(format(one[key], form) for one in methods.values())])
    for count in list(next(iter(methods.values()))["workers"])[1:]:
        gains = (one["workers"]["1"]["median"] / one["workers"][count]["median"] for one in methods.values())
        rows.append([f"speed-up, {count} workers", *(f"{gain:.2f}" for gain in gains)])
    details = sorted(
        {name for one in methods.values() for name in one["profile"]} - set(_STAGES),
        key=lambda name: (name[:5] != "tiles", name),
    )
    rows += [
        [name, *(f"{one['profile'][name]:.3f}" if name in one["profile"] else "" for one in methods.values())]
        for name in (*_STAGES, *details)
    ]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip() for row in rows]
    clock = "; kernels and transfers by CUDA events" if results["device"] == "cuda" else ""
    if model := results.get("model"):
        for key, way in (("own_kernels_seconds", "our kernels"), ("onnx_runtime_seconds", "ONNX Runtime")):
            if model[key] is not None:
                lines.append(f"the model alone, on {way}: {model['megapixels'] / model[key]:.0f} Mpx/s")
    return "\n".join(
        [
            _heading(results),
            f"one-thread read: {_span(results['read_seconds'])} s",
            "",
            *lines,
            "",
            f"Stages are seconds of one further run. `network` and those with a colon are summed over workers{clock}.",
        ]
    )


def plot(results: dict[str, Any]) -> Image.Image:
    """A bar for each method's median, divided as its profile is, with the range as a whisker."""
    methods, read = results["methods"], results["read_seconds"]["median"]
    image = Image.new("RGB", (1000, 150 + 44 * len(methods)), "white")
    pen, font = ImageDraw.Draw(image), ImageFont.load_default(15)
    scale = 640 / max(read, *(one["seconds"]["max"] for one in methods.values()))
    pen.text((16, 14), _heading(results), "black", font)
    pen.text((16, 57), "read", "black", font)
    pen.rectangle((110, 52, 110 + read * scale, 80), "#444444")
    pen.text((120 + read * scale, 57), f"{read:.2f} s, one thread", "black", font)
    for row, (name, one) in enumerate(methods.items()):
        top, left, seconds = 96 + 44 * row, 110.0, one["seconds"]
        pen.text((16, top + 5), name, "black", font)
        for stage, colour in _STAGES.items():
            width = (
                scale
                * seconds["median"]
                * one["profile"].get(stage, 0)
                / sum(one["profile"].get(key, 0) for key in _STAGES)
            )
            pen.rectangle((left, top, left + width, top + 28), colour)
            left += width
        pen.line((110 + seconds["min"] * scale, top + 14, 110 + seconds["max"] * scale, top + 14), "black", 2)
        label = f"{seconds['median']:.2f} s, {one['mpx_per_s']:.1f} Mpx/s, {one['read_ratio']:.1f}x read"
        pen.text((120 + seconds["max"] * scale, top + 5), label, "black", font)
    for column, (stage, colour) in enumerate(_STAGES.items()):
        pen.rectangle((110 + 110 * column, image.height - 36, 126 + 110 * column, image.height - 20), colour)
        pen.text((132 + 110 * column, image.height - 37), stage, "black", font)
    return image


def result_files(folder: Path, *, overwrite: bool, scene: str | None) -> list[Path]:
    """Refuse, before any time is spent, a folder that cannot take the results."""
    return [
        check_target(folder / f"bench.{end}", overwrite=overwrite, inputs=[scene]) for end in ("txt", "json", "png")
    ]


def write_results(results: dict[str, Any], text: Path, data: Path, picture: Path) -> None:
    with staged(text) as file:
        file.write_text(table(results) + "\n", "utf-8")
    with staged(data) as file:
        file.write_text(json.dumps(results, indent=1), "utf-8")
    with staged(picture) as file:
        plot(results).save(file)
