"""From what a user names (a file, a folder, a zip, several files or a STAC item) to one raster that GDAL opens."""

import os
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from itertools import islice

from gpu_roads.errors import InputError
from gpu_roads.scene.bands import sentinel2
from gpu_roads.scene.bands.names import POLARISATIONS, RGB, role_named, roles_by_number
from gpu_roads.scene.bands.probe import Probe
from gpu_roads.scene.bands.roles import alpha_is_imagery, find_roles
from gpu_roads.scene.sources import mosaic
from gpu_roads.scene.sources.grouping import Group, Sheets, Tiles, band_in_name, is_pair, sort_files
from gpu_roads.scene.sources.rasters import files_in, open_dataset, reading
from gpu_roads.scene.sources.stac import Item, read_items
from gpu_roads.scene.sources.stac_assets import Asset, AssetBand
from gpu_roads.scene.sources.stack import Band, place_on, stacked
from gpu_roads.support.location import Location

# One scene: a name, the files of a group, or an item.
Source = str | os.PathLike[str] | Group | Item
# Beside red, green, blue and near infrared, a band is used only if its pixels are at most this many times as large.
_COARSEST_EXTRA = 2.01


@dataclass(frozen=True)
class Delivery:
    """`path` is a file's, or the text of a VRT. Where `roles` is None, the raster's own metadata gives them."""

    name: str
    path: str
    files: tuple[str, ...] = ()
    band_sources: tuple[str, ...] = ()  # where each band of a VRT comes from
    roles: dict[str, int] | None = None
    sharpening_band: int | None = None
    guesses: tuple[str, ...] = ()
    fault: str | None = None  # why it cannot be used, unless the user names the bands
    layout: mosaic.Layout | None = None
    placing: str | None = None  # how it got its place, if it had none


def location_of(source: Source) -> Location:
    """What stands for a scene, even for one of several files."""
    if isinstance(source, Item):
        return Location.of(source.assets[0].href if len(source.assets) == 1 else f"{source.file}#{source.id}")
    if isinstance(source, Tiles):
        return Location.of(source.files[0].rsplit("/", 3)[0])
    if isinstance(source, Sheets):
        return Location.of(os.path.commonpath(source.files))
    if isinstance(source, Group):
        is_single = len(source.files) == 1
        return Location.of(
            source.files[0] if is_single else os.path.join(os.path.commonpath(source.files), source.stem)
        )
    return Location.of(source)


def files_of(source: Source) -> list[str]:
    """Its files, as far as they are known without opening it."""
    if isinstance(source, Item):
        return [source.file, *(asset.href for asset in source.assets)]
    return list(source.files) if isinstance(source, Group) else [os.fspath(source)]


def name_of(source: Source) -> str:
    """What messages and records call a scene."""
    return location_of(source).name


def together(sources: Sequence[str | os.PathLike[str]], *, sharpen: bool) -> list[Source]:
    """Join those of several named files that are one scene: its bands, or a panchromatic file and its partner."""
    names = [Location.of(source).text for source in sources]
    if len(names) == 2 and is_pair(*names):
        return [Group("pair", tuple(names))] if sharpen else list(sources)
    found = sort_files(names) if len(names) > 1 and all(map(os.path.isfile, names)) else None
    if found is None or all(len(group.files) == 1 for group in found.scenes):
        return list(sources)
    in_order = sorted(found.scenes, key=lambda group: min(map(names.index, group.files)))
    return list(in_order)


def as_mosaic(sources: Sequence[Source]) -> Source:
    """All the scenes of some files, folders and zips as one."""
    named = [os.path.abspath(file) for source in sources for file in files_of(source)]
    if absent := [file for file in named if not os.path.exists(file) and "/vsizip/" not in file]:
        raise InputError(
            f"{Location.of(absent[0]).shown}: is no local file or folder, which --mosaic needs; check the path"
        )
    scenes = sort_files(file for one in named for file in files_in(one) or [one]).scenes
    if len(scenes) < 2:
        return _the_only(name_of(sources[0]), scenes, [])
    files = tuple(file for group in scenes for file in group.files)
    return Sheets(os.path.basename(os.path.commonpath(files)), files)


def resolve(source: Source, name: str | None = None) -> Delivery:
    name = name or name_of(source)
    if isinstance(source, Item):
        if source.fault is not None:
            raise InputError(source.fault)
        return _of_assets(name, source.assets, source.evidence, (source.file,))
    if isinstance(source, Tiles):
        layout, placing = mosaic.of_tiles(location_of(source).path, source.files)
        return Delivery(name, layout.vrt(), source.files, layout=layout, placing=placing)
    if isinstance(source, Sheets):
        sheets = [resolve(group) for group in sort_files(source.files).scenes]
        layout = mosaic.of_sheets([one.path for one in sheets], [one.name for one in sheets])
        return replace(sheets[0], name=name, path=layout.vrt(), files=source.files, layout=layout)
    if isinstance(source, Group):
        assets = [Asset(file, (AssetBand(band_in_name(file)),), sentinel2.offset_tags(file)) for file in source.files]
        return _of_assets(name, assets, " ".join(source.files))
    location = Location.of(source)
    location.require_regular()
    path, file = location.text, location.file or ""
    if file.lower().endswith(".json") and (path == file or path.startswith(f"{file}#")):
        wanted = path[len(file) + 1 :]
        found = (item for item in read_items(file) if wanted in ("", item.id))
        items = list(islice(found, 1) if wanted else found)
        return resolve(_the_only(name, items, [f"{item.file}#{item.id}" for item in items]), name)
    if (files := files_in(path)) is not None:
        scenes = sort_files(files).scenes
        if len(scenes) == 2 and is_pair(*(group.files[0] for group in scenes)):
            scenes = [Group("pair", tuple(group.files[0] for group in scenes))]
        return resolve(_the_only(name, scenes, [group.files[0].removeprefix("/vsizip/") for group in scenes]), name)
    return Delivery(name, path)


