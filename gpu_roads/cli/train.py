from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

from gpu_roads import api
from gpu_roads.cli import options as o
from gpu_roads.cli.console import print_json, reporting
from gpu_roads.errors import InputError


def train(
    data: Annotated[
        list[str],
        Argument(
            metavar="IMAGES ROADS...",
            help="Images and their labels, as files or folders; a pair a set. One folder may hold both.",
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
        list[Path] | None, Option(metavar="FILE.onnx", help="Distil this model too; several take turns.")
    ] = None,
    resolution_m: Annotated[
        float | None, Option(metavar="METRES", help="The model's pixel size; by default 1, or that of --model.")
    ] = None,
    steps: Annotated[
        int | None,
        Option(metavar="N", help="Batches to learn from; 2000 without --minutes."),
    ] = None,
    minutes: Annotated[float | None, Option(metavar="M", help="Take only as many steps as fit in this time.")] = None,
    batch_size: Annotated[int, Option(metavar="N", help="Crops of 192 pixels in a batch.")] = 12,
    rate: Annotated[float | None, Option(metavar="RATE", help="By default 0.01, or 0.002 to fine-tune.")] = None,
    share: Annotated[list[float] | None, Option(metavar="WEIGHT", help="Of the crops; one for each set.")] = None,
    seed: Annotated[int, Option(metavar="N", help="The same seed and workers give the same model.")] = 0,
    road: o.Road = None,
    classes: o.Classes = None,
    optional: o.Optional = None,
    aoi: Annotated[str | None, Option(metavar="FILE|BOX", help="Learn only within this area.")] = None,
    mask: o.Mask = None,
    mask_values: o.MaskValues = None,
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
    arguments = dict(locals())
    from gpu_roads.config import TrainOptions

    data = data * 2 if len(data) == 1 and Path(data[0]).is_dir() else data
    if len(data) % 2:
        raise InputError(f"{data[-1]}: has no centrelines to go with it; give IMAGES ROADS")
    options = {name: arguments[name] for name in TrainOptions.model_fields}
    with reporting(quiet, "steps") as progress:
        summary = api.train(data[::2], data[1::2], output=output, overwrite=overwrite, progress=progress, **options)
    if json:
        print_json(summary.to_dict())
    elif not quiet:
        scenes = f"{summary.validation_scenes} {'held-out' if summary.held_out else 'training'} scenes"
        print(
            f"{output}: validation quality {summary.quality:.3f}, APLS {summary.apls:.3f} on {scenes}; "
            f"use it with --set model={output}"
        )
