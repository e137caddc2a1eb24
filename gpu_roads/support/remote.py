"""Reading from servers: time limits, retries, and the true cause of a read that failed.

GDAL repeats a request that gets a transient status. It does not repeat one whose body is cut short, and it reports
either as a damaged file. Only its debug messages tell what the server did, so they are read here.
"""

import ctypes
import functools
import logging
import math
import os
import re
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from http import HTTPStatus
from types import ModuleType
from typing import Any, ParamSpec, TypeVar

from gpu_roads.errors import GpuRoadsError, InputError, RunError, redact
from gpu_roads.support.location import is_remote

P = ParamSpec("P")
T = TypeVar("T")
RETRIES, FIRST_DELAY_S = 4, 0.25
TRANSIENT_STATUSES = (429, 500, 502, 503, 504)
CONNECT_S, STALL_S = 10, 20
# No retry of a broken transfer begins later than this after the first try did.
_LAST_RETRY_S = 30
_HTTP_SETTINGS = {
    "GDAL_HTTP_MAX_RETRY": RETRIES,
    "GDAL_HTTP_RETRY_DELAY": FIRST_DELAY_S,
    "GDAL_HTTP_CONNECTTIMEOUT": CONNECT_S,
    "GDAL_HTTP_LOW_SPEED_TIME": STALL_S,
    "GDAL_HTTP_LOW_SPEED_LIMIT": 1,
    "GDAL_HTTP_TIMEOUT": 120,
}
# Only the network file systems write debug messages under these keys.
DEBUG_KEYS = "VSICURL S3 GS AZURE ADLS OSS SWIFT WEBHDFS"
_REQUEST = re.compile(r"Downloading (\d+)-\d+ \((\S+)\)")
_RESPONSE = re.compile(r"Got response_code=(\d+)")
_BREAK = re.compile(r"DownloadRegion\(\S+\): response_code=(?:0|206), msg=(.+)")
_BREAK_AT_OPENING = re.compile(r"CURL error: (.*(?:too slow|Empty reply|reset by peer).*)")
_STATUS = re.compile(r"HTTP (?:response|error) code(?: on \S+)?: (\d{3})")

_own = threading.local()
_exchanges: list["Exchange"] = []
_last_broken: "Exchange | None" = None


class BrokenTransfer(RunError):
    """A server stalled or hung up. The read may be tried again."""


def http_settings() -> dict[str, str]:
    """GDAL's options for requests, but for those that the user has set."""
    return {key: str(value) for key, value in _HTTP_SETTINGS.items() if key not in os.environ}


def status_error(name: str, status: int) -> GpuRoadsError:
    phrase = next((f" {known.phrase}" for known in HTTPStatus if known == status), "")
    if status >= 500 or status in TRANSIENT_STATUSES:
        return RunError(f"{name}: the server keeps answering HTTP {status}{phrase}; try again later")
    return InputError(f"{name}: the server answers HTTP {status}{phrase}; check the address and your access")


def _broken(name: str, cause: str) -> BrokenTransfer:
    return BrokenTransfer(f"{name}: the server stalls or breaks off ({cause}); try again later")


def status_in(message: str) -> int | None:
    """The last HTTP status that GDAL's errors or warnings name."""
    return next(map(int, reversed(_STATUS.findall(message))), None)


class Exchange:
    """What went wrong among one thread's requests for `path`, which may be the text of a VRT."""

    def __init__(self, path: str) -> None:
        self._path = path
        self._request: tuple[str, ...] = ()
        self.refused: dict[tuple[str, ...], int] = {}  # by first byte and URL, until a retry succeeds
        self.broken: str | None = None
        self.has_begun = False  # whether a server has been asked for data
        self.is_in_doubt = False  # whether GDAL raised an error
        self.began, self.ended = time.monotonic(), math.inf

    def note(self, message: str) -> None:
        if request := _REQUEST.search(message):
            self._request, self.has_begun = request.groups(), True
        elif broken := _BREAK.search(message):
            self.broken = broken[1]
        elif response := _RESPONSE.search(message):
            self.refused.pop(self._request, None)
            if int(response[1]) >= 400 and int(response[1]) != HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
                self.refused[self._request] = int(response[1])

    @property
    def is_remote(self) -> bool:
        return self.has_begun or is_remote(self._path)

    @property
    def may_be_remote(self) -> bool:
        return self.is_remote or self._path.lower().endswith(".vrt")

    @property
    def has_failed(self) -> bool:
        """A failed request counts even if GDAL went on, as it does without a mask that it could not read."""
        return bool(self.refused) or self.broken is not None

    def without_secrets(self, message: str) -> str:
        """GDAL often names a file by what follows its last slash, which may be a part of a signature."""
        for url in (self._path, *self._request[1:]):
            if "/" in (query := url.partition("?")[2]) and is_remote(url) and (tail := os.path.basename(query)):
                message = message.replace(url, redact(url)).replace(tail, "")
        return redact(message)

    def error(self, name: str, gdal_error: str = "") -> GpuRoadsError | None:
        if status := next(reversed(self.refused.values()), None) or status_in(gdal_error):
            return status_error(name, status)
        cause = self.broken or next(iter(_BREAK_AT_OPENING.findall(gdal_error)), None)
        return _broken(name, cause) if cause else None


