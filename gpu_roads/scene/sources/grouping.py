"""Which files of a folder or a zip make up which scene, and which are no scene at all."""

import os
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from itertools import takewhile
from typing import NamedTuple

from gpu_roads.errors import InputError
from gpu_roads.scene.sources.mosaic import tile_sets
from gpu_roads.scene.sources.rasters import is_raster, open_dataset, reading
from gpu_roads.scene.sources.stack import place_on
from gpu_roads.support.location import is_special
from gpu_roads.support.remote import retried

_PICTURES = (".png", ".jpg", ".jpeg")
_SIDECAR = re.compile(r"\.(aux|xml|ovr|msk|rrd|tfw|tifw|wld|jgw|pgw|j2w|prj|hdr|imd|rpb|att|eph|geo|ste|stx|gml)")
_NO_RASTER = re.compile(
    r"\.(txt|lst|list|json|geojson|csv|md|pdf|html?|xsd|xsl|toml|log|km[lz]|shp|shx|dbf|cpg|qix|fgb|parquet|osm|pbf"
    r"|graphml|onnx|npz|safe)"
)
_COMPANION = re.compile(
    r"(^|[-_.])(browse|thumb|thumbnail|preview|quick-?look|ql|udm2?|udm_clip|udm2_clip|pvi|thumb_(small|large))$"
    r"|^(msk|preview|icon)_|^logo$",
    re.IGNORECASE,
)
_BAND = re.compile(
    r"(?P<scene>.*?)(?:^|[-_.])(?P<band>(?:S[RT]_)?B\d{1,2}A?|red|green|blue|nir\d*|coastal|yellow|rededge\d?|[hv][hv])"
    r"(?:_\d\dm)?",
    re.IGNORECASE,
)
# The other layers of Sentinel-2, Landsat, HLS and radar products.
_LAYER = re.compile(
    r"[-_.](AOT|SCL|WVP|TCI|Fmask|(SR_|ST_)?QA\w*|ST_\w+|[SV][AZ]A|mask|angle|inc_map|ls_map|dem|area|rgb)(_\d\dm)?",
    re.IGNORECASE,
)
# Sentinel-1's files have the polarisation in the middle, and count on at the end.
_MEASUREMENT = re.compile(
    r"(?P<start>s1[a-d]-\w+-grd)-(?P<band>[hv][hv])(?P<end>-\d{8}t.*)-\d{3}(-cog)?", re.IGNORECASE
)
# Maxar's list of tiles, the main file of an Airbus DIMAP product, and that of a SAFE.
_MANIFEST = "manifest.safe"
_PRODUCT = re.compile(r".*\.(til|dim)|dim_.*\.xml|manifest\.safe", re.IGNORECASE)
_PIECE = re.compile(r"_R\d+C\d+(?![a-z0-9])", re.IGNORECASE)
# What marks the panchromatic and the multispectral part of a delivery. Airbus numbers the two apart.
_PART = re.compile(
    r"(?<![a-z0-9])(?:([pm])(?=\d[a-z]{2}(?![a-z]))|(pan|mul|ms|p)(?![a-z0-9]))|(?<=\d)-\d{3}$", re.IGNORECASE
)

# A panchromatic band is this many times as fine as its partner: 2 on Landsat, and 4 on most others.
_FINER = (1.4, 8.0)


class Group(NamedTuple):
    """The files of one scene, and a name for it."""

    stem: str
    files: tuple[str, ...]


class Sheets(Group):
    """The files of scenes that are run as one mosaic."""


class Tiles(Group):
    """Those of a web map, in folders Z/X/Y."""


@dataclass
class Sorted:
    scenes: list[Group] = field(default_factory=list)
    left_out: dict[str, str] = field(default_factory=dict)  # the reason, by file


def stem_of(file: str) -> str:
    name = file.rpartition("/")[2]
    return name.rpartition(".")[0] or name


def _scene_and_band(file: str) -> re.Match[str] | None:
    is_measurement = _MEASUREMENT.fullmatch(stem := stem_of(file))
    return _BAND.fullmatch(is_measurement.expand(r"\g<start>\g<end>-\g<band>") if is_measurement else stem)


def band_in_name(file: str) -> str | None:
    """The band that a file's name ends with, such as B04 or red."""
    found = _scene_and_band(file)
    return found and found["band"]


def _home(file: str) -> str:
    """The folder of a file's scene. A Sentinel-2 product has a folder for each resolution."""
    return re.sub(r"/R\d\dm$", "", os.path.dirname(file))


def _opening_fault(file: str) -> str | None:
    try:
        with reading(file), open_dataset(file):
            return None
    except InputError as error:
        return "it has no bands of its own" if "subdatasets" in str(error) else "GDAL opens no raster in it"


def _why_no_scene(file: str, main_stems: set[str]) -> str | None:
    base, suffix = os.path.splitext(file)
    if os.path.basename(file).startswith(".") or "/__MACOSX/" in file:
        return "it is hidden"
    if is_special(file):
        return "it is a pipe or a device"
    if _PRODUCT.fullmatch(os.path.basename(file)):
        return None
    if _SIDECAR.fullmatch(suffix.lower()):
        return "it is a sidecar"
    if _NO_RASTER.fullmatch(suffix.lower()):
        return "it is no raster"
    if _COMPANION.search(stem_of(file)):
        return "it is a thumbnail or a mask of quality"
    if suffix.lower() in _PICTURES and {base, os.path.splitext(base)[0]} & main_stems:
        return "it is a picture beside a scene of its name"
    # A broken file with a raster's suffix stays, so that it fails with its cause.
    return None if is_raster(file) else _opening_fault(file)


