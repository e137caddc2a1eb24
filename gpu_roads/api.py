"""The public functions. Each loads what it needs when it is called."""

import os
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, overload

from gpu_roads.errors import InputError

if TYPE_CHECKING:
    from gpu_roads.archive.batch import BatchSummary
    from gpu_roads.evaluation.scores import Evaluation
    from gpu_roads.maps.changes import Changes
    from gpu_roads.output.road_network import RoadNetwork
    from gpu_roads.output.updates.updated_map import UpdatedMap
    from gpu_roads.workflows.extract import ExtractSummary
    from gpu_roads.workflows.info import SceneInfo
    from gpu_roads.workflows.train import TrainSummary

File = str | os.PathLike[str]
# A file, a GeoDataFrame or shapely geometries. A map may be a RoadNetwork too, and an area (west, south, east, north).
Map = Any
Area = Any
Config = File | Mapping[str, Any] | None


def _listed(files: Any) -> list[Any]:
    return [files] if isinstance(files, str | os.PathLike) else list(files)


@overload
def extract(scene: Any, *, output: None = None, **options: Any) -> "RoadNetwork": ...
@overload
def extract(scene: Any, *, output: File, **options: Any) -> "ExtractSummary": ...
def extract(
    scene: Any,
    *,
    output: File | None = None,
    config: Config = None,
    set: Mapping[str, Any] | None = None,
    transform: Any = None,
    crs: Any = None,
    preview: File | None = None,
    work_dir: File | None = None,
    debug_dir: File | None = None,
    profile: bool = False,
    overwrite: bool = False,
    progress: Callable[[int, int], None] | None = None,
    **options: Any,
) -> "RoadNetwork | ExtractSummary":
    """Find the roads of a scene.

    `scene` is a path, a URL, a list of them to fuse, an xarray DataArray, or an array (bands, rows, columns).
    An array comes with `transform` and `crs`, or with `gsd` in metres. `options` are those of
    docs/configuration.md: `method`, `bands`, `device` and so on. `set` maps keys such as
    `"spectral.clusters"` to values. `progress` is called with the tiles done and their total.

    It returns the network. With `output`, it streams the network to that file instead, in memory that does not grow
    with the scene, and returns a summary, to which `profile` adds the seconds of each stage. A large scene's finished
    blocks are kept beside `output` or in `work_dir`, and an interrupted call goes on from them.

    >>> import numpy as np
    >>> image = np.full((200, 300), 60, np.uint8)
    >>> extract(image, gsd=1, method="ridge")
    <RoadNetwork: 0 roads, 0.00 km, 0 junctions>
    >>> image[96:104] = 180
    >>> extract(image, gsd=1, method="ridge")
    <RoadNetwork: 1 roads, 0.30 km, 0 junctions>
    >>> extract(image, gsd=1, method="ridge", output="street.gpkg").roads
    1
    """
    began = time.perf_counter()
    from gpu_roads.engine.settings import Settings
    from gpu_roads.workflows import extract as workflow

    if profile and output is None:
        raise InputError("profile: comes with the summary of a file; give `output` too")
    return workflow.extract(
        scene, Settings.of(config, set, options), transform=transform, crs=crs, output=output, preview=preview,
        work_dir=work_dir, debug_dir=debug_dir, profile=profile, overwrite=overwrite, progress=progress, began=began,
    )  # fmt: skip


@overload
def vectorize(raster: Any, *, output: None = None, **options: Any) -> "RoadNetwork": ...
@overload
def vectorize(raster: Any, *, output: File, **options: Any) -> "ExtractSummary": ...
def vectorize(raster: Any, **options: Any) -> "RoadNetwork | ExtractSummary":
    """Turn a road mask or probability raster into a network.

    `raster` is a file or an array (rows, columns). The options are those of `extract`, but for `method`, and `road`
    names the road's class or colour.

    >>> import numpy as np
    >>> mask = np.zeros((100, 100), bool)
    >>> mask[46:54] = mask[:, 46:54] = True
    >>> vectorize(mask, gsd=1)
    <RoadNetwork: 4 roads, 0.20 km, 1 junctions>
    """
    return extract(raster, **options, method="vectorize")


