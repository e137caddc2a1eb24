"""What a map's columns say of its roads, however it names and types them."""

import json
import re
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpu_roads.maps.classes import KEY_OF, KNOWN, class_named
from gpu_roads.network.lines import Flags, Floats, Indices
from gpu_roads.support.vectors.features import Columns, cells_of
from gpu_roads.support.vectors.osm import unpacked_tags

_KPH_PER_MPH = 1.609344
# Ours, OpenStreetMap's and SpaceNet's columns, and the km/h in one of their units.
_SPEED_COLUMNS = {"speed_kph": 1.0, "maxspeed": 1.0, "inferred_speed_mph": _KPH_PER_MPH, "speed_mph": _KPH_PER_MPH}
# OpenStreetMap's, Geofabrik's and Overture's, and those of other exports.
CLASS_COLUMNS = ("highway", "fclass", "class", "road_class", "type", "kind")
_ID_COLUMNS = ("osm_id", "osmid", "@id", "full_id")
_NUMBER = re.compile(r"\s*(-?\d+(?:\.\d*)?(?:[eE][-+]?\d\d?)?)\s*(mph)?")
_NO = ("", "no", "false", "f", "n", "0", "0.0")
_FORWARD, _BACKWARD = ("yes", "true", "y", "1", "1.0", "ft"), ("-1", "-1.0", "reverse", "tf")
Texts = NDArray[Any]


def _each(cells: list[Any], convert: Callable[[Any], Any], dtype: Any) -> NDArray[Any]:
    """A column has few different values, and each is converted once."""
    converted = {cell: convert(cell) for cell in set(cells)}
    return np.array([converted[cell] for cell in cells], dtype)


def _number(cell: Any) -> float:
    """A text counts by the number that it starts with, and `mph` is turned into km/h."""
    found = _NUMBER.match(str(cell))
    return float(found[1]) * (_KPH_PER_MPH if found[2] else 1) if found else np.nan


def _level(cell: Any) -> float:
    """QGIS puts the name of a merged file in a column `layer` too."""
    return float(cell) if re.fullmatch(r"[-+]?\d(\.0*)?", str(cell).strip()) else np.nan


def _rules(text: Any) -> list[dict[str, Any]]:
    """Those of Overture's rules in a cell that hold for a whole segment."""
    try:
        return [rule for rule in json.loads(text) if not rule.get("between")]
    except (ValueError, TypeError, AttributeError, RecursionError):
        return []


def _overture_direction(text: Any) -> int:
    for rule in _rules(text):
        when = {key: value for key, value in (rule.get("when") or {}).items() if value}
        if rule.get("access_type") == "denied" and when.keys() == {"heading"}:
            return 1 if when["heading"] == "backward" else -1
    return 0


def _overture_speed(text: Any) -> float:
    limits = (rule["max_speed"] for rule in _rules(text) if isinstance(rule.get("max_speed"), dict))
    return next((_number(f"{limit.get('value')} {limit.get('unit')}") for limit in limits), np.nan)


