from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

from gpu_roads.cli import options as o
from gpu_roads.cli.console import print_json, reporting
from gpu_roads.errors import InputError

_USUAL_STEPS, _MOST_STEPS = 2000, 10**8


def train(
    data: Annotated[
        list[Path],
        Argument(
            metavar="IMAGES ROADS...",
            help="Images and their centrelines or masks, as files or folders; a pair a set.",
        ),
    ],
    output: Annotated[Path, Option("--output", "-o", metavar="FILE.onnx", help="The model to write.")] = Path(
        "model.onnx"
    ),
    fine_tune: Annotated[bool, Option("--fine-tune", help="Start from the shipped model, or from --model.")] = False,
    model: Annotated[Path | None, Option(metavar="FILE.onnx", help="Fine-tune this model.")] = None,
    blend: Annotated[
        Path | None, Option(metavar="FILE.onnx", help="First average the weights with those of this related model.")
    ] = None,
    size: Annotated[
        Literal["small", "large"] | None,
        Option(help="Small, the default, is as fast as the shipped model; large has a pretrained encoder."),
    ] = None,
    teacher: Annotated[
        list[Path] | None, Option(metavar="FILE.onnx", help="Learn from this model's answers too; several take turns.")
    ] = None,
    steps: Annotated[
        int | None,
        Option(min=1, max=_MOST_STEPS, metavar="N", help=f"Batches to learn from; {_USUAL_STEPS} without --minutes."),
    ] = None,
    minutes: Annotated[
        float | None, Option(min=0.001, max=1e6, metavar="M", help="Take only as many steps as fit in this time.")
    ] = None,
    batch_size: Annotated[int, Option(min=1, max=1024, metavar="N", help="Crops of 192 m in a batch.")] = 12,
    rate: Annotated[
        float | None, Option(min=1e-6, max=1, metavar="RATE", help="By default 0.01, or 0.002 to fine-tune.")
    ] = None,
    share: Annotated[
        list[float] | None, Option(min=1e-6, max=1e6, metavar="WEIGHT", help="Of the crops; one for each set.")
    ] = None,
    seed: Annotated[
        int, Option(min=0, max=2**32 - 1, metavar="N", help="The same seed and workers give the same model.")
    ] = 0,
    road: o.Road = None,
    bands: o.Bands = None,
    gsd: o.Gsd = None,
    nodata: o.Nodata = None,
    device: o.Device = None,
    workers: o.Workers = None,
    overwrite: o.Overwrite = False,
    quiet: o.Quiet = False,
    json: o.Json = False,
) -> None:
    """Train the learned detector; run it again to resume."""
    options = o.configuration(locals() | {"model": None, "road": None})[2]
    if len(data) % 2:
        raise InputError(f"{data[-1]}: has no centrelines to go with it; give IMAGES ROADS")
    if share and 2 * len(share) != len(data):
        raise InputError(f"--share: is given {len(share)} times for {len(data) // 2} sets; give one for each")
    try:
        from gpu_roads.training.command import train_model
    except ModuleNotFoundError as error:
        raise InputError(f"training needs the package {error.name}; install gpu-roads[train]") from None

    with reporting(quiet, "steps") as progress:
        result = train_model(
            list(zip(data[::2], data[1::2], strict=True)),
            output,
            options,
            fine_tune=fine_tune,
            start=model,
            blend=blend,
            size=size,
            road=road,
            teachers=teacher or [],
            steps=steps or (_MOST_STEPS if minutes else _USUAL_STEPS),
            minutes=minutes,
            batch_size=batch_size,
            rate=rate,
            shares=share,
            overwrite=overwrite,
            progress=progress,
        )
    if json:
        print_json(result)
    elif not quiet:
        scenes = f"{result['validation_scenes']} {'held-out' if result['held_out'] else 'training'} scenes"
        print(
            f"{output}: validation quality {result['quality']:.3f}, APLS {result['apls']:.3f} on {scenes}; "
            f"use it with --set model={output}"
        )
