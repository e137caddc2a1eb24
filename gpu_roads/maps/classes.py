"""The classes of way, in the words of OpenStreetMap, Geofabrik and Overture, and which of them count."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

from gpu_roads.config import hint
from gpu_roads.errors import InputError
from gpu_roads.network.highways import SPEEDS_KPH

# In km/h, for a map that states none.
ROAD_SPEEDS_KPH = SPEEDS_KPH | {
    "trunk": 85.0,
    "trunk_link": 45.0,
    "unclassified": 25.0,
    "road": 25.0,
    "busway": 25.0,
    "track": 15.0,
    "living_street": 10.0,
    "pedestrian": 5.0,
}
UNCLASSIFIED, WALKING_KPH = "unclassified", 5.0
# What is no road, under OpenStreetMap's key for it.
_OTHERS = {
    "highway": "footway path steps cycleway bridleway corridor sidewalk crossing elevator escalator ladder via_ferrata "
    "proposed planned construction razed abandoned disused demolished dismantled removed no none rest_area services "
    "platform bus_stop bus_guideway raceway emergency_bay traffic_island area other",
    "railway": "railway rail light_rail subway tram monorail narrow_gauge standard_gauge broad_gauge funicular rack "
    "miniature miniature_railway preserved",
    "waterway": "waterway water river stream canal drain ditch",
    "aerialway": "aerialway cable_car gondola chair_lift drag_lift goods",
    "route": "ferry",
}
KEY_OF = {name: key for key, names in _OTHERS.items() for name in names.split()}
_SYNONYMS = {"unknown": UNCLASSIFIED, **{f"track_grade{grade}": "track" for grade in range(1, 6)}}
KNOWN = {*ROAD_SPEEDS_KPH, *KEY_OF}
ALL, ROADS = "all", "roads"


def class_named(text: str) -> str:
    name = re.sub(r"[\s-]+", "_", text.strip().lower())
    return _SYNONYMS.get(name, name)


@dataclass(frozen=True)
class Choice:
    """Classes as an option lists them. `roads` and `all` stand for several, and a minus takes one out again."""

    option: str
    words: tuple[str, ...]

    @classmethod
    def of(cls, option: str, given: str | Iterable[str]) -> "Choice":
        texts = given if isinstance(given, str) else ",".join(given)
        words = tuple(
            "-" * word.startswith("-") + class_named(word.lstrip("-")) for word in re.findall(r"[^\s,;]+", texts)
        )
        return cls(option, (ROADS, *words) if words and words[0].startswith("-") else words)

    def require_known(self, in_map: Iterable[str]) -> None:
        known = {ALL, ROADS, *KNOWN, *filter(None, in_map)}
        for word in self.words:
            if (name := word.lstrip("-")) not in known:
                raise InputError(f"{self.option}: there is no class {name}; {hint(name, known)}")

    def holds(self, name: str) -> bool:
        """A link goes with its road. A line with no class, or with one of its map's own, is a road."""
        names = (ALL, name, name.removesuffix("_link"), *([] if name in KEY_OF else [ROADS]))
        return next((not word.startswith("-") for word in reversed(self.words) if word.lstrip("-") in names), False)
