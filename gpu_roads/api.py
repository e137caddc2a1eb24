"""The public functions. Each loads what it needs when it is called."""

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from gpu_roads.archive.batch import BatchSummary
    from gpu_roads.evaluation.changes import Changes
    from gpu_roads.evaluation.scores import Evaluation
    from gpu_roads.output.road_network import RoadNetwork

File = str | os.PathLike[str]
Config = File | Mapping[str, Any] | None


def extract(
    scene: Any,
    *,
    config: Config = None,
    set: Mapping[str, Any] | None = None,
    transform: Any = None,
    crs: Any = None,
    preview: File | None = None,
    work_dir: File | None = None,
    debug_dir: File | None = None,
    overwrite: bool = False,
    progress: Callable[[int, int], None] | None = None,
    **options: Any,
) -> "RoadNetwork":
    """Find the roads of a scene.

    `scene` is a path, a URL, a list of them to fuse, an xarray DataArray, or an array (bands, rows, columns).
    An array comes with `transform` and `crs`, or with `gsd` in metres. `options` are those of
    docs/configuration.md: `method`, `bands`, `device` and so on. `set` maps keys such as
    `"spectral.clusters"` to values. `progress` is called with the tiles done and their total.
    With `work_dir`, a large scene's finished blocks are kept there, and an interrupted call goes on from them.

    >>> import numpy as np
    >>> image = np.full((200, 300), 60, np.uint8)
    >>> extract(image, gsd=1, method="ridge")
    <RoadNetwork: 0 roads, 0.00 km, 0 junctions>
    >>> image[96:104] = 180
    >>> extract(image, gsd=1, method="ridge")
    <RoadNetwork: 1 roads, 0.30 km, 0 junctions>
    """
    from gpu_roads.engine.delivery import Destination
    from gpu_roads.engine.run import run
    from gpu_roads.engine.settings import Settings
    from gpu_roads.scene.arrays import as_files

    settings = Settings.of(config, set, options)
    with as_files(scene, transform, crs) as (sources, name):
        destination = Destination(None, *(path if path is None else Path(path) for path in (preview, work_dir)))
        return run(
            sources, settings, destination, name=name, debug_dir=debug_dir, overwrite=overwrite, progress=progress
        ).network


def vectorize(raster: Any = None, /, **options: Any) -> "RoadNetwork":
    """Turn a road mask or probability raster into a network.

    `raster` is a file or an array (rows, columns). The options are those of `extract`, but for `method`, and `road`
    names the road's class or colour. `mask` is the ground to leave out or, where it stands alone, the raster.

    >>> import numpy as np
    >>> mask = np.zeros((100, 100), bool)
    >>> mask[46:54] = mask[:, 46:54] = True
    >>> vectorize(mask, gsd=1)
    <RoadNetwork: 4 roads, 0.20 km, 1 junctions>
    """
    if raster is None:
        raster = options.pop("mask", None)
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
        [inputs] if isinstance(inputs, str | os.PathLike) else list(inputs), outputs, Settings.of(config, set, options),
        shard=shard, dry_run=dry_run, merge=merge, overwrite=overwrite, progress=progress,
    )  # fmt: skip


def evaluate(
    roads: "File | RoadNetwork",
    reference: "File | RoadNetwork",
    *,
    buffer: float = 5.0,
    aoi: File | None = None,
    everywhere: bool = False,
    crs: str | None = None,
    seed: int = 0,
    road: str | None = None,
    report: File | None = None,
    image: File | None = None,
    overwrite: bool = False,
) -> "Evaluation":
    """Score `roads` against `reference`: networks, line files, masks, or two folders matched by name.

    `aoi` is a polygon file or a scene. `crs` is that of files which have none. `report` names an
    HTML page, with the scene `image` beneath its map. For folders, `aoi` and `image` may be folders too.
    `road` names the road's class or colour in a reference that is a mask. `buffer` is in metres.
    Only the ground that a network of ours saw is judged, unless `everywhere`.

    >>> scores = evaluate(vectorize("mask.tif"), "reference.geojson")
    >>> round(scores.quality, 2)
    1.0
    """
    from gpu_roads.engine.judge import judge

    return judge(
        roads,
        reference,
        buffer=buffer,
        aoi=aoi,
        everywhere=everywhere,
        crs=crs,
        seed=seed,
        road=road,
        report=report,
        image=image,
        overwrite=overwrite,
    )


def changes(
    roads: "File | RoadNetwork",
    old_map: "File | RoadNetwork",
    *,
    buffer: float = 5.0,
    moved: float = 25.0,
    max_shift: float = 30.0,
    aoi: File | None = None,
    everywhere: bool = False,
    crs: str | None = None,
) -> "Changes":
    """Mark stretches as new, missing, moved (by over `buffer` and up to `moved` metres) or unchanged.

    A constant shift of up to `max_shift` metres between the two is taken out first.
    Nothing is reported beyond the ground that a network of ours saw, unless `everywhere`.

    >>> changes(vectorize("mask.tif"), "reference.geojson")
    <Changes: 0.00 km new, 0.00 km missing, 0.00 km moved, 2.40 km unchanged>
    """
    from gpu_roads.engine.judge import require_metres
    from gpu_roads.evaluation.changes import find_changes
    from gpu_roads.evaluation.inputs import compare
    from gpu_roads.support.location import Location

    require_metres(buffer=(buffer, 0.001), moved=(moved, buffer), max_shift=(max_shift, 0))
    comparison = compare(roads, old_map, aoi=aoi, crs=crs, attributes=True, everywhere=everywhere)
    inputs = tuple(Location.of(one).text for one in (roads, old_map, aoi) if isinstance(one, str | os.PathLike))
    return find_changes(comparison, buffer=buffer, moved=moved, max_shift=max_shift, inputs=inputs)
