"""What a batch has done: `DIR/manifest/NAME.json`, one record a scene.

A record is replaced whole, so shards share the folder without locks and a kill tears nothing.
"""

import json
import os
from collections import Counter
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from gpu_roads.archive.finding import Found
from gpu_roads.config import PATH_KEYS, RUN_KEYS
from gpu_roads.engine.settings import Settings
from gpu_roads.errors import InputError
from gpu_roads.methods.learned.models.loading import ONCE_SHIPPED, SHIPPED
from gpu_roads.support.files import staged
from gpu_roads.support.location import Location, Stamps, content_digest, digest_of, is_remote, stamps

MANIFEST_VERSION = 1
Record = dict[str, Any]
_SIDECARS = (".aux.xml", ".msk", ".ovr")


def watched_files(source: str, parts: Iterable[str] = ()) -> list[str]:
    """A scene's files, and the sidecars whose arrival would change it."""
    return [source, *(source + suffix for suffix in _SIDECARS), *parts]


def _stamp(path: str) -> list[int] | None:
    try:
        status = os.stat(path)
    except OSError:
        return None
    return [status.st_size, status.st_mtime_ns]


def are_unchanged(files: Stamps) -> bool:
    """Earlier releases gave `FILE#ID` no stamp, and that of the file itself is there too."""
    if all(_stamp(name) == stamp and not name.lower().endswith(".gpkg") for name, stamp in files.items()):
        return True  # plain files, which need none of the search below
    files = {name: stamp for name, stamp in files.items() if stamp or ".json#" not in name}
    return stamps(files) == files


def configuration_of(settings: Settings) -> Record:
    """All that decides the results. Files count by their content."""
    options = settings.options.model_dump(exclude=set(RUN_KEYS), exclude_defaults=True)
    if settings.options.method in ("auto", "learned"):
        options.setdefault("model", str(SHIPPED))
    for key in PATH_KEYS:
        if key in options:
            location = Location.of(options[key])
            options[key] = location.identity if location.file is None else f"sha256:{content_digest(location)}"
    if "nodata" in options:
        options["nodata"] = repr(options["nodata"])  # NaN is no JSON, and equals nothing
    configuration: Record = json.loads(json.dumps(options | settings.stated_sections(), sort_keys=True))
    return configuration


def with_earlier_models(settings: Settings) -> list[Record]:
    """The configurations that these settings had in earlier releases, where they mean the shipped model."""
    configuration = configuration_of(settings)
    if settings.options.model is not None or "model" not in configuration:
        return []
    return [configuration | {"model": f"sha256:{digest}"} for digest in ONCE_SHIPPED]


class Manifest:
    def __init__(self, output: Path) -> None:
        self.folder = output / "manifest"

    def read(self, name: str) -> Record | None:
        path = f"{self.folder}/{name}.json"  # a Path would take longer to make than the file to read
        try:
            with open(path, "rb") as file:
                record: Record = json.loads(file.read())
            version, _, _ = int(record["version"]), record["source"], record["state"]
        except FileNotFoundError:
            return None
        except (ValueError, KeyError, TypeError):
            return {"source": None, "state": "damaged"}
        if version > MANIFEST_VERSION:
            raise InputError(
                f"{path}: has version {version}, but this gpu-roads reads {MANIFEST_VERSION}; upgrade gpu-roads"
            )
        return record

    def write(self, name: str, record: Record) -> None:
        time = datetime.now(UTC).isoformat(timespec="seconds")
        with staged(self.folder / f"{name}.json") as file:
            file.write_text(
                json.dumps({"version": MANIFEST_VERSION, "name": name, "time": time, **record}, indent=1), "utf-8"
            )

    def names(self, scenes: Sequence[Found]) -> list[str]:
        """A scene's own name where that is free, else with a digest of its path. A name once given stays."""
        uses = Counter(scene.stem.casefold() for scene in scenes)
        names, known = [], {name.casefold() for name in (os.listdir(self.folder) if self.folder.is_dir() else ())}

        def read(name: str) -> Record | None:
            return self.read(name) if f"{name}.json".casefold() in known else None

        for scene in scenes:
            marked = f"{scene.stem}-{digest_of(scene.identity)}"
            owner = (read(scene.stem) or {}).get("source")
            if owner == scene.identity:
                names.append(scene.stem)
                continue
            # A scene that moved, with its archive, takes its old name along.
            is_free = uses[scene.stem.casefold()] == 1 and (
                owner is None or (not is_remote(owner) and Location.of(owner).file is None)
            )
            names.append(scene.stem if is_free and read(marked) is None else marked)
        return names
