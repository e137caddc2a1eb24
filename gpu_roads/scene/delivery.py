"""From what a user names (a file, a folder, a zip, several files or a STAC item) to one raster that GDAL opens."""

import os
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace

from gpu_roads.errors import InputError, redact
from gpu_roads.scene.band_names import POLARISATIONS, RGB, role_named, roles_by_number
from gpu_roads.scene.bands import alpha_is_imagery, find_roles
from gpu_roads.scene.grouping import Group, band_in_name, is_pair, sort_files
from gpu_roads.scene.probe import Probe
from gpu_roads.scene.source import files_in, locate, open_dataset, reading
from gpu_roads.scene.stac import Asset, Item, read_items
from gpu_roads.scene.stack import Band, place_on, stacked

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


def name_of(source: Source) -> str:
    """What messages, records and manifests call a scene."""
    if isinstance(source, Item):
        return redact(source.assets[0].href if len(source.assets) == 1 else f"{source.file}#{source.id}")
    if isinstance(source, Group):
        is_single = len(source.files) == 1
        return redact(source.files[0] if is_single else os.path.join(os.path.commonpath(source.files), source.stem))
    return redact(os.fspath(source))


def together(sources: Sequence[str | os.PathLike[str]], *, sharpen: bool) -> list[Source]:
    """Join those of several named files that are one scene: its bands, or a panchromatic file and its partner."""
    names = [locate(source) for source in sources]
    if len(names) == 2 and is_pair(*names):
        return [Group("pair", tuple(names))] if sharpen else list(sources)
    found = sort_files(names) if len(names) > 1 and all(map(os.path.isfile, names)) else None
    if found is None or all(len(group.files) == 1 for group in found.scenes):
        return list(sources)
    in_order = sorted(found.scenes, key=lambda group: min(map(names.index, group.files)))
    return list(in_order)


def resolve(source: Source, name: str | None = None) -> Delivery:
    name = name or name_of(source)
    if isinstance(source, Item):
        if source.fault is not None:
            raise InputError(source.fault)
        return _of_assets(name, source.assets, source.evidence, (source.file,))
    if isinstance(source, Group):
        return _of_assets(name, [Asset(file, (band_in_name(file),)) for file in source.files], " ".join(source.files))
    path = locate(source)
    file, mark, wanted = path.rpartition("#")
    if (mark and file.lower().endswith(".json")) or (path.lower().endswith(".json") and os.path.isfile(path)):
        file, wanted = (file, wanted) if mark and not os.path.isfile(path) else (path, "")
        items = [item for item in read_items(os.path.abspath(file)) if wanted in ("", item.id)]
        return resolve(_the_only(name, items, [f"{item.file}#{item.id}" for item in items]), name)
    if (files := files_in(path)) is not None:
        scenes = sort_files(files).scenes
        if len(scenes) == 2 and is_pair(*(group.files[0] for group in scenes)):
            scenes = [Group("pair", tuple(group.files[0] for group in scenes))]
        return resolve(_the_only(name, scenes, [group.files[0].removeprefix("/vsizip/") for group in scenes]), name)
    return Delivery(name, path)


def _the_only(name: str, scenes: Sequence[Source], names: Sequence[str]) -> Source:
    if len(scenes) != 1:
        way_out = f"name one, such as {names[0]}, or use `gpu-roads batch`" if scenes else "give a raster"
        raise InputError(f"{name}: is a folder or archive that holds {len(scenes)} scenes; {way_out}")
    return scenes[0]


def _of_assets(name: str, assets: Sequence[Asset], evidence: str, more_files: tuple[str, ...] = ()) -> Delivery:
    files = (*(locate(asset.href) for asset in assets), *more_files)
    if len(assets) == 1 and len(assets[0].bands) < 2 and assets[0].scale is None:
        return Delivery(name, files[0], files)
    with ExitStack() as stack:
        opened = []
        for asset, path in zip(assets, files, strict=False):
            with reading(path):
                dataset = stack.enter_context(open_dataset(path))
            names = asset.bands if len(asset.bands) == dataset.count else [None] * dataset.count
            coding = (asset.scale, asset.offset, asset.nodata)
            opened.append([Band(dataset, path, number, own, *coding) for number, own in enumerate(names, 1)])
        opened.sort(key=len)
        with reading(name):
            if len(opened) == 2 and len(opened[0]) == 1 and len(opened[1]) >= 3:
                delivery, bands = _sharpened(name, opened[0][0], opened[1])
            else:
                delivery, bands = _of_bands(name, [band for own in opened for band in own], evidence)
    sources = tuple(f"{redact(band.path)}{f' band {band.number}' * (band.number > 1)}" for band in bands)
    return replace(delivery, files=files, band_sources=sources)


def _sharpened(name: str, pan: Band, colours: list[Band]) -> tuple[Delivery, list[Band]]:
    dataset = colours[0].dataset
    roles, guess = {role: band.number for band in colours if (role := role_named(band.description))}, None
    if not set(RGB) <= set(roles):
        roles, guess = find_roles(dataset, alpha_is_nir=alpha_is_imagery(dataset, Probe(dataset)))
    told = f"{os.path.basename(redact(colours[0].path))} is sharpened by {os.path.basename(redact(pan.path))}"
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