class Tags:
    """Each property has a row for each of `count` lines."""

    def __init__(self, columns: Columns, count: int) -> None:
        self._columns, self._count = {name.lower(): values for name, values in columns.items()}, count

    @cached_property
    def packed(self) -> list[dict[str, str]]:
        """The tags in GDAL's column `other_tags`."""
        return list(map(unpacked_tags, self._columns["other_tags"])) if "other_tags" in self._columns else []

    def cells(self, name: str) -> list[Any]:
        own = cells_of(self._columns[name]) if name in self._columns else [None] * self._count
        if not self.packed:
            return own
        return [tags.get(name) if cell is None else cell for cell, tags in zip(own, self.packed, strict=True)]

    def texts(self, name: str) -> Texts:
        """In lower case, and empty for a null."""
        return _each(self.cells(name), lambda cell: "" if cell is None else str(cell).strip().lower(), object)

    def flags(self, name: str) -> Flags:
        return _each(self.cells(name), lambda cell: cell is not None and str(cell).strip().lower() not in _NO, bool)

    def numbers(self, *names: str) -> Floats:
        """From the first of the columns that has a row's number; NaN where none has."""
        found = np.full(self._count, np.nan)
        for name in names:
            values = self._columns.get(name)
            if values is None or values.dtype.kind != "f":
                values = _each(self.cells(name), _number, float)
            found = np.where(np.isnan(found), np.ma.filled(values, np.nan), found)
        return found

    def _has_flag(self, name: str) -> Flags:
        """OpenStreetMap's tag, or Overture's flag."""

        def is_set(text: Any) -> bool:
            return any(f"is_{name}" in (rule.get("values") or ()) for rule in _rules(text))

        return self.flags(name) | _each(self.cells("road_flags"), is_set, bool)

    @cached_property
    def from_osm(self) -> Flags:
        return np.any([self.texts(name) != "" for name in _ID_COLUMNS], axis=0)

    @cached_property
    def class_column(self) -> str | None:
        """The first whose values are mostly known classes. In one named `highway`, a single road's will do."""
        for name in CLASS_COLUMNS:
            named = [one for one in self._classes_in(name) if one]
            if sum(one in KNOWN - {"no", "none", "other"} for one in named) > (name != "highway") * len(named) / 2:
                return name
        return None

    def _classes_in(self, name: str) -> Texts:
        # OSMnx lists the classes of the ways that it has merged.
        return _each(
            self.cells(name), lambda cell: class_named(re.split("[;,]", str(cell or ""))[0].strip("[]'\"")), object
        )

    @cached_property
    def classes(self) -> Texts:
        """Empty where the map names none."""
        classes = self._classes_in(self.class_column or "")
        subtype = self.texts("subtype")  # Overture's
        classes[subtype == "water"] = "ferry"
        classes[(subtype == "rail") & ~np.isin(classes, list(KEY_OF))] = "rail"
        for key in ("railway", "waterway", "aerialway"):
            own = self.texts(key)
            is_meant = (classes == "") & ~np.isin(own, _NO)
            classes[is_meant] = [name if KEY_OF.get(name) == key else key for name in own[is_meant]]
        classes[(classes == "") & (self.texts("route") == "ferry")] = "ferry"
        if "highway" in self._columns:  # an export of all lines holds walls and power lines too
            classes[(classes == "") & self.from_osm] = "other"
        classes[self.texts("area") == "yes"] = "area"
        return classes

    @cached_property
    def is_tunnel(self) -> Flags:
        return self._has_flag("tunnel")

    @cached_property
    def stated_level(self) -> Floats:
        """NaN where the column `layer` holds none."""
        return _each(self.cells("layer"), _level, float)

    @cached_property
    def level(self) -> Indices:
        """0 on the ground, and more on a bridge."""
        ruled = _each(self.cells("level_rules"), lambda text: _level((_rules(text) or [{}])[0].get("value")), float)
        stated = np.nan_to_num(np.where(np.isnan(self.stated_level), ruled, self.stated_level))
        return np.where(stated == 0, 1 * self._has_flag("bridge") - self.is_tunnel, stated).astype(np.int64)

    @cached_property
    def is_roundabout(self) -> Flags:
        return np.isin(self.texts("junction"), ("roundabout", "circular")) | self.flags("roundabout")

    @cached_property
    def oneway(self) -> Indices:
        """1 where traffic runs only as the line was drawn, -1 where only against that, and else 0."""
        stated, is_geofabriks = self.texts("oneway"), "fclass" in self._columns
        forward = np.isin(stated, (*_FORWARD, "f" if is_geofabriks else "t"))
        backward = np.isin(stated, (*_BACKWARD, *["t"] * is_geofabriks))
        implied = (stated == "") & (self.is_roundabout | (self.from_osm & (self.classes == "motorway")))
        ruled = _each(self.cells("access_restrictions"), _overture_direction, np.int64)
        return np.where(stated == "", ruled + (implied & (ruled == 0)), 1 * forward - backward)

    def stated_speeds(self, *, but: str = "") -> Floats:
        """In km/h, or NaN."""
        speeds = _each(self.cells("speed_limits"), _overture_speed, float)
        for name, unit in reversed(_SPEED_COLUMNS.items()):
            if name != but:
                speeds = np.where((own := self.numbers(name)) > 0, unit * own, speeds)
        return speeds

    @cached_property
    def speed_kph(self) -> Floats | None:
        """None unless most lines have one. The others get the median."""
        is_known = np.isfinite(speeds := self.stated_speeds())
        return np.where(is_known, speeds, np.median(speeds[is_known])) if 2 * is_known.sum() > self._count else None

    @cached_property
    def has_nodes(self) -> Flags:
        """Whether the map's makers have said where each line is joined."""
        return self.from_osm | (self.texts("connectors") != "")

    @cached_property
    def is_ignored(self) -> Flags:
        """Whether it is marked as ground to ignore."""
        named = [self.texts(name) == "ignore" for name in (*CLASS_COLUMNS, "label", "name")]
        return np.any([*named, self.flags("ignore")], axis=0)
