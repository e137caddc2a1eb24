"""What a band's name or wavelength says of its role."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

WORLDVIEW = ("coastal", "blue", "green", "yellow", "red", "rededge", "nir", "nir2")
ROLES = ("pan", *WORLDVIEW)
RGB = ("red", "green", "blue")
POLARISATIONS = ("hh", "hv", "vh", "vv")
_SPELLINGS = {
    "r": "red", "g": "green", "b": "blue", "n": "nir", "nir1": "nir", "nearinfrared": "nir", "nearir": "nir",
    "nearir1": "nir", "nearir2": "nir2", "coastalblue": "coastal", "panchromatic": "pan", "gray": "pan", "grey": "pan",
}  # fmt: skip
# Each role's shortest, usual and longest central wavelength, in nanometres.
_WAVELENGTHS = {
    "coastal": (400, 430, 452),
    "blue": (452, 480, 515),
    "green": (515, 555, 590),
    "yellow": (590, 605, 620),
    "red": (620, 660, 695),
    "rededge": (695, 720, 750),
    "nir": (760, 835, 890),
    "nir2": (890, 950, 1050),
}
_WAVELENGTH_KEYS = ("wavelength", "centralwavelength", "centralwavelengthum", "centerwavelength", "centrewavelength")
_WAVELENGTH = re.compile(r"(\d+(?:\.\d+)?)\s*(?:nm|nanomet|[uµ]m|micro)", re.IGNORECASE)
_NUMBERED = re.compile(r"(?:^|[^a-z0-9])b(\d{1,2}a?)(?![a-z0-9])", re.IGNORECASE)


class _Sensor(NamedTuple):
    name: str
    words: str  # a pattern for the names of its products
    roles: dict[str, str]  # by band number


_VISIBLE = {"1": "coastal", "2": "blue", "3": "green", "4": "red"}
_SENTINEL = _Sensor(
    "Sentinel-2",
    r"sentinel.?2|(?<![a-z0-9])s2[a-d]?[_-]|hls\.s30|(?<![a-z0-9])t\d\d[a-z]{3}_\d{8}t",
    _VISIBLE | {"5": "rededge", "8": "nir"},
)
_LANDSAT = _Sensor(
    "Landsat 8 and 9", r"landsat.?[89]|(?<![a-z0-9])l[cot]0?[89]|hls\.l30", _VISIBLE | {"5": "nir", "8": "pan"}
)
_OLDER_LANDSAT = _Sensor(
    "Landsat 4 to 7",
    r"landsat.?[457]|(?<![a-z0-9])l[te]0?[457]",
    {"1": "blue", "2": "green", "3": "red", "4": "nir", "8": "pan"},
)
_FROM_ZERO = _Sensor(
    "Pleiades and SPOT", r"pleiades|phr1[ab]|spot.?[67]", {"0": "blue", "1": "green", "2": "red", "3": "nir"}
)


def role_named(name: str | None) -> str | None:
    """The role of a name such as `Red` or `NIR1`; None for any other."""
    plain = re.sub(r"[^a-z0-9]", "", (name or "").lower())
    plain = _SPELLINGS.get(plain, plain)
    return plain if plain in ROLES else None


def band_number(name: str | None) -> str | None:
    """The number in a name such as `B04`, `SR_B4` or `B8A`, without leading zeros."""
    found = _NUMBERED.search(name or "")
    return found and re.sub(r"^0(?=\d)", "", found[1].lower())


def wavelength_of(description: str | None, tags: Mapping[str, str]) -> float | None:
    """A band's central wavelength in nanometres, from its tags or else its description."""
    texts = [value for key, value in tags.items() if re.sub("[^a-z]", "", key.lower()) in _WAVELENGTH_KEYS]
    for found in (*(re.match(r"\s*(\d+(?:\.\d+)?)", text) for text in texts), _WAVELENGTH.search(description or "")):
        if found:
            return float(found[1]) * (1000 if float(found[1]) < 20 else 1)  # such a small one is in micrometres
    return None


def roles_by_wavelength(wavelengths: Sequence[float | None]) -> dict[str, int]:
    """For each role, the number (from 1) of the band that is nearest to its usual wavelength."""
    roles = {}
    for role, (shortest, usual, longest) in _WAVELENGTHS.items():
        fitting = [(abs(own - usual), n) for n, own in enumerate(wavelengths, 1) if own and shortest <= own < longest]
        if fitting:
            roles[role] = min(fitting)[1]
    return roles


def roles_by_number(names: Sequence[str | None], evidence: str) -> tuple[dict[str, int], str] | None:
    """The roles of bands with names such as `B2`, and the guess in words. `evidence` is any text about the scene.

    A number means different colours on different sensors. Bands that merely count from 1 say nothing by themselves.
    """
    numbers = [band_number(name) for name in names]
    present = set(filter(None, numbers))
    sensors = (_SENTINEL, _LANDSAT, _OLDER_LANDSAT, _FROM_ZERO)
    sensor = next((one for one in sensors if re.search(one.words, evidence, re.IGNORECASE)), None)
    reason = "as its name or tags say"
    if sensor is None:
        reason = "as its set of bands suggests"
        has_landsat_prefix = any((name or "").upper().startswith("SR_") for name in names)
        merely_count = present == {str(number) for number in range(1, len(present) + 1)}
        if "0" in present:
            sensor = _FROM_ZERO
        elif has_landsat_prefix:
            sensor = _OLDER_LANDSAT if {"1", "7"} <= present and "6" not in present else _LANDSAT
        elif present & {"8a", "12"} or ("8" in present and not merely_count):
            sensor = _SENTINEL
        elif not merely_count:
            sensor = _LANDSAT if "5" in present else _SENTINEL
    if sensor is None:
        return None
    roles = {sensor.roles[own]: n for n, own in enumerate(numbers, 1) if own in sensor.roles}
    if "nir" not in roles and "8a" in numbers:
        roles["nir"] = numbers.index("8a") + 1
    told = ", ".join(f"{names[n - 1]} as {role}" for role, n in roles.items())
    return (roles, f"its bands are numbered as on {sensor.name}, {reason}: {told}") if roles else None
