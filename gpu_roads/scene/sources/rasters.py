"""Opening a raster by path or URL, with GDAL's failures turned into plain messages."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Protocol

import rasterio
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.io import DatasetReader

from gpu_roads.errors import InputError
from gpu_roads.support import remote
from gpu_roads.support.location import Location, is_remote, is_utf8, suffix_of

MAX_SIDE = 4_000_000
MAX_BANDS = 512

# A missing georeference is reported by `georef`, with the way out.
warnings.filterwarnings("ignore", category=NotGeoreferencedWarning, module="rasterio")

remote.listen_to_rasterio()

RASTER_SUFFIXES = frozenset({".tif", ".tiff", ".vrt", ".jp2", ".png", ".jpg", ".jpeg", ".img", ".ntf", ".nitf"})


def is_raster(path: object) -> bool:
    return isinstance(path, str | os.PathLike) and suffix_of(os.fspath(path)) in RASTER_SUFFIXES


def is_product_folder(path: str) -> bool:
    """Whether GDAL opens a folder as one raster, as it does a Sentinel-1 SAFE or an ArcInfo grid."""
    if not any(
        os.path.exists(os.path.join(path, mark)) for mark in ("measurement", "hdr.adf", ".zarray", "product.xml")
    ):
        return False
    try:
        with reading(path), open_dataset(path):
            return True
    except InputError:
        return False


def files_in(path: str) -> list[str] | None:
    """All files in and below a folder or a zip; None where `path` is neither, or is one raster."""
    if os.path.isdir(path) and not is_product_folder(path):
        return [os.path.join(parent, name) for parent, _, names in os.walk(path) for name in names]
    if not (path.lower().endswith(".zip") and os.path.isfile(path)):
        return None
    import zipfile

    try:
        with zipfile.ZipFile(path) as archive:
            members = [member for member in archive.namelist() if not member.endswith("/")]
    except (zipfile.BadZipFile, OSError) as error:
        raise InputError(f"{path}: not a readable zip archive ({error}); copy or download it again") from None
    return [f"/vsizip/{os.path.abspath(path)}/{member}" for member in members]


@contextmanager
def reading(path: str, name: str | None = None) -> Iterator[None]:
    """GDAL settings for `path`, and one clear line where a read fails. `name` is what that calls a VRT's text."""
    settings = {
        "GDAL_ERROR_ON_LIBJPEG_WARNING": "TRUE",
        "CPL_DEBUG": remote.DEBUG_KEYS,
    }  # else a cut JPEG reads as grey
    if is_remote(path):
        settings["GDAL_DISABLE_READDIR_ON_OPEN"] = "EMPTY_DIR"
    elif not is_utf8(path):  # no sidecar in a listing has the escaped name
        settings["GDAL_DISABLE_READDIR_ON_OPEN"] = "TRUE"
    settings = {key: value for key, value in settings.items() if key not in os.environ} | remote.http_settings()
    cause: BaseException | None = None
    with remote.watched(path, rasterio._base) as exchange:
        try:
            with rasterio.Env(**settings):
                yield
        except RasterioError as error:
            cause, exchange.is_in_doubt = error, True
            while cause.__cause__ is not None:
                cause = cause.__cause__
    if cause is None and not exchange.has_failed:
        return
    shown = name if name and path.startswith("<") else Location.of(path).shown
    way_out = "check the address and your access" if is_remote(path) else "give a whole, undamaged raster file"
    told = exchange.without_secrets(str(cause)).rstrip(".")
    raise exchange.error(shown, str(cause)) or InputError(f"{shown}: cannot be read as a raster ({told}); {way_out}")


class _HasFile(Protocol):
    @property
    def path(self) -> str: ...

    @property
    def skips_overviews(self) -> bool: ...

    @property
    def driver(self) -> str: ...


def open_scene_file(scene: _HasFile) -> DatasetReader:
    """Open a scene's raster for its pixels, inside `reading`."""
    options = {"OVERVIEW_LEVEL": "NONE"} if scene.skips_overviews else {}
    if scene.driver == "GTiff":  # looking up its CRS would be most of the time, and under Python's lock
        options["GEOREF_SOURCES"] = "PAM"
    return open_dataset(scene.path, **options)


def open_dataset(path: str, **options: str) -> DatasetReader:
    """Open `path`, inside `reading(path)`."""
    location = Location(path) if path.startswith("<") else Location.of(path)
    location.require_regular()
    # A colon may belong to a driver's own syntax.
    if location.file is None and ":" not in path and not path.startswith(("/vsi", "<")):
        raise InputError(f"{path}: no such file; check the path")
    try:
        dataset = rasterio.open(path if is_utf8(path) else location.for_gdal, **options)
    except RasterioError:
        if os.path.isdir(path):  # some products are folders
            raise InputError(f"{path}: is a folder; name one scene, or use `gpu-roads batch`") from None
        raise
    if dataset.count == 0:
        example = f", such as {dataset.subdatasets[0]}" if dataset.subdatasets else ""
        raise InputError(f"{path}: has no bands of its own; name one of its subdatasets{example}")
    if max(dataset.shape) > MAX_SIDE:
        raise InputError(f"{path}: is over the limit of {MAX_SIDE:,} pixels a side; cut it up and use `batch`")
    if dataset.count > MAX_BANDS:
        raise InputError(f"{path}: has over {MAX_BANDS} bands; copy out the bands you need with gdal_translate -b")
    return dataset
