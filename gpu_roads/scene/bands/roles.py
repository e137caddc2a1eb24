"""Which band shows what: from the user, else from metadata, else a stated guess."""

import os
from collections.abc import Mapping

import numpy as np
from rasterio.io import DatasetReader

from gpu_roads.errors import InputError
from gpu_roads.scene.bands.names import (
    RGB,
    ROLES,
    WORLDVIEW,
    role_named,
    roles_by_number,
    roles_by_wavelength,
    wavelength_of,
)
from gpu_roads.scene.bands.probe import Probe


def parse_roles(text: str | Mapping[str, int]) -> dict[str, int]:
    """Read `red=3,green=2,blue=1`, or check the same as a mapping."""
    if isinstance(text, str):
        pairs = [item.partition("=")[::2] for item in text.split(",") if item.strip()]
    else:
        pairs = [(name, str(number)) for name, number in text.items()]
    roles: dict[str, int] = {}
    for name, number in pairs:
        role = role_named(name)
        if role is None or role in roles or not number.strip().isdecimal() or int(number) < 1:
            raise InputError(
                f"bands: cannot use '{name}={number}'; give each role once, as in red=3,green=2,blue=1 "
                f"(roles: {', '.join(ROLES)}; bands count from 1)"
            )
        roles[role] = int(number)
    if not roles:
        raise InputError("bands: names no band; write it as red=3,green=2,blue=1")
    return roles


def alpha_is_imagery(dataset: DatasetReader, probe: Probe) -> bool:
    """GDAL tags any fourth 8-bit band as alpha, but real transparency is nearly all on or off."""
    if dataset.count != 4 or dataset.colorinterp[3].name != "alpha":
        return False
    values = probe.values(4)
    values = values[values > 0]
    return len(values) > 0 and bool(np.mean(values < values.max()) > 0.5)


def find_roles(dataset: DatasetReader, *, alpha_is_nir: bool) -> tuple[dict[str, int], str | None]:
    """Return band numbers by role, and the reason if they are a guess."""
    described = {role: n for n, text in enumerate(dataset.descriptions, 1) if (role := role_named(text))}
    if set(RGB) <= set(described) or len(described) == dataset.count:
        return described, None
    own_tags = [dataset.tags(n) | dataset.tags(n, "IMAGERY") for n in dataset.indexes]
    by_wavelength = roles_by_wavelength(list(map(wavelength_of, dataset.descriptions, own_tags)))
    if set(RGB) <= set(by_wavelength):
        return by_wavelength, None
    evidence = " ".join([*map(os.path.basename, dataset.files[:1]), *dataset.tags().values()])
    if (numbered := roles_by_number(dataset.descriptions, evidence)) and len(numbered[0]) >= 3:
        return numbered
    tags = [colour.name for colour in dataset.colorinterp]
    if tags[0] == "palette":
        return dict(zip(RGB, (1, 2, 3), strict=True)), None
    count = dataset.count - (tags[-1] == "alpha" and not alpha_is_nir and dataset.count > 1)
    tagged = {role: n for n, tag in enumerate(tags[:count], 1) if tag != "gray" and (role := role_named(tag))}
    # Writers tag the first three bands R,G,B by habit, which no 8-band sensor delivers.
    if count == 8 and (not tagged or tagged == dict(zip(RGB, (1, 2, 3), strict=True))):
        return {role: n for n, role in enumerate(WORLDVIEW, 1)}, "8 bands are taken in WorldView order"
    if set(RGB) <= set(tagged):
        if count == 4 and len(tagged) == 3 and 4 not in tagged.values():
            reason = "band 4 is tagged alpha but holds an image, so it" if alpha_is_nir else "band 4"
            return tagged | {"nir": 4}, f"{reason} is taken as near infrared"
        return tagged, None
    if count <= 2:
        return {"pan": 1}, None if count == 1 else "band 1 of 2 is taken as panchromatic"
    if count == 3:
        order: tuple[str, ...] = RGB
    elif count == 4:
        order = (*RGB, "nir") if dataset.dtypes[0] == "uint8" else ("blue", "green", "red", "nir")
    else:
        order = ("blue", "green", "red", "rededge", "nir") if count == 5 else ("blue", "green", "red", "nir")
    return {role: n for n, role in enumerate(order, 1)}, f"untagged bands are taken as {', '.join(order)}"


def colour_roles(roles: Mapping[str, int]) -> tuple[str, ...]:
    """The roles that make a picture: red, green and blue, else the nearest three, else one."""
    if set(RGB) <= set(roles):
        return RGB
    if "pan" in roles:
        return ("pan",)
    present = tuple(role for role in reversed(WORLDVIEW) if role in roles)
    return present[-3:] if len(present) >= 3 else present[-1:]
