"""Which assets of a STAC item make its scene, and what their bands are."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

from gpu_roads.scene.bands import sentinel2
from gpu_roads.scene.bands.names import POLARISATIONS, RGB, band_number, role_named, roles_by_wavelength
from gpu_roads.scene.sources.rasters import is_raster

Fields = dict[str, Any]
_NO_IMAGERY = {"thumbnail", "overview", "metadata", "cloud", "data-mask", "snow-ice", "water-mask"}
_BACKSCATTER = re.compile(r"(?:(?:gamma|sigma|beta)[-_]?(?:0|nought)?[-_])?([hv]{2})(?:[-_](?:gamma|sigma|beta)0)?")


class AssetBand(NamedTuple):
    name: str | None = None
    scale: float | None = None
    offset: float | None = None
    nodata: float | None = None


class Asset(NamedTuple):
    """A raster of an item, with its bands as far as the item describes them."""

    href: str
    bands: tuple[AssetBand, ...] = (AssetBand(),)
    tags: dict[str, str] | None = None
    pixel: float | None = None  # its size, in any unit that the item's other assets share
    rivals: tuple["Asset", ...] = ()  # the same picture at resolutions that only the files tell

    @property
    def names(self) -> list[str | None]:
        return [band.name for band in self.bands]


def _field(fields: Fields, extension: str, key: str) -> Any:
    """STAC 1.1 gives a band's keys the prefix of their extension, and 1.0 does not."""
    return fields.get(key, fields.get(f"{extension}:{key}"))


def _band_name(band: Fields) -> str | None:
    common, micrometres = (_field(band, "eo", key) for key in ("common_name", "center_wavelength"))
    by_wavelength = next(iter(roles_by_wavelength([1000 * micrometres if micrometres else None])), None)
    name: str | None = (
        role_named(common) or role_named(band.get("name")) or (common != "nir08" and by_wavelength) or None
    )
    return name or _polarisation(band.get("name")) or band.get("name") or common


def _polarisation(name: str | None) -> str | None:
    found = _BACKSCATTER.fullmatch((name or "").lower())
    return found and found[1]


def _listed_bands(fields: Fields, shared: list[Fields]) -> list[Fields]:
    """The bands of an asset or an item. An asset may give only the name, or the index, of one of its item's."""
    by_name = {band["name"]: band for band in shared if "name" in band}
    lists = [fields.get(key) or [] for key in ("raster:bands", "eo:bands", "bands")]
    bands: list[Fields] = [{} for _ in range(max(map(len, lists)))]
    for listed in lists:
        for band, own in zip(bands, listed, strict=False):
            band |= shared[own] if isinstance(own, int) else by_name.get(own.get("name"), {}) | own
    return bands


def _number(layers: list[Fields], key: str) -> float | None:
    """From the band, or else its asset, or else its item."""
    values = (_field(fields, "raster", key) for fields in layers)
    return next((value for value in values if isinstance(value, int | float)), None)


def _asset(href: str, key: str, fields: Fields, properties: Fields, *, is_alone: bool) -> Asset:
    shared = _listed_bands(properties, [])
    bands = _listed_bands(fields, shared)
    # The item's own list has the bands of all its assets together.
    if not any(map(_band_name, bands)):
        inherited = [band for band in shared if band.get("name") == key] or (shared if is_alone else [])
        if not bands or len(bands) == len(inherited):
            bands = [band | own for band, own in zip(inherited, bands or inherited, strict=True)] or [fields]
    names = [_band_name(band) for band in bands]
    if not any(names) and len(bands) == 1:
        told = list(fields.get("sar:polarizations") or ())
        is_echo = len(told) == 1 and str(told[0]).lower() in re.split("[-_]", key.lower()) and "data" in fields["roles"]
        names = [_polarisation(key) or (told[0] if is_echo else key)]
    described = tuple(
        AssetBand(name, *(_number([band, fields, properties], what) for what in ("scale", "offset", "nodata")))
        for name, band in zip(names, bands, strict=True)
    )
    pixel = _number([bands[0], fields], "spatial_resolution") or _number([fields], "gsd")
    return Asset(href, described, sentinel2.item_tags(properties) if _is_band(names[0]) else None, pixel)


def _is_band(name: str | None) -> bool:
    return bool(role_named(name) or band_number(name) or (name or "").lower() in POLARISATIONS)


def _finest(assets: list[Asset]) -> Asset:
    if all(asset.pixel for asset in assets):
        return min(assets, key=lambda asset: asset.pixel or 0)
    return assets[0]._replace(rivals=tuple(assets[1:]))


def chosen_assets(item: Any, locate: Callable[[str], str]) -> list[Asset]:
    """The finest picture of a pystac item; else its assets of single bands; else its one raster of data."""
    rasters = {
        key: {"roles": []} | asset.to_dict()
        for key, asset in item.assets.items()
        if (is_raster(asset.href) or any(word in (asset.media_type or "") for word in ("tiff", "jp2")))
        and not _NO_IMAGERY & {key, *(asset.roles or ())}
    }
    data = [key for key, fields in rasters.items() if "data" in fields["roles"]] or list(rasters)
    assets = {
        key: _asset(locate(fields["href"]), key, fields, item.properties, is_alone=data == [key])
        for key, fields in rasters.items()
    }
    if visual := [assets[key] for key, fields in rasters.items() if "visual" in (key, *fields["roles"])]:
        return [_finest(visual)]
    stacks = [asset for asset in assets.values() if set(RGB) <= set(asset.names)]
    singles = [asset for asset in assets.values() if len(asset.bands) == 1 and _is_band(asset.names[0])]
    if stacks:
        return [_finest(stacks), *[asset for asset in singles if role_named(asset.names[0]) == "pan"][:1]]
    if not singles and len(data) != 1:
        found = f"the rasters {', '.join(rasters)}, and names no band" if rasters else "no raster among its assets"
        raise ValueError(f"it has {found}")
    return singles or [assets[data[0]]]
