"""Where an input is. A user's text is parsed here once, for all that opens, names, stamps or guards it."""

import hashlib
import os
import re
import stat
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from urllib.parse import parse_qsl, quote, unquote

from gpu_roads.errors import InputError, redact

# The network file systems, as rasterio and as GDAL spell them, anywhere in a chain such as /vsizip//vsis3/.
_REMOTE = re.compile(
    r"(?<![a-z])(https?|ftp|s3|gs|az|oss)://"
    r"|/vsi(curl|s3|gs|az|adls|oss|swift|webhdfs|hdfs)(_streaming)?[/?]",
    re.IGNORECASE,
)
# What may stand before a local file's name: /vsizip/, zip://, or a driver's NETCDF:".
_PREFIX = re.compile(r'(/vsi\w+/\{?|[\w+]+://|\w+:"?)+')
# What may follow it: :LAYER, #ID, /MEMBER or !MEMBER.
_PART = re.compile(r'[:#/!"}]')
_ESCAPED = "/vsicached?file="
# The parameters with which Amazon, Google, Azure and most APIs sign a URL. They change while the file does not.
_SIGNING = re.compile(
    r"x-(amz|goog)-.*|.*(token|signature|api_?key|accesskeyid|accessid)|key|auth|expires|policy|key-pair-id|sig",
    re.IGNORECASE,
)
_AZURE_SIGNING = re.compile(r"s([etpvrsi]|pr|ip|rt|dd|es|k[tesv]|[kau]oid|[kc]t?id)")
# Geometry that was given in Python stands in place of a path, as JSON.
_INLINE = '{"wkt": '
SHAPEFILE_PARTS = (".shp", ".shx", ".dbf", ".prj", ".cpg")

Stamps = dict[str, list[int] | None]


@dataclass(frozen=True, repr=False)
class Location:
    path: str  # a URL with its secrets, or a name that opens from any working folder
    file: str | None = None  # the local file that holds it, such as an archive
    layer: str | None = None
    shown: str = ""  # as the user gave it, less any secret

    def __repr__(self) -> str:
        return f"Location({self.shown!r})"

    @classmethod
    def of(cls, source: "str | os.PathLike[str] | Location") -> "Location":
        if isinstance(source, Location):
            return source
        text = os.fspath(source)
        if text.startswith(_INLINE):
            return cls(text, shown=f"the geometry given ({digest_of(text, 16)})")
        if os.path.exists(text):
            return cls(os.path.abspath(text), os.path.abspath(text), shown=text)
        if is_remote(text):
            return cls(text, shown=redact(_url_in(text)))
        if text.startswith(_ESCAPED):
            return cls.of(unquote(text.removeprefix(_ESCAPED), errors="surrogateescape"))
        prefix = _PREFIX.match(text)
        for start in (0, prefix.end()) if prefix else (0,):
            rest = text[start:]
            for end in reversed([*(mark.start() for mark in _PART.finditer(rest)), len(rest)]):
                is_geodatabase = rest[end:].startswith(":") and rest[:end].rstrip("/").lower().endswith(".gdb")
                if os.path.isfile(rest[:end]) or (is_geodatabase and os.path.isdir(rest[:end])):
                    return cls._within(text, os.path.abspath(rest[:end]), None if start else rest[end:])
        return cls(text, shown=redact(text))

    @classmethod
    def _within(cls, text: str, file: str, part: str | None) -> "Location":
        """`part` follows the file's name, unless a prefix leaves all of `text` to GDAL."""
        if part is None:
            return cls(text, file, shown=text)
        if part.startswith(":"):
            return cls(file, file, part[1:], text)
        is_member = part.startswith("/") and file.lower().endswith(".zip")
        return cls(f"{'/vsizip/' * is_member}{file}{part}", file, shown=text)

    @property
    def is_remote(self) -> bool:
        return self.file is None and not self.is_inline and is_remote(self.path)

    @property
    def is_inline(self) -> bool:
        return self.path.startswith(_INLINE)

    @property
    def text(self) -> str:
        """What `of` takes back, in any working folder."""
        return self.path if self.layer is None else f"{self.path}:{self.layer}"

    @property
    def name(self) -> str:
        """For logs and records, which take only Unicode."""
        return self.shown.encode(errors="backslashreplace").decode()

    @property
    def base_name(self) -> str:
        return PurePosixPath(unquote(self.shown) if self.is_remote else self.shown).name

    @property
    def suffix(self) -> str:
        """In lower case, and without a layer or a query."""
        return "" if self.is_inline else suffix_of(self.path)

    @property
    def identity(self) -> str:
        """What tells it from other inputs, and stays when a URL is signed anew. It holds no secret."""
        if not self.is_remote:
            return self.shown
        query = parse_qsl(_url_in(self.path).partition("?")[2], keep_blank_values=True)
        is_azure = any(key == "sig" for key, _ in query)
        kept = [
            pair
            for pair in query
            if not (_SIGNING.fullmatch(pair[0]) or (is_azure and _AZURE_SIGNING.fullmatch(pair[0])))
        ]
        # In an address such as /download?token=..., the token is all that names the file.
        kept = kept if kept or self.suffix else query
        return f"{self.shown} ({digest_of(repr(sorted(kept)), 16)})" if kept else self.shown

    @property
    def files(self) -> list[str]:
        """The local files that decide its content."""
        if self.file is None:
            return []
        base, suffix = os.path.splitext(self.file)
        parts = [base + case(part) for part in SHAPEFILE_PARTS for case in (str.lower, str.upper)]
        # While QGIS has a GeoPackage open, saved edits lie in SQLite's log.
        others = parts if suffix.lower() == ".shp" else [f"{self.file}-wal"]
        filled = (file for file in others if os.path.isfile(file) and os.path.getsize(file))
        return list(dict.fromkeys([self.file, *filled]))

    @property
    def for_gdal(self) -> str:
        """rasterio and pyogrio take only UTF-8, and pyogrio reads `a!b` as an archive. GDAL itself undoes escapes."""
        if self.file is None or is_plain(self.path) or (self.path != self.file and is_utf8(self.path)):
            return self.path
        return _ESCAPED + quote(os.fsencode(self.path))

    def require_regular(self) -> None:
        """GDAL seeks in what it reads, and would wait for ever at a pipe."""
        if self.file is not None and is_special(self.file):
            raise InputError(f"{self.shown}: is a pipe or a device; save its content as a file, and give that")


