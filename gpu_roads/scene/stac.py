"""The scenes of local STAC catalogues and items."""

import json
import os
from collections.abc import Iterator
from typing import Any, NamedTuple

from gpu_roads.errors import InputError
from gpu_roads.scene.band_names import POLARISATIONS, RGB, band_number, role_named, roles_by_wavelength
from gpu_roads.scene.source import is_raster
from gpu_roads.support.textfile import read_text

_NO_IMAGERY = {"thumbnail", "overview", "metadata", "cloud", "data-mask", "snow-ice", "water-mask"}


class Asset(NamedTuple):
    """A raster of an item, with the names of its bands as far as the item gives them."""

    href: str
    bands: tuple[str | None, ...] = ()
    scale: float | None = None
    offset: float | None = None
    nodata: float | None = None


class Item(NamedTuple):
    """The assets that make an item's scene, and text that may name its sensor. A broken item has a `fault`."""

    file: str
    id: str
    assets: tuple[Asset, ...] = ()
    evidence: str = ""
    fault: str | None = None


def beside(file: str, reference: str) -> str:
    """A path or URL that `file` refers to."""
    if "://" in reference or reference.startswith("/vsi"):
        return reference.removeprefix("file://")
    return os.path.normpath(os.path.join(os.path.dirname(file), os.path.expanduser(reference)))


def _band_name(band: dict[str, Any]) -> str | None:
    """From the keys of STAC 1.0 or 1.1."""
    common, micrometres = (band.get(key, band.get(f"eo:{key}")) for key in ("common_name", "center_wavelength"))
    by_wavelength = next(iter(roles_by_wavelength([1000 * micrometres if micrometres else None])), None)
    name: str | None = (
        role_named(common) or role_named(band.get("name")) or (common != "nir08" and by_wavelength) or None
    )
    return name or band.get("name") or common


def _asset(file: str, key: str, asset: Any) -> Asset:
    fields = asset.extra_fields
    bands = fields.get("eo:bands") or fields.get("bands") or [fields]
    names = tuple(map(_band_name, bands))
    coding = fields | (fields.get("raster:bands") or bands)[0]
    numbers = [coding.get(name, coding.get(f"raster:{name}")) for name in ("scale", "offset", "nodata")]
    scale, offset, nodata = (value if isinstance(value, int | float) else None for value in numbers)
    return Asset(beside(file, asset.href), names if any(names) else (key,), scale, offset, nodata)


def _is_band(name: str | None) -> bool:
    return bool(role_named(name) or band_number(name) or (name or "").lower() in POLARISATIONS)


def _chosen_assets(file: str, item: Any) -> list[Asset]:
    """The item's picture if it has one; else its assets of single bands; else its one raster of data."""
    rasters = {
        key: asset
        for key, asset in item.assets.items()
        if (is_raster(asset.href) or any(word in (asset.media_type or "") for word in ("tiff", "jp2")))
        and not _NO_IMAGERY & {key, *(asset.roles or ())}
    }
    assets = {key: _asset(file, key, asset) for key, asset in rasters.items()}
    if visual := [key for key, asset in rasters.items() if "visual" in (key, *(asset.roles or ()))]:
        return [assets[visual[0]]]
    stacks = [asset for asset in assets.values() if set(RGB) <= set(asset.bands)]
    singles = [asset for asset in assets.values() if len(asset.bands) == 1 and _is_band(asset.bands[0])]
    if stacks:
        return [stacks[0], *[asset for asset in singles if role_named(asset.bands[0]) == "pan"][:1]]
    data = [assets[key] for key, asset in rasters.items() if "data" in (asset.roles or ())] or list(assets.values())
    if not singles and len(data) != 1:
        found = f"the rasters {', '.join(rasters)}, and names no band" if rasters else "no raster among its assets"
        raise ValueError(f"it has {found}")
    return singles or data


def _item(file: str, node: dict[str, Any]) -> Item:
    import pystac

    try:
        # Only the assets matter here, so an item that lacks its place or time is none the worse.
        properties = {"datetime": "2000-01-01T00:00:00Z"}
        needed: dict[str, Any] = {
            "stac_version": "1.0.0",
            "type": "Feature",
            "geometry": None,
            "links": [],
            "properties": properties,
        }
        item = pystac.Item.from_dict(needed | {"id": node["id"], "assets": node["assets"]}, migrate=False)
        told = [
            item.id,
            node.get("collection"),
            *map((node.get("properties") or {}).get, ("platform", "constellation")),
        ]
        return Item(file, str(item.id), tuple(_chosen_assets(file, item)), " ".join(map(str, filter(None, told))))
    except (pystac.STACError, ValueError, KeyError, TypeError, AttributeError, IndexError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
        fault = f"{file}: its STAC item cannot be used ({cause}); mend the item, or give the rasters themselves"
        return Item(file, str(node.get("id", os.path.splitext(os.path.basename(file))[0])), fault=fault)


def read_items(path: str, seen: set[str] | None = None) -> Iterator[Item]:
    """The items of a STAC file: itself, its features, or all below it. A link to no file gives a broken item."""
    seen = set() if seen is None else seen
    if (real := os.path.realpath(path)) in seen:
        return
    seen.add(real)
    try:
        node = json.loads(read_text(path))
        if "stac_version" not in node and "features" not in node:
            raise ValueError("it has no stac_version")
        features = [dict(one) for one in node.get("features", [node] if node.get("type") == "Feature" else [])]
        links = [beside(path, link["href"]) for link in node.get("links", ()) if link.get("rel") in ("child", "item")]
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(f"{path}: is no STAC catalogue or item ({error}); give its catalog.json") from None
    yield from (_item(path, feature) for feature in features)
    for link in links:
        if "://" in link:
            raise InputError(
                f"{path}: links to {link}, but only local catalogues are read; download it, or list the scenes' URLs"
            )
        try:
            yield from read_items(link, seen)
        except InputError as error:
            yield Item(link, os.path.splitext(os.path.basename(link))[0], fault=str(error))
