"""Options and parameters: their limits, and reading them from KEY=VALUE."""

import difflib
import os
import re
import typing
from collections.abc import Iterable, Mapping
from typing import Any, Literal, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from gpu_roads.errors import InputError

CONFIG_VERSION = 1
PATH_KEYS = ("aoi", "mask", "model", "seeds", "context")


def _involves(annotation: Any, kind: Any) -> bool:
    """Whether a type is of `kind` (`Literal` or `tuple`), or is made of one that is."""
    return typing.get_origin(annotation) is kind or any(_involves(part, kind) for part in typing.get_args(annotation))


class Params(BaseModel):
    """Frozen values that refuse unknown keys, and take a choice in any letter case."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _as_people_type(cls, values: Any) -> Any:
        if not isinstance(values, Mapping):
            return values
        plain = {}
        for key, value in values.items():
            annotation = cls.model_fields[key].annotation if key in cls.model_fields else None
            is_list = _involves(annotation, tuple) and value is not None
            if is_list and not isinstance(value, list | tuple):
                value = value.split(",") if isinstance(value, str) else [value]
            if _involves(annotation, Literal):
                value = [_lower(item) for item in value] if is_list else _lower(value)
            if key == "road" and isinstance(value, int | float | list | tuple):
                value = ",".join(map(str, value)) if isinstance(value, list | tuple) else str(value)
            plain[key] = os.fspath(value) if isinstance(value, os.PathLike) else value
        return plain


def _lower(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


class Options(Params):
    """The top level of a configuration. These carry the same names on the command line and in Python."""

    method: str = Field("auto", description="auto, or a method's name")
    sensor: tuple[Literal["optical", "sar"], ...] = Field(
        (), description="one for all scenes, or one each; by default from the metadata"
    )
    radar_scale: Literal["amplitude", "power", "db"] | None = Field(None, description="what radar samples hold")
    bands: str | dict[str, int] | None = Field(None, description="band roles, as red=3,green=2,blue=1")
    gsd: float | None = Field(None, gt=0, le=1e6, description="the pixel size in metres")
    nodata: float | None = Field(None, allow_inf_nan=True, description="the value that marks no data in all bands")
    aoi: str | None = Field(None, description="polygons that limit the result")
    mask: str | None = Field(None, description="a raster or polygons of ground to leave out, such as clouds")
    mask_values: tuple[float, ...] | None = Field(None, description="the values of that raster that are left out")
    road: str | None = Field(None, description="for `vectorize`: the road's class, classes or colour")
    sharpen: bool = Field(True, description="false fuses a panchromatic and a multispectral file as two scenes")
    mosaic: bool = Field(False, description="true runs adjacent chips or map sheets as one scene")
    model: str | None = Field(None, description="an ONNX file for `learned`")
    seeds: str | None = Field(None, description="points or short lines for `footprint`")
    context: str | None = Field(None, description="a raster or polygons of urban, open and forest, or auto")
    seed: int = Field(0, ge=0, lt=2**32, description="for the scene-wide sample and the genetic search")
    device: Literal["auto", "cpu", "cuda"] = Field("auto", description="where kernels run")
    workers: int | None = Field(None, ge=1, le=1024, description="cores or GPUs to use; by default all")
    tile_size: int | None = Field(None, ge=64, le=16384, description="a tile's side in working pixels")
    scheduler: str | None = Field(None, description="the address of a Dask scheduler")
    dashboard: int | None = Field(None, ge=0, le=65535, description="serve Dask's dashboard on this local port")


# These change how a run goes, not what it finds.
RUN_KEYS = frozenset({"device", "workers", "tile_size", "scheduler", "dashboard"})

USUAL_STEPS, MOST_STEPS = 2000, 10**8


class MapOptions(Params):
    """How a map is read. These too carry the same names on the command line and in Python."""

    classes: tuple[str, ...] = ()
    optional: tuple[str, ...] = ()
    crs: str | None = None
    gsd: float | None = Field(None, gt=0, le=1e6)
    road: str | None = None
    snap: float = Field(0.25, ge=0, le=50)
    join_crossings: bool = False

    @classmethod
    def of(cls, **given: Any) -> "MapOptions":
        """An option of None is one not given. A CRS may be pyproj's or rasterio's, or an EPSG code."""
        if (crs := given.get("crs")) is not None:
            given["crs"] = f"EPSG:{crs}" if str(crs).isdecimal() else crs.to_wkt() if hasattr(crs, "to_wkt") else crs
        return validate(cls, {key: value for key, value in given.items() if value is not None}, "option")


class TrainOptions(Params):
    """The options of `train`. These too carry the same names on the command line and in Python."""

    fine_tune: bool = False
    model: str | None = None
    blend: str | None = None
    size: Literal["small", "large"] | None = None
    teacher: tuple[str, ...] = ()
    resolution_m: float | None = Field(None, ge=0.25, le=2.5)
    steps: int | None = Field(None, ge=1, le=MOST_STEPS)
    minutes: float | None = Field(None, ge=0.001, le=1e6)
    batch_size: int = Field(12, ge=1, le=1024)
    rate: float | None = Field(None, ge=1e-6, le=1)
    share: tuple[typing.Annotated[float, Field(ge=1e-6, le=1e6)], ...] = ()
    seed: int = Field(0, ge=0, lt=2**32)
    road: str | None = None
    classes: tuple[str, ...] = ()
    optional: tuple[str, ...] = ()
    aoi: str | None = None
    mask: str | None = None
    mask_values: tuple[float, ...] | None = None
    bands: str | dict[str, int] | None = None
    gsd: float | None = Field(None, gt=0, le=1e6)
    nodata: float | None = Field(None, allow_inf_nan=True)
    device: Literal["auto", "cpu", "cuda"] = "auto"
    workers: int | None = Field(None, ge=1, le=1024)


class UpdateOptions(Params):
    """Those that `update` has beside the options of `extract`."""

    minutes: float = Field(3.5, ge=0, le=1e6)
    least_confidence: float = Field(0.3, ge=0, le=1)
    max_shift: float = Field(30.0, ge=0, le=200)
    crs: str | None = None


P = TypeVar("P", bound=Params)


def hint(word: str, known: Iterable[str]) -> str:
    names = sorted(known)
    close = difflib.get_close_matches(word.lower(), names, n=1, cutoff=0.5)
    return f"did you mean {close[0]}?" if close else f"choose from {', '.join(names)}"


def validate(kind: type[P], values: Mapping[str, Any], origin: str, prefix: str = "") -> P:
    """Build `kind`, or fail in one line that starts with `origin`."""
    try:
        return kind.model_validate(values)
    except ValidationError as error:
        first = error.errors()[0]
        key = prefix + "".join(map(str, first["loc"][:1]))
        if first["type"] == "extra_forbidden":
            raise InputError(f"{origin}: unknown key {key}; {hint(str(first['loc'][0]), kind.model_fields)}") from None
        cause = first["msg"].removeprefix("Value error, ")
        setting = f"{key} = {str(first['input'])[:60]}" if first["loc"] else f"[{prefix.rstrip('.')}]"
        raise InputError(f"{origin}: {setting} is not allowed; {cause[0].lower()}{cause[1:]}") from None


def normal_keys(values: Mapping[str, Any]) -> dict[str, Any]:
    return {
        str(key).strip().lower().replace("-", "_"): normal_keys(value) if isinstance(value, Mapping) else value
        for key, value in values.items()
    }


def parse_assignments(items: Iterable[str]) -> dict[str, Any]:
    """Read `--set KEY=VALUE`. A list is written a,b or [a, b]; pydantic converts the rest."""
    values: dict[str, Any] = {}
    for item in items:
        key, equals, text = (part.strip() for part in item.partition("="))
        if not equals or not key:
            raise InputError(f"--set {item}: has no value; write KEY=VALUE")
        is_list = re.fullmatch(r"\[(.*)\]", text)
        values[key] = (
            [part.strip(" '\"") for part in is_list[1].split(",") if part.strip()] if is_list else text.strip("'\"")
        )
    return values