def _the_only(name: str, scenes: Sequence[Source], names: Sequence[str]) -> Source:
    if len(scenes) != 1:
        way_out = (
            f"name one, such as {names[0]}, pass --mosaic if they adjoin, or use `gpu-roads batch`"
            if scenes
            else "give a raster"
        )
        raise InputError(f"{name}: is a folder or archive that holds {len(scenes)} scenes; {way_out}")
    return scenes[0]


def _pixel_count(asset: Asset) -> int:
    with reading(asset.href), open_dataset(asset.href) as dataset:
        return int(dataset.width * dataset.height)


def _of_assets(name: str, assets: Sequence[Asset], evidence: str, more_files: tuple[str, ...] = ()) -> Delivery:
    assets = [max(asset, *asset.rivals, key=_pixel_count) if asset.rivals else asset for asset in assets]
    files, first = (*(Location.of(asset.href).text for asset in assets), *more_files), assets[0].bands[0]
    is_untold = first == AssetBand(first.name) and first.name not in POLARISATIONS and not assets[0].tags
    if len(assets) == len(assets[0].bands) == 1 and is_untold:
        return Delivery(name, files[0], files)
    with ExitStack() as stack:
        opened = []
        for asset, path in zip(assets, files, strict=False):
            with reading(path):
                dataset = stack.enter_context(open_dataset(path))
            told = asset.bands
            if len(told) != dataset.count:  # only what holds for all of them can be trusted
                is_alike = len({band[1:] for band in told}) == 1
                told = (told[0]._replace(name=None) if is_alike else AssetBand(),) * dataset.count
            opened.append([Band(dataset, path, number, *own, asset.tags or {}) for number, own in enumerate(told, 1)])
        opened.sort(key=len)
        with reading(name):
            if len(opened) == 2 and len(opened[0]) == 1 and len(opened[1]) >= 3:
                delivery, bands = _sharpened(name, opened[0][0], opened[1])
            else:
                delivery, bands = _of_bands(name, [band for own in opened for band in own], evidence)
    sources = tuple(f"{Location.of(band.path).name}{f' band {band.number}' * (band.number > 1)}" for band in bands)
    return replace(delivery, files=files, band_sources=sources)


def _sharpened(name: str, pan: Band, colours: list[Band]) -> tuple[Delivery, list[Band]]:
    dataset = colours[0].dataset
    roles, guess = {role: band.number for band in colours if (role := role_named(band.description))}, None
    if not set(RGB) <= set(roles):
        roles, guess = find_roles(dataset, alpha_is_nir=alpha_is_imagery(dataset, Probe(dataset)))
    told = f"{Location.of(colours[0].path).base_name} is sharpened by {Location.of(pan.path).base_name}"
    bands, guesses = [*colours, pan], tuple(filter(None, (told, guess)))
    return Delivery(name, stacked(name, bands, pan.dataset), (), (), roles, len(bands), guesses), bands


def _pixel_size(band: Band, reference: Band) -> float:
    """In the pixels of `reference`. A band that lies elsewhere is refused when it is stacked."""
    place = place_on(band.dataset, reference.dataset)
    return place[2] / band.dataset.width if place else 1.0


def _of_bands(name: str, bands: list[Band], evidence: str) -> tuple[Delivery, list[Band]]:
    """A scene of single bands. Of a band that comes at several resolutions, the finest is taken."""
    first = bands[0]
    finest_first = sorted(bands, key=lambda band: _pixel_size(band, first))
    unique = {(band.description or str(id(band))).lower(): band for band in reversed(finest_first)}
    bands = [band for band in bands if any(band is kept for kept in unique.values())]
    names = [band.description for band in bands]
    if all((own or "").lower() in POLARISATIONS for own in names) or len({band.path for band in bands}) == 1:
        return Delivery(name, stacked(name, bands, finest_first[0].dataset, {"source": evidence})), bands

    roles, guesses = {role: n for n, own in enumerate(names, 1) if (role := role_named(own))}, []
    if not set(RGB) <= set(roles) and (numbered := roles_by_number(names, evidence)):
        roles, guesses = numbered[0] | roles, [numbered[1]]
    elif not roles and len(bands) >= 3:
        order = RGB if len(bands) == 3 else ("blue", "green", "red", "nir")
        roles = {role: n for n, role in enumerate(order, 1)}
        guesses = [f"its bands are taken in the order {', '.join(order)} (--bands overrides that)"]
    listed = ", ".join(f"{n} is {own}" for n, own in enumerate(names, 1))
    if lacking := [role for role in RGB if role not in roles]:
        fault = f"{name}: lacks the band for {lacking[0]}; add its file, or give roles with --bands ({listed})"
        return Delivery(name, stacked(name, bands, finest_first[0].dataset), fault=fault), bands

    reference = min((bands[roles[role] - 1] for role in RGB), key=lambda band: _pixel_size(band, first))
    sizes = {role: _pixel_size(bands[number - 1], reference) for role, number in roles.items()}
    pan = roles.pop("pan", None)
    roles = {role: n for role, n in roles.items() if role in (*RGB, "nir") or sizes[role] <= _COARSEST_EXTRA}
    if pan is not None and sizes["pan"] < 1:
        reference = bands[pan - 1]
        guesses.append(f"its colours are sharpened by {names[pan - 1]}")
    else:
        pan = None
    return Delivery(name, stacked(name, bands, reference.dataset), (), (), roles, pan, tuple(guesses)), bands
