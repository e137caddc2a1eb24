"""The offset that Sentinel-2's reflectances have carried since processing baseline 04.00, of January 2022.

A reflectance is (DN + offset) / 10,000. The band files do not hold the offset; the product's metadata does.
"""

import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from rasterio.io import DatasetReader

from gpu_roads.errors import InputError
from gpu_roads.scene.bands.names import band_number
from gpu_roads.support.location import Location

NO_DATA = 0.0
_KEYS = ("BOA_ADD_OFFSET", "RADIO_ADD_OFFSET")  # of the levels 2A and 1C
_METADATA_FILES = ("MTD_MSIL2A.xml", "MTD_MSIL1C.xml")
_BANDS = ("1", "2", "3", "4", "5", "6", "7", "8", "8a", "9", "10", "11", "12")  # by `band_id`
_DEEPEST = 5  # PRODUCT/GRANULE/TILE/IMG_DATA/R10m/FILE
_FIRST_BASELINE, _USUAL_OFFSET = "04.00", -1000.0


def _listed_offset(location: Location) -> float | None:
    """From the metadata of the product that a band file lies in, on disk or in a zip."""
    if location.file is None or (band := band_number(location.base_name)) not in _BANDS:
        return None
    _, is_zipped, member = location.path.partition(f"{location.file}/")
    folder: Any = zipfile.Path(location.file, member) if is_zipped else Path(location.file)
    for _ in range(_DEEPEST):
        folder = folder.parent
        for file in (folder / name for name in _METADATA_FILES if (folder / name).is_file()):
            try:
                root = ElementTree.fromstring(file.read_bytes())
                found = root.iterfind(f".//*[@band_id='{_BANDS.index(band)}']")
                return next((float(one.text or "") for one in found if one.tag.endswith(_KEYS)), None)
            except (ElementTree.ParseError, ValueError, OSError, zipfile.BadZipFile) as error:
                raise InputError(f"{file}: holds the bands' offsets, but is damaged ({error}); copy it again") from None
    return None


def offset_tags(path: str) -> dict[str, str]:
    """The tags that GDAL's own driver for the product would give a band file."""
    offset = _listed_offset(Location.of(path))
    return {} if offset is None else {_KEYS[0]: str(offset)}


def item_tags(properties: Mapping[str, Any]) -> dict[str, str]:
    """The same for the bands of a STAC item, which names only the baseline. Earth Search may have applied it."""
    has_offset = str(properties.get("s2:processing_baseline") or "").zfill(5) >= _FIRST_BASELINE
    return {_KEYS[0]: str(_USUAL_OFFSET)} if has_offset and not properties.get("earthsearch:boa_offset_applied") else {}


def scaling_of(dataset: DatasetReader, path: str | None) -> tuple[tuple[tuple[float, float], ...], str | None]:
    """Each band's scale and offset, and a note if Sentinel-2's offset is among them. A mask has no `path`."""
    scaling, added = list(zip(dataset.scales, dataset.offsets, strict=True)), 0.0
    # Only stored numbers can still lack it, and only while no tag says how to read them.
    if path is not None and dataset.dtypes[0] == "uint16":
        listed = offset_tags(path) if dataset.count == 1 and not path.startswith("<") else {}
        for index in (index for index, coding in enumerate(scaling) if coding == (1, 0)):
            tags = listed | dataset.tags(index + 1)
            if offset := next((float(tags[key]) for key in _KEYS if key in tags), 0.0):
                scaling[index] = 1.0, (added := offset)
    return tuple(scaling), f"Sentinel-2's offset of {added:g} is added to its values" if added else None
