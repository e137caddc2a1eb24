import math
from typing import Annotated

from typer import Argument

from gpu_roads.cli import options as o
from gpu_roads.cli.console import print_json, print_table


def info(
    scene: Annotated[list[str], Argument(metavar="SCENE...", help="A raster, a folder, a zip, an item, or its files.")],
    config: o.Config = None,
    assignments: o.Set = None,
    sensor: o.Sensor = None,
    bands: o.Bands = None,
    gsd: o.Gsd = None,
    nodata: o.Nodata = None,
    mask: o.Mask = None,
    mask_values: o.MaskValues = None,
    json: o.Json = False,
) -> None:
    """Show what is understood of a scene, and what is guessed."""
    arguments = dict(locals())
    from gpu_roads.engine.settings import Settings
    from gpu_roads.errors import InputError
    from gpu_roads.support.crs import parse_crs

    settings = Settings.of(*o.configuration(arguments))
    opened, *others = settings.open_all(scene)
    if others:
        raise InputError(f"{opened.name} and {others[0].name}: are not one scene; ask for one at a time")
    method, reason = settings.choose_method(opened)
    problem = None
    try:
        opened.require_road_scale()
    except InputError as error:
        problem = str(error)
    crs = parse_crs(opened.georef.crs) if opened.georef.crs else None
    code = crs and crs.to_authority()
    tag = opened.nodata if opened.nodata is None or math.isfinite(opened.nodata) else str(opened.nodata)
    if json:
        print_json(
            {
                "scene": opened.name,
                "width": opened.shape[1],
                "height": opened.shape[0],
                "band_count": opened.band_count,
                "dtype": opened.dtype,
                "bands": opened.roles,
                "sensor": opened.sensor,
                "radar_scale": opened.radar_scale,
                "georeference": opened.georef.kind,
                "crs": ":".join(code) if code else opened.georef.crs,
                "gsd": opened.gsd,
                "pixel_m": opened.pixel_m,
                "extent_m": opened.extent_m,
                "nodata": tag,
                "has_mask": opened.has_mask,
                "collar_values": opened.fills,
                "method": None if problem else method,
                "guesses": opened.guesses,
                "warnings": opened.warnings,
                "files": opened.files,
                "band_sources": opened.band_sources,
                "radar_bands": opened.radar_bands,
                "sharpening_band": opened.sharpening_band,
                "scale_and_offset": opened.scaling,
                "control_point_residual": opened.georef.residual if opened.georef.gcps else None,
                "problem": problem,
            }
        )
        return
    invalid = [f"the value {opened.nodata or 0:g}"] * (tag is not None) + ["the file's mask"] * opened.has_mask
    invalid += [f"wide areas of {', '.join(f'{value:g}' for value in opened.fills)}"] * bool(opened.fills)
    print_table(
        [
            ("scene", opened.name),
            (
                "size",
                f"{opened.shape[1]} x {opened.shape[0]} pixels, "
                f"{opened.extent_m[0] / 1000:.4g} x {opened.extent_m[1] / 1000:.4g} km",
            ),
            ("pixel", "{:.4g} x {:.4g} m".format(*opened.pixel_m)),
            (
                "georeference",
                f"{opened.georef.kind}, {crs.name if crs else 'no CRS'}{' (' + ':'.join(code) + ')' if code else ''}",
            ),
            (
                "bands",
                f"{opened.band_count} of {opened.dtype}: "
                + ",".join(f"{role}={number}" for role, number in opened.roles.items()),
            ),
            *((f"band {number}", source) for number, source in enumerate(opened.band_sources, 1)),
            *(("values", f"times {scale:g}, plus {offset:g}") for scale, offset in dict.fromkeys(opened.scaling or ())),
            ("sensor", opened.sensor + (f", {opened.radar_scale}" if opened.radar_scale else "")),
            ("no data", "; ".join(invalid) or "none"),
            ("method", f"none: {problem}" if problem else method + (f", as {reason}" if reason else "")),
            *(("guessed", guess) for guess in opened.guesses or ["nothing"]),
            *(("warning", warning) for warning in opened.warnings),
        ]
    )