@contextmanager
def watched(path: str, extension: ModuleType) -> Iterator[Exchange]:
    """Note this thread's requests. Even a local VRT may lead to some. `extension` is a module that links to GDAL."""
    global _last_broken
    outer, exchange = getattr(_own, "exchange", None), Exchange(path)
    _own.exchange = exchange
    _exchanges.append(exchange)
    try:
        yield exchange
    except Exception:
        exchange.is_in_doubt = True
        raise
    finally:
        _own.exchange = outer
        if exchange.is_in_doubt and exchange.broken is None and not exchange.refused and exchange.may_be_remote:
            # It may have read the cut body that another thread left in GDAL's cache.
            others = [one for one in (*_exchanges, _last_broken) if one and one.ended > exchange.began]
            exchange.broken = next((one.broken for one in others if one.broken), None)
        if exchange.has_failed or (exchange.is_in_doubt and exchange.may_be_remote):
            # GDAL keeps cut bodies and refusals too. pyogrio, and rasterio before 1.5, have no call for this.
            ctypes.CDLL(extension.__file__).VSICurlClearCache()
        exchange.ended = time.monotonic()
        _last_broken = exchange if exchange.broken else _last_broken
        _exchanges.remove(exchange)


def is_waiting() -> bool:
    """Whether any thread is reading from a server, which no signal can interrupt."""
    return any(exchange.is_remote for exchange in list(_exchanges))


def retried(read: Callable[P, T]) -> Callable[P, T]:
    """Call `read` again after a broken transfer. It must open its files itself."""

    @functools.wraps(read)
    def with_retries(*arguments: P.args, **options: P.kwargs) -> T:
        began, retries = time.monotonic(), 0
        while True:
            try:
                return read(*arguments, **options)
            except BrokenTransfer as error:
                if retries == RETRIES or time.monotonic() - began > _LAST_RETRY_S:
                    raise RunError(str(error)) from None  # which no caller retries
            time.sleep(FIRST_DELAY_S * 2**retries)
            retries += 1

    return with_retries


@retried
def fetch(url: str, *, method: str | None = None, headers: Any = None, body: Any = None) -> bytes:
    """A whole file, under the limits and retries that rasters have."""
    import requests
    from urllib3 import Retry

    retries = Retry(
        RETRIES, connect=0, read=0, allowed_methods=None, status_forcelist=TRANSIENT_STATUSES,
        backoff_factor=FIRST_DELAY_S, raise_on_status=False, respect_retry_after_header=False,
    )  # fmt: skip
    # urllib3 logs each retry with its whole URL.
    logging.getLogger("urllib3.connectionpool").addFilter(_without_secrets)
    try:
        with requests.Session() as session:
            session.mount(url, requests.adapters.HTTPAdapter(max_retries=retries))
            response = session.request(method or "GET", url, headers=headers, json=body, timeout=(CONNECT_S, STALL_S))
    except (requests.ConnectionError, requests.Timeout, requests.exceptions.ChunkedEncodingError):
        raise _broken(url, "no whole response came") from None
    except (requests.RequestException, ValueError, TypeError, AttributeError) as error:
        raise InputError(f"{url}: cannot be requested ({type(error).__name__}); check the address") from None
    if not response.ok:
        raise status_error(url, response.status_code)
    return response.content


def _without_secrets(record: logging.LogRecord) -> bool:
    record.msg, record.args = redact(record.getMessage()), ()
    return True


def _on_gdal_message(record: logging.LogRecord) -> bool:
    """Note a message, and pass it on as rasterio's level has it, without the secrets of its URLs."""
    is_wanted = logging.getLogger("rasterio").isEnabledFor(record.levelno)
    if (exchange := getattr(_own, "exchange", None)) is not None:
        exchange.note(record.getMessage())
        if is_wanted:
            record.msg, record.args = exchange.without_secrets(record.getMessage()), ()
    return is_wanted


def listen_to_rasterio() -> None:
    """These loggers get GDAL's messages."""
    for logger in map(logging.getLogger, ("rasterio._env", "rasterio._err")):
        logger.setLevel(logging.DEBUG)
        logger.addFilter(_on_gdal_message)
