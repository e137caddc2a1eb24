"""Reading a configuration from a TOML file or a preset."""

import os
import re
import tomllib
from pathlib import Path
from typing import Any

from gpu_roads.config import CONFIG_VERSION, PATH_KEYS, hint, normal_keys
from gpu_roads.errors import InputError
from gpu_roads.support.resources import shipped
from gpu_roads.support.textfile import read_text


def presets() -> dict[str, Path]:
    return {path.stem: path for path in sorted(shipped("configs").glob("*.toml"))}


def load_config(name: str | os.PathLike[str]) -> dict[str, Any]:
    """Read a TOML file or a preset. Paths in it count from its own folder."""
    path = Path(name)
    if not path.is_file():
        if (preset := presets().get(str(name).lower())) is None:
            raise InputError(f"{name}: is neither a file nor a preset; {hint(path.stem, presets())}")
        path = preset
    try:
        values = normal_keys(tomllib.loads(read_text(path, max_bytes=1 << 20)))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f'{path}: is not valid TOML ({error}); write lines such as method = "spectral"') from None
    version = values.pop("version", CONFIG_VERSION)
    if str(version).strip() not in (f"{CONFIG_VERSION}", f"{CONFIG_VERSION}.0"):
        raise InputError(f"{path}: has version {version}, but this gpu-roads reads {CONFIG_VERSION}; upgrade gpu-roads")
    for key in PATH_KEYS:
        if isinstance(values.get(key), str) and not re.search(r"^auto$|://|^\{|^[-\d., ]+$", values[key].lower()):
            values[key] = str(path.parent / os.path.expanduser(values[key]))
    return values