def _are_one_scenes_bands(files: Sequence[str]) -> bool:
    """Names such as `tile_B1` may also be the squares of a map, which have several bands or lie apart."""
    if len({(band_in_name(file) or "").lower() for file in files}) < 2:
        return False
    if not all(re.fullmatch(r"b[1-9]\d?", band_in_name(file) or "", re.IGNORECASE) for file in files):
        return True
    try:
        with reading(files[0]), ExitStack() as stack:
            first, *others = (stack.enter_context(open_dataset(file)) for file in files)
            return first.count == 1 and any(place_on(other, first) for other in others)
    except InputError:
        return True


@retried
def is_pair(first: str, second: str) -> bool:
    """Whether one file is a panchromatic scene and the other its coarser multispectral partner."""
    try:
        with reading(first), open_dataset(first) as one, open_dataset(second) as other:
            pan, colour = sorted((one, other), key=lambda dataset: dataset.count)
            place = place_on(colour, pan)
            is_finer = place is not None and _FINER[0] < place[2] / colour.width < _FINER[1]
            return pan.count == 1 and colour.count >= 3 and is_finer
    except InputError:
        return False


def _take_pieces(files: list[str], result: Sorted) -> list[str]:
    """Leave out the pieces of products that GDAL opens whole. Of any other product, the pieces are all there is."""
    pieces: dict[str, str] = {}
    for product in [file for file in files if _PRODUCT.fullmatch(os.path.basename(file))]:
        if fault := _opening_fault(product):
            result.left_out[product] = fault
            continue
        with reading(product), open_dataset(product) as dataset:
            listed = set(dataset.files)
        beside = (file for file in files if os.path.dirname(file) == os.path.dirname(product))
        own = listed | {file for file in beside if _PIECE.search(stem_of(file))}
        if os.path.basename(product) == _MANIFEST:
            own |= {file for file in files if file.startswith(os.path.dirname(product) + "/")}
        pieces |= dict.fromkeys(own - {product}, f"it is a piece of {os.path.basename(product)}")
    result.left_out |= {file: pieces[file] for file in files if file in pieces}
    return [file for file in files if file not in result.left_out]


def _take_band_files(files: list[str], result: Sorted) -> list[str]:
    candidates = defaultdict(list)
    for file in files:
        if found := _scene_and_band(file):
            candidates[_home(file), found["scene"]].append(file)
    groups = {key: members for key, members in candidates.items() if _are_one_scenes_bands(members)}
    stems = {key: key[1] or os.path.basename(key[0]) for key in groups}
    result.scenes += [Group(stems[key], tuple(members)) for key, members in groups.items()]
    taken = {file for members in groups.values() for file in members}
    for file in files if groups else ():
        for layer in _LAYER.finditer(name := "_" + stem_of(file)):
            if layer.end() == len(name) and (key := (_home(file), name[1 : layer.start()])) in groups:
                result.left_out[file] = f"it is a layer of {stems[key]} that shows no ground"
    return [file for file in files if file not in taken and file not in result.left_out]


def _common_stem(first: str, second: str) -> str:
    letters = takewhile(lambda pair: pair[0] == pair[1], zip(stem_of(first), stem_of(second), strict=False))
    common = "".join(letter for letter, _ in letters).rstrip("-_.")
    return common if len(common) >= len(stem_of(first)) / 2 else stem_of(first)


def _take_pairs(files: list[str], result: Sorted) -> list[str]:
    candidates = defaultdict(list)
    for file in files:
        if (plain := _PART.sub("", stem := stem_of(file))) != stem:
            parent, folder = os.path.split(os.path.dirname(file))
            candidates[parent, re.sub(r"_\d{3}$", "", _PART.sub("", folder)), plain].append(file)
    pairs = [members for members in candidates.values() if len(members) == 2 and is_pair(*members)]
    result.scenes += [Group(_common_stem(*pair), tuple(pair)) for pair in pairs]
    paired = {file for pair in pairs for file in pair}
    return [file for file in files if file not in paired]


def sort_files(files: Iterable[str]) -> Sorted:
    """Sort files into scenes: products, files of bands, panchromatic and multispectral pairs, and single rasters."""
    listed, result = sorted(files), Sorted()
    result.scenes += [Tiles(os.path.basename(folder), tuple(tiles)) for folder, tiles in tile_sets(listed).items()]
    if in_sets := {file for group in result.scenes for file in group.files}:
        listed = [file for file in listed if file not in in_sets]
    main = {os.path.splitext(file)[0] for file in listed if is_raster(file) and not file.lower().endswith(_PICTURES)}
    result.left_out = {file: reason for file in listed if (reason := _why_no_scene(file, main))}
    rest = [file for file in listed if file not in result.left_out]
    for take in (_take_pieces, _take_band_files, _take_pairs):
        rest = take(rest, result)
    result.scenes += [Group(stem_of(file.removesuffix(f"/{_MANIFEST}")), (file,)) for file in rest]
    return result