def batch(
    inputs: File | Sequence[File],
    output: File,
    *,
    config: Config = None,
    set: Mapping[str, Any] | None = None,
    shard: str | None = None,
    dry_run: bool = False,
    merge: File | None = None,
    preview: File | None = None,
    debug_dir: File | None = None,
    overwrite: bool = False,
    progress: Callable[[int, int], None] | None = None,
    **options: Any,
) -> "BatchSummary":
    """Write `output/NAME.gpkg` for each scene of folders, globs, list files and STAC catalogues.

    A second call does only what is missing or changed. A bad scene raises nothing: see the
    summary's `failed`. `preview` and `debug_dir` are folders.

    >>> summary = batch("archive", "networks", dry_run=True)
    >>> summary.pending
    ['a']
    """
    from gpu_roads.archive.batch import run_batch
    from gpu_roads.archive.scene_tasks import Outputs
    from gpu_roads.engine.settings import Settings

    outputs = Outputs(*(path if path is None else Path(path).absolute() for path in (output, preview, debug_dir)))  # type: ignore[arg-type]
    return run_batch(
        _listed(inputs), outputs, Settings.of(config, set, options),
        shard=shard, dry_run=dry_run, merge=merge, overwrite=overwrite, progress=progress,
    )  # fmt: skip


def evaluate(
    roads: Map,
    reference: Map,
    *,
    buffer: float = 5.0,
    aoi: Area | None = None,
    everywhere: bool = False,
    seed: int = 0,
    report: File | None = None,
    image: File | None = None,
    overwrite: bool = False,
    **options: Any,
) -> "Evaluation":
    """Score `roads` against `reference`: maps, masks, or two folders matched by name.

    `buffer` is in metres. `aoi` is an area or a scene. `report` names an HTML page, with the scene `image` beneath its
    map. For folders, `aoi` and `image` may be folders too. Only the ground that a network of ours saw is scored, unless
    `everywhere`. `options` are those of docs/maps.md: `classes`, `optional`, `crs` and so on.

    >>> scores = evaluate(vectorize("mask.tif"), "reference.geojson")
    >>> round(scores.quality, 2)
    1.0
    """
    from gpu_roads.config import MapOptions
    from gpu_roads.workflows import evaluate as workflow

    return workflow.evaluate(
        roads, reference, MapOptions.of(**options), buffer=buffer, aoi=aoi, everywhere=everywhere, seed=seed,
        report=report, image=image, overwrite=overwrite,
    )  # fmt: skip


def changes(
    roads: Map,
    old_map: Map,
    *,
    output: File | None = None,
    buffer: float = 5.0,
    moved: float = 25.0,
    max_shift: float = 30.0,
    aoi: Area | None = None,
    everywhere: bool = False,
    overwrite: bool = False,
    **options: Any,
) -> "Changes":
    """Mark stretches as new, missing, moved (by over `buffer` and up to `moved` metres) or unchanged.

    A constant shift of up to `max_shift` metres between the two is taken out first.
    Nothing is reported beyond the ground that a network of ours saw, unless `everywhere`. `output` gets the result too.
    `options` are those of docs/maps.md.

    >>> changes(vectorize("mask.tif"), "reference.geojson")
    <Changes: 0.00 km new, 0.00 km missing, 0.00 km moved, 2.40 km unchanged>
    """
    from gpu_roads.config import MapOptions
    from gpu_roads.workflows import changes as workflow

    return workflow.changes(
        roads, old_map, MapOptions.of(**options), output=output, buffer=buffer, moved=moved, max_shift=max_shift,
        aoi=aoi, everywhere=everywhere, overwrite=overwrite,
    )  # fmt: skip


