"""The package's exceptions. Each message is one line: the file, the cause and the way out."""

import re

_URL_USER = re.compile(r"(?<=://)[^/\s]*@")
_URL_QUERY = re.compile(r"((?:://|/vsicurl)[^\s?'\"]*)\?[^\s'\"]*?(?=:?(?:[\s'\"]|$))")


def redact(text: object) -> str:
    """Return `text` without the passwords and query strings of the URLs in it."""
    return _URL_QUERY.sub(r"\1", _URL_USER.sub("", str(text)))


def one_line(text: object) -> str:
    return " ".join(redact(text).split())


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
