"""The package's exceptions. Each message is one line: the file, the cause and the way out."""

import re

# A Path keeps one of a URL's two slashes, and GDAL often names a file without its folder.
_URL_USER = re.compile(r"(?:(?<=://)|(?<=[a-z]{2}:/))[^/]*@")
_URL, _PARAMETER = re.compile(":/|/vsicurl"), re.compile(r"[\w.%-]+=")
_PASSWORD = re.compile(r"(\b(?:password|pwd)=).*", re.IGNORECASE)


def _redact_word(found: re.Match[str]) -> str:
    word = found[0].rstrip("'\"):,;")
    before, _, query = word.partition("?")
    plain = before if _URL.search(before) or _PARAMETER.match(query) else word
    return _PASSWORD.sub(r"\1", _URL_USER.sub("", plain)) + found[0][len(word) :]


def redact(text: object) -> str:
    """Return `text` without the passwords and query strings of the URLs in it."""
    return re.sub(r"\S+", _redact_word, str(text))


def one_line(text: object) -> str:
    """Fit to show: without secrets, and with the bytes of a file's name that are no UTF-8 as escapes."""
    return " ".join(redact(text).split()).encode(errors="backslashreplace").decode()


class GpuRoadsError(Exception):
    """Root of all errors that the package raises on purpose."""

    exit_status = 1

    def __init__(self, message: str) -> None:
        super().__init__(one_line(message))


class InputError(GpuRoadsError):
    """A file, an option or a configuration key is wrong."""

    exit_status = 2


class RunError(GpuRoadsError):
    """The input was sound, but the run failed."""