def update(
    scene: File | Sequence[File],
    old_map: Map,
    *,
    output: File | None = None,
    report: File | None = None,
    save_model: File | None = None,
    config: Config = None,
    set: Mapping[str, Any] | None = None,
    work_dir: File | None = None,
    overwrite: bool = False,
    progress: Callable[[int, int], None] | None = None,
    **options: Any,
) -> "UpdatedMap":
    """Add to an old map the roads that a scene shows and it lacks, and flag those that the scene contradicts.

    `scene` may be a folder or a list too. With the extra `train` it first learns from the map, for at most `minutes`.
    The other `options` are `least_confidence`, `max_shift`, the map's `crs`, and those of `extract`. An interrupted
    call goes on from its work beside `output`, or in `work_dir`.

    >>> update("scene.tif", "reference.geojson", minutes=0)
    <UpdatedMap: 0 roads of 0.00 km added, 0 contradicted>
    """
    from gpu_roads.config import MapOptions, UpdateOptions, validate
    from gpu_roads.engine.settings import Settings
    from gpu_roads.workflows.update import run as workflow

    own = {key: options.pop(key, None) for key in UpdateOptions.model_fields}
    own["crs"] = MapOptions.of(crs=own["crs"]).crs
    checked = validate(UpdateOptions, {key: value for key, value in own.items() if value is not None}, "option")
    return workflow.update(
        _listed(scene), old_map, Settings.of(config, set, options), checked, output=output, report=report,
        save_model=save_model, work_dir=work_dir, overwrite=overwrite, progress=progress,
    )  # fmt: skip


def read(map: Map, *, aoi: Area | None = None, image: File | None = None, **options: Any) -> "RoadNetwork":
    """Read a network of ours, edited or not, or anyone's map. Its nodes, lengths and times follow from its lines.

    `aoi` keeps the roads that touch it. `image` is the scene of a map in pixels. `options` are those of docs/maps.md.

    >>> read("reference.geojson", join_crossings=True)
    <RoadNetwork: 24 roads, 2.40 km, 9 junctions>
    """
    from gpu_roads.config import MapOptions
    from gpu_roads.workflows import convert as workflow

    return workflow.convert(map, MapOptions.of(**options), output=None, aoi=aoi, image=image, overwrite=False)


def convert(
    map: Map,
    output: File,
    *,
    aoi: Area | None = None,
    image: File | None = None,
    overwrite: bool = False,
    **options: Any,
) -> "RoadNetwork":
    """Write what `read` gives to `output`, in the format that its suffix names, and return it.

    >>> convert("reference.geojson", "reference.osm.pbf", join_crossings=True).junction_count
    9
    """
    from gpu_roads.config import MapOptions
    from gpu_roads.workflows import convert as workflow

    return workflow.convert(map, MapOptions.of(**options), output=output, aoi=aoi, image=image, overwrite=overwrite)


def info(
    scene: File | Sequence[File], *, config: Config = None, set: Mapping[str, Any] | None = None, **options: Any
) -> "SceneInfo":
    """Tell what is understood of a scene, and what is guessed. The options are those of `extract`.

    >>> info("scene.tif").to_dict()["bands"]
    {'red': 1, 'green': 2, 'blue': 3}
    """
    from gpu_roads.engine.settings import Settings
    from gpu_roads.workflows.info import describe

    return describe(_listed(scene), Settings.of(config, set, options))


def train(
    images: File | Sequence[File],
    roads: Map | Sequence[Map] = None,
    *,
    output: File = "model.onnx",
    overwrite: bool = False,
    progress: Callable[[int, int], None] | None = None,
    **options: Any,
) -> "TrainSummary":
    """Train the learned detector, and write it to `output`. It needs the extra `train`.

    `images` and `roads` are files or folders, or for several sets a list of each. `roads` may be geometry too, or be
    left out where the labels lie beside their images. `options` are those of
    docs/model.md: `fine_tune`, `teacher`, `steps` and so on. `progress` is called with the steps done and their total.
    An interrupted call goes on from its checkpoint.
    """
    from gpu_roads.config import TrainOptions, validate
    from gpu_roads.engine.settings import areas_as_text

    try:
        from gpu_roads.workflows import train as workflow
    except ModuleNotFoundError as error:
        raise InputError(f"training needs the package {error.name}; install gpu-roads[train]") from None
    images = [Path(one) for one in _listed(images)]
    is_one_map = not isinstance(roads, list | tuple) or all(hasattr(one, "wkb") for one in roads)
    roads = images if roads is None else [roads] if is_one_map else roads
    if len(images) != len(roads) or not images:
        raise InputError(f"train: has {len(images)} sets of images and {len(roads)} of labels; give one of each a set")
    options["teacher"] = [os.fspath(one) for one in _listed(options.get("teacher") or ())]
    given = areas_as_text({key: value for key, value in options.items() if value is not None})
    checked = validate(TrainOptions, given, "option")
    return workflow.train(
        list(zip(images, roads, strict=True)), Path(output), checked, overwrite=overwrite, progress=progress
    )
