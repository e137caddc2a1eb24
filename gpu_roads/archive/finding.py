"""The scenes in folders, globs, list files and local STAC catalogues."""

import glob
import json
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple
from urllib.parse import unquote

from gpu_roads.errors import InputError, redact
from gpu_roads.scene.source import is_raster, rasters_in_archive
from gpu_roads.support.textfile import read_text

_LISTS = (".txt", ".lst", ".list")
_PICTURES = (".png", ".jpg", ".jpeg")
_COMPANION = re.compile(
    r"(^|[-_.])(browse|thumb|thumbnail|preview|quicklook|ql|udm2?|udm_clip|udm2_clip)$", re.IGNORECASE
)


class Found(NamedTuple):
    source: str
    stem: str

    @property
    def identity(self) -> str:
        """The source without what changes between runs, such as a URL's signature."""
        return redact(self.source)


def _scene(source: str, stem: str | None = None) -> Found:
    if "://" not in source and not source.startswith("/vsi"):
        source = os.path.abspath(source)
    name = stem or PurePosixPath(unquote(redact(source)) if "://" in source else source).stem
    return Found(source, re.sub(r'[\x00-\x1f/\\:*?"<>|]', "_", name).lstrip(".")[:150] or "scene")


def _without_sidecars(files: Sequence[str]) -> Iterator[Found]:
    """Thumbnails, usable-data masks and a picture beside a scene of its name are no scenes."""
    main = {os.path.splitext(file)[0] for file in files if is_raster(file) and not file.lower().endswith(_PICTURES)}
    for file in files:
        base, suffix = os.path.splitext(file)
        if os.path.basename(file).startswith(".") or _COMPANION.search(os.path.basename(base)):
            continue
        if suffix.lower() == ".zip":
            try:
                yield from _without_sidecars(rasters_in_archive(file))
            except InputError:
                yield _scene(file)  # to fail alone, with its reason
        elif is_raster(file) and not (
            suffix.lower() in _PICTURES and (base in main or os.path.splitext(base)[0] in main)
        ):
            yield _scene(file)


def _walk(folder: str, skipped: Sequence[Path]) -> Iterator[Found]:
    for parent, folders, files in os.walk(folder):
        folders[:] = sorted(
            name for name in folders if not name.startswith(".") and Path(parent, name).resolve() not in skipped
        )
        yield from _without_sidecars([os.path.join(parent, name) for name in sorted(files)])


def _beside(file: str, reference: str) -> str:
    if "://" in reference or reference.startswith("/vsi"):
        return reference.removeprefix("file://")
    return os.path.normpath(os.path.join(os.path.dirname(file), os.path.expanduser(reference)))


def _listed(path: str, skipped: Sequence[Path]) -> Iterator[Found]:
    """One input a line, from the list's own folder or else the working one; # starts a comment line."""
    for line in read_text(path).split("\n"):
        entry = line.strip().strip("\"'")
        if entry and not entry.startswith("#"):
            near = _beside(path, entry)
            entry = entry if not os.path.exists(near) and os.path.exists(entry) else near
            yield from _expand(entry, skipped, listed=True)


def _stac(path: str, seen: set[str]) -> Iterator[Found]:
    if (real := os.path.realpath(path)) in seen:
        return
    seen.add(real)
    try:
        node = json.loads(read_text(path))
        if "stac_version" not in node and "features" not in node:
            raise ValueError("it has no stac_version")
        for item in node.get("features", [node] if node.get("type") == "Feature" else []):
            yield _item(path, item)
        links = [_beside(path, link["href"]) for link in node.get("links", ()) if link.get("rel") in ("child", "item")]
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(f"{path}: is no STAC catalogue or item ({error}); give its catalog.json") from None
    for link in links:
        if "://" in link:
            raise InputError(
                f"{path}: links to {link}, but only local catalogues are read; download it, or list the scenes' URLs"
            )
        yield from _stac(link, seen) if os.path.isfile(link) else [_scene(link)]


def _item(path: str, item: dict[str, Any]) -> Found:
    """The item's picture if it has one, else its first raster of data."""
    rasters = {
        key: asset for key, asset in item["assets"].items()
        if (is_raster(asset["href"]) or "tiff" in asset.get("type", ""))
        and not {"thumbnail", "overview", "metadata"} & {key, *asset.get("roles", ())}
    }  # fmt: skip
    if not rasters:
        return _scene(path, str(item["id"]))  # to fail alone
    best = min(
        rasters,
        key=lambda key: (
            "visual" not in (key, *rasters[key].get("roles", ())),
            "data" not in rasters[key].get("roles", ()),
        ),
    )
    return _scene(_beside(path, rasters[best]["href"]), str(item["id"]))


def _expand(entry: str, skipped: Sequence[Path], *, listed: bool = False) -> Iterable[Found]:
    suffix = os.path.splitext(entry)[1].lower()
    if os.path.isdir(entry):
        return _walk(entry, skipped)
    if "://" in entry or entry.startswith("/vsi") or ".zip/" in entry:
        return [_scene(entry)]
    if os.path.isfile(entry):
        if suffix in _LISTS and not listed:
            return _listed(entry, skipped)
        return (
            _stac(entry, set())
            if suffix == ".json"
            else _without_sidecars([entry])
            if suffix == ".zip"
            else [_scene(entry)]
        )
    if matches := sorted(glob.glob(entry, recursive=True)):
        in_folders = [found for match in matches if os.path.isdir(match) for found in _walk(match, skipped)]
        return [*in_folders, *_without_sidecars([match for match in matches if os.path.isfile(match)])]
    if listed:
        return [_scene(entry)]  # to fail alone
    raise InputError(f"{entry}: no such file or folder, and no match as a pattern; check the path")


def find_scenes(inputs: Sequence[str | os.PathLike[str]], skipped: Sequence[Path]) -> list[Found]:
    """Each scene once, in an order that does not depend on that of the inputs. `skipped` are the output folders."""
    entries = [os.fspath(entry) for entry in inputs]
    # A shell expands `folder/*` to sidecars too.
    loose = [entry for entry in entries if os.path.isfile(entry) and not entry.lower().endswith((*_LISTS, ".json"))]
    found = list(_without_sidecars(loose)) if len(loose) > 1 else []
    handled = set(loose) if len(loose) > 1 else set()
    found += [
        scene
        for entry in entries
        if entry not in handled
        for scene in _expand(entry, [path.resolve() for path in skipped])
    ]
    if not found:
        raise InputError(
            f"{', '.join(entries) or 'the input'}: holds no scene; give rasters, such as .tif, .jp2 or .vrt files"
        )
    return sorted({scene.identity: scene for scene in found}.values(), key=lambda scene: scene.identity)
