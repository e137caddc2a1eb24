"""The options that several commands share."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

from typer import Option

NETWORK_FORMATS = ".gpkg, .geojson, .fgb, .shp, .parquet, .pmtiles, .graphml, .osm or .osm.pbf"
Output = Annotated[Path, Option("--output", "-o", metavar="FILE", help=NETWORK_FORMATS)]
MethodName = Annotated[
    str | None, Option(metavar="NAME", help="auto (default), learned, spectral, footprint, ridge, intermap or tum")
]
Config = Annotated[str | None, Option(metavar="PRESET_OR_FILE", help="A TOML configuration.")]
Set = Annotated[list[str] | None, Option("--set", metavar="KEY=VALUE", help="Set one parameter; may be repeated.")]
Sensor = Annotated[
    str | None, Option(metavar="optical|sar", help="By default from the metadata. To fuse, one each: optical,sar.")
]
Bands = Annotated[str | None, Option(metavar="ROLES", help="Such as red=3,green=2,blue=1,nir=4.")]
Gsd = Annotated[float | None, Option(metavar="METRES", help="The pixel size, where the file has none or a wrong one.")]
Nodata = Annotated[float | None, Option(metavar="VALUE", help="The value that marks no data.")]
Aoi = Annotated[
    str | None, Option(metavar="FILE|BOX", help="Polygons, or west,south,east,north, that limit the result.")
]
Mask = Annotated[str | None, Option(metavar="FILE", help="Ground to leave out: a cloud mask, as a raster or polygons.")]
MaskValues = Annotated[str | None, Option(metavar="VALUES", help="The values of that raster to leave out, as 3,8,9.")]
Mosaic = Annotated[bool | None, Option("--mosaic", help="Run adjacent chips or map sheets as one scene.")]
Road = Annotated[
    str | None, Option(metavar="VALUE", help="The road's class, classes (2,5 or 1-40) or colour ('#6ec1e4') in a mask.")
]
Seeds = Annotated[str | None, Option(metavar="FILE", help="Points or short lines on roads, for footprint.")]
Context = Annotated[
    str | None, Option(metavar="FILE|auto", help="Urban, open and forest regions, for ridge, intermap and tum.")
]
Device = Annotated[str | None, Option(metavar="auto|cpu|cuda", help="By default a working GPU, else the CPU.")]
Workers = Annotated[int | None, Option(metavar="N", help="Cores or GPUs to use; by default all.")]
TileSize = Annotated[int | None, Option(metavar="PIXELS", help="A tile's side; memory follows it.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask cluster.")]
Dashboard = Annotated[int | None, Option(metavar="PORT", help="Serve Dask's dashboard on this local port, as 8787.")]
WorkDir = Annotated[
    Path | None, Option(metavar="DIR", help="Where a large scene's finished blocks wait; by default OUTPUT.work.")
]
Preview = Annotated[Path | None, Option(metavar="FILE.png", help="Draw the roads over the image.")]
DebugDir = Annotated[Path | None, Option(metavar="DIR", help="Write each stage as a GeoTIFF.")]
Profile = Annotated[bool, Option("--profile", help="Report the seconds of each stage and kernel.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace existing outputs.")]
Quiet = Annotated[bool, Option("--quiet", "-q", help="Print only warnings and errors.")]
Json = Annotated[bool, Option("--json", help="Print the result as one JSON object.")]
Buffer = Annotated[float, Option(metavar="METRES", help="Lines this near each other match.")]
Ground = Annotated[
    str | None, Option("--aoi", metavar="FILE|BOX", help="Compare only inside this area, or this scene's valid area.")
]
Everywhere = Annotated[bool, Option("--everywhere", help="Compare beyond the ground that a network of ours saw too.")]
Crs = Annotated[
    str | None, Option("--crs", metavar="CRS", help="That of files which have none; `metres` for plain coordinates.")
]
MapGsd = Annotated[float | None, Option("--gsd", metavar="METRES", help="The pixel size of a mask or a map in pixels.")]
Classes = Annotated[
    str | None,
    Option(metavar="LIST", help="The map's classes that count, as primary,secondary or roads,-track or all."),
]
Optional = Annotated[str | None, Option(metavar="LIST", help="Classes that count neither way, as service,track.")]
Snap = Annotated[float, Option(metavar="METRES", help="Join a map's loose ends to the roads this near.")]
JoinCrossings = Annotated[
    bool, Option("--join-crossings", help="Make junctions where a map's roads cross on one level with no vertex.")
]


def passed_on(arguments: Mapping[str, Any], but: str) -> dict[str, Any]:
    """A command's options as its function's keywords. `but` lists its arguments."""
    return {name: value for name, value in arguments.items() if name not in ("quiet", "json", *but.split())}


def configuration(arguments: Mapping[str, Any]) -> tuple[str | None, dict[str, Any], dict[str, Any]]:
    """A command's `--config`, its `--set` values, and its options that a configuration can hold too."""
    from gpu_roads.config import Options, parse_assignments

    options = {name: value for name, value in arguments.items() if name in Options.model_fields}
    return arguments.get("config"), parse_assignments(arguments.get("assignments") or ()), options