def is_remote(text: str) -> bool:
    """Whether a name, or the text of a VRT, leads to a server."""
    return _REMOTE.search(text) is not None


def is_special(path: str) -> bool:
    """Whether it is there, and neither a file nor a folder."""
    return os.path.exists(path) and stat.S_IFMT(os.stat(path).st_mode) not in (stat.S_IFREG, stat.S_IFDIR)


def is_utf8(path: str) -> bool:
    return re.search("[\ud800-\udfff]", path) is None


def is_plain(path: str) -> bool:
    """Whether a local path comes through the URL parsers of rasterio and pyogrio as it is."""
    return is_utf8(path) and re.search("[!;\t\r\n]|\\?$", path) is None


def suffix_of(path: str) -> str:
    return os.path.splitext(redact(_url_in(path)) if is_remote(path) else path)[1].lower()


def digest_of(text: str, digits: int = 8) -> str:
    return hashlib.sha256(os.fsencode(text)).hexdigest()[:digits]


def _url_in(text: str) -> str:
    """GDAL also takes a URL as one of several options, after `/vsicurl?`."""
    return dict(parse_qsl(text.partition("/vsicurl?")[2])).get("url", text)


def stamps(sources: Iterable[str]) -> Stamps:
    """The size and time of change of each source's files; None where it has no local one."""
    found: Stamps = {}
    for location in map(Location.of, sources):
        found[location.shown] = None
        for name, file in zip([location.shown, *location.files[1:]], location.files, strict=False):
            status = os.stat(file)
            found[name] = [status.st_size, status.st_mtime_ns]
    return found


def content_digest(location: Location) -> str:
    """The SHA-256 of a local input's files, one after the other."""
    digest = hashlib.sha256()
    below = sorted(Path(location.file or "").rglob("*")) if os.path.isdir(location.file or "") else []
    for path in filter(Path.is_file, [*map(Path, location.files), *below]):
        with open(path, "rb") as file:
            hashlib.file_digest(file, lambda: digest)
    digest.update((location.layer or "").encode(errors="surrogateescape"))
    return digest.hexdigest()
