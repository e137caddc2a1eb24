"""Bands of several files as one raster: a VRT that is never written, for GDAL opens its text as it does a path."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np
from rasterio.dtypes import dtype_rev, typename_fwd
from rasterio.io import DatasetReader

from gpu_roads.errors import InputError
from gpu_roads.support.location import Location, is_utf8

# A band must cover at least this share of the finest one.
_LEAST_OVERLAP = 0.5


@dataclass(frozen=True)
class Band:
    """One band of an open file. What is given here stands in for the file's own metadata."""

    dataset: DatasetReader
    path: str
    number: int = 1
    description: str | None = None
    scale: float | None = None
    offset: float | None = None
    nodata: float | None = None
    tags: Mapping[str, str] = field(default_factory=dict)


def is_placed(dataset: DatasetReader) -> bool:
    return not dataset.transform.is_identity


def place_on(dataset: DatasetReader, reference: DatasetReader) -> tuple[float, float, float, float] | None:
    """The left, top, width and height of `dataset` in the pixels of `reference`; None if it is off or askew.

    Files with no transform are taken to show the same ground if they have the same proportions.
    """
    if not is_placed(dataset) and not is_placed(reference):
        is_alike = abs(dataset.width / dataset.height * reference.height / reference.width - 1) < 0.01
        return (0, 0, reference.width, reference.height) if is_alike else None
    to_reference = ~reference.transform @ dataset.transform
    left, top, across, down = to_reference.c, to_reference.f, to_reference.a, to_reference.e
    is_straight = abs(to_reference.b) + abs(to_reference.d) < 1e-9 and min(across, down) > 0
    width, height = across * dataset.width, down * dataset.height
    common = np.minimum((left + width, top + height), reference.shape[::-1]) - np.maximum((left, top), 0)
    overlaps = common.clip(0).prod() >= _LEAST_OVERLAP * reference.width * reference.height
    return (left, top, width, height) if dataset.crs == reference.crs and is_straight and overlaps else None


def add_tags(parent: Element, tags: dict[str, str], **domain: Any) -> None:
    metadata = SubElement(parent, "Metadata", **domain)
    for key, value in tags.items():
        SubElement(metadata, "MDI", key=key).text = value.encode(errors="replace").decode()


def _header(reference: DatasetReader, tags: dict[str, str]) -> Element:
    root = Element("VRTDataset", rasterXSize=str(reference.width), rasterYSize=str(reference.height))
    if reference.crs:
        SubElement(root, "SRS").text = reference.crs.to_wkt()
    if is_placed(reference):
        SubElement(root, "GeoTransform").text = ",".join(map(repr, reference.transform.to_gdal()))
    add_tags(root, reference.tags() | tags)
    if reference.rpcs:
        add_tags(root, reference.tags(ns="RPC"), domain="RPC")
    if (points := reference.gcps)[0]:
        listed = SubElement(root, "GCPList", Projection=points[1].to_wkt() if points[1] else "")
        for point in points[0]:
            SubElement(listed, "GCP", Pixel=repr(point.col), Line=repr(point.row), X=repr(point.x), Y=repr(point.y))
    return root


def stacked(name: str, bands: Sequence[Band], reference: DatasetReader, tags: dict[str, str] | None = None) -> str:
    """The text of a VRT on the grid of `reference`. Coarser bands are interpolated."""
    root = _header(reference, tags or {})
    dtype = np.result_type(*(band.dataset.dtypes[band.number - 1].replace("complex_int16", "c8") for band in bands))
    for number, band in enumerate(bands, 1):
        dataset, index = band.dataset, band.number - 1
        if (place := place_on(dataset, reference)) is None:
            raise InputError(
                f"{name}: {band.path} does not overlap {reference.name} on one grid; "
                "give the bands of one scene, in one CRS"
            )
        element = SubElement(root, "VRTRasterBand", dataType=typename_fwd[dtype_rev[dtype.name]], band=str(number))
        values = {
            "Description": band.description or dataset.descriptions[index],
            "UnitType": dataset.units[index],
            "NoDataValue": dataset.nodatavals[index] if band.nodata is None else band.nodata,
            "Scale": dataset.scales[index] if band.scale is None else band.scale,
            "Offset": dataset.offsets[index] if band.offset is None else band.offset,
        }
        for key, value in values.items():
            if value is not None:
                SubElement(element, key).text = str(value)
        add_tags(element, {**band.tags} | dataset.tags(band.number) | dataset.tags(band.number, "IMAGERY"))
        source = SubElement(element, "SimpleSource", {"resampling": "bilinear"} if place[2] > dataset.width else {})
        SubElement(source, "SourceFilename").text = gdal_name(band.path)
        SubElement(source, "SourceBand").text = str(band.number)
        for tag, box in (("SrcRect", (0, 0, dataset.width, dataset.height)), ("DstRect", place)):
            SubElement(source, tag, dict(zip(("xOff", "yOff", "xSize", "ySize"), map(repr, box), strict=True)))
    return tostring(root, "unicode")


def gdal_name(path: str) -> str:
    """Inside a VRT, a URL needs the prefix that rasterio would have given it."""
    scheme, mark, rest = path.partition("://")
    if not mark or path.startswith("/vsi"):
        return path if is_utf8(path) else Location.of(path).for_gdal
    return f"/vsicurl/{path}" if scheme in ("http", "https", "ftp") else f"/vsi{scheme}/{rest}"
