"""The scenes in folders, globs, list files and local STAC catalogues."""

import glob
import os
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import filterfalse
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from gpu_roads.errors import InputError
from gpu_roads.scene.sources.delivery import Source, as_mosaic, location_of
from gpu_roads.scene.sources.grouping import Tiles, sort_files
from gpu_roads.scene.sources.rasters import files_in, is_product_folder
from gpu_roads.scene.sources.stac import beside, read_items
from gpu_roads.support.location import Location, digest_of, is_special
from gpu_roads.support.textfile import read_text

_LISTS = (".txt", ".lst", ".list")


class Found(NamedTuple):
    source: Source
    stem: str
    identity: str  # the source without what changes between runs, such as a URL's signature


class Search:
    """Gathers scenes. `left_out` has the reason for each file that is none, and is part of none."""

    def __init__(self, skipped: Sequence[Path]) -> None:
        self._skipped = [path.resolve() for path in skipped]
        self.found: list[Found] = []
        self.left_out: dict[str, str] = {}

    def _add(self, source: Source, stem: str | None = None) -> None:
        if isinstance(source, str):
            source = source if "://" in source or source.startswith("/vsi") else os.path.abspath(source)
            stem = stem or PurePosixPath(Location.of(source).base_name).stem
        stem = re.sub(r'[\x00-\x1f/\\:*?"<>|]', "_", stem or "").lstrip(".")[:150]
        self.found.append(Found(source, stem or "scene", location_of(source).identity))

    def add_files(self, files: Iterable[str]) -> None:
        """Add the scenes that these files, and the zips among them, make up."""
        plain = []
        for file in map(os.path.abspath, files):
            try:
                plain += [file] if os.path.basename(file).startswith(".") else files_in(file) or [file]
            except InputError:
                self._add(file)  # to fail alone, with its reason
        sorted_files = sort_files(plain)
        self.left_out |= sorted_files.left_out
        for group in sorted_files.scenes:
            self._add(group if len(group.files) > 1 or isinstance(group, Tiles) else group.files[0], group.stem)

    def _files_below(self, folder: str) -> list[str]:
        files = []
        for parent, folders, names in os.walk(folder):
            if is_product_folder(parent):
                self._add(parent)
                folders.clear()
                continue
            folders[:] = [
                n for n in folders if not n.startswith(".") and Path(parent, n).resolve() not in self._skipped
            ]
            files += [os.path.join(parent, name) for name in names]
        return files

    def add_entries(self, entries: Sequence[str], *, listed: bool = False) -> None:
        """Add what the user names. A shell expands `folder/*` to sidecars and band files too."""
        files = [entry for entry in entries if os.path.isfile(entry) and not entry.lower().endswith((*_LISTS, ".json"))]
        if len(files) > 1:
            self.add_files(files)
        handled = set(files) if len(files) > 1 else set()
        for entry in entries:
            if entry not in handled:
                self._add_entry(entry, listed)

    def _add_entry(self, entry: str, listed: bool) -> None:
        suffix, is_file = os.path.splitext(entry)[1].lower(), os.path.isfile(entry)
        if os.path.isdir(entry):
            self.add_files(self._files_below(entry))
        elif is_file and suffix in _LISTS and not listed:
            self.add_entries(_entries_of(entry), listed=True)
        elif is_file and suffix == ".json":
            for item in read_items(os.path.abspath(entry)):
                self._add(item, item.id)
        elif is_file and suffix == ".zip":
            self.add_files([entry])
        elif is_file or is_special(entry) or "://" in entry or entry.startswith("/vsi") or ".zip/" in entry:
            self._add(entry)
        elif matches := glob.glob(entry, recursive=True):
            below = [file for match in matches if os.path.isdir(match) for file in self._files_below(match)]
            self.add_files({*below, *filterfalse(os.path.isdir, matches)})
        elif listed:
            self._add(entry)  # to fail alone
        else:
            raise InputError(f"{entry}: no such file or folder, and no match as a pattern; check the path")


def _entries_of(path: str) -> list[str]:
    """One input a line, from the list's own folder or else the working one; # starts a comment line."""
    entries = [line.strip().strip("\"'") for line in read_text(path).split("\n")]
    places = {entry: beside(path, entry) for entry in entries if entry and not entry.startswith("#")}
    return [entry if not os.path.exists(near) and os.path.exists(entry) else near for entry, near in places.items()]


def _told_apart(found: list[Found]) -> list[Found]:
    """Two URLs of one run that differ only in what looked like a signature may well be two scenes."""
    urls = [scene.source if isinstance(scene.source, str) else "" for scene in found]
    sharing = defaultdict(set)
    for scene, url in zip(found, urls, strict=True):
        sharing[scene.identity].add(url)
    return [
        scene._replace(identity=f"{scene.identity} ({digest_of(url, 16)})")
        if url and len(sharing[scene.identity] - {""}) > 1
        else scene
        for scene, url in zip(found, urls, strict=True)
    ]


def find_scenes(
    inputs: Sequence[str | os.PathLike[str]], skipped: Sequence[Path], *, mosaic: bool = False
) -> tuple[list[Found], dict[str, str]]:
    """Return each scene once, in an order that does not depend on that of the inputs, and the files left out.

    `skipped` are the output folders.
    """
    entries, search = [os.fspath(entry) for entry in inputs], Search(skipped)
    search.add_entries(entries)
    if not search.found:
        raise InputError(
            f"{', '.join(entries) or 'the input'}: holds no scene; give rasters, such as .tif, .jp2 or .vrt files"
        )
    if mosaic:
        source, search.found = as_mosaic([scene.source for scene in search.found]), []
        search._add(source, getattr(source, "stem", None))
    scenes = {scene.identity: scene for scene in _told_apart(search.found)}
    return [scenes[identity] for identity in sorted(scenes)], dict(sorted(search.left_out.items()))
