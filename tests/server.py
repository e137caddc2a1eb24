"""A web server on the loopback interface that serves a folder, and fails as it is told to."""

import http.server
import json
import re
import threading
from contextlib import contextmanager
from typing import NamedTuple
from urllib.parse import parse_qsl, unquote, urlsplit


class Request(NamedTuple):
    method: str
    path: str
    query: dict
    first: int  # the first byte that it asks for
    headers: dict
    body: object


class Server(http.server.ThreadingHTTPServer):
    """`fault(request)` gives None, a status, "cut" or "stall". `route(request)` names the file to serve."""

    def __init__(self, folder):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.folder, self.requests, self.stalling, self.ended = folder, [], threading.Event(), threading.Event()
        self.fault, self.route = lambda _: None, lambda request: request.path.rpartition("/")[2]
        self.address = f"127.0.0.1:{self.server_port}"
        # GDAL remembers a URL's content, and a later server may get the same port.
        self.url = f"http://{self.address}/{folder.name}"

    def handle_error(self, *_):
        """Clients hang up."""


class _Handler(http.server.BaseHTTPRequestHandler):
    def log_message(self, *_):
        pass

    def answer(self, status, length=0, **headers):
        self.send_response(status)
        for key, value in ({"Content-Length": length, "Accept-Ranges": "bytes"} | headers).items():
            self.send_header(key, value)
        self.end_headers()

    def do_GET(self):
        server, url = self.server, urlsplit(self.path)
        wanted = re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", ""))
        body = json.loads(self.rfile.read(int(self.headers.get("Content-Length", 0))) or "null")
        first = int(wanted[1]) if wanted else 0
        request = Request(self.command, unquote(url.path), dict(parse_qsl(url.query)), first, dict(self.headers), body)
        server.requests.append(request)
        file, fault = server.folder / server.route(request), server.fault(request)
        if isinstance(fault, int) or not file.is_file():
            return self.answer(fault if isinstance(fault, int) else 404)
        content = file.read_bytes()
        part = content[first : int(wanted[2]) + 1] if wanted else content
        span = {"Content-Range": f"bytes {first}-{first + len(part) - 1}/{len(content)}"} if wanted else {}
        self.answer(206 if wanted else 200, len(part), **span)
        if self.command != "HEAD":
            self.wfile.write(part[: len(part) // 2] if fault else part)
            if fault == "stall":
                server.stalling.set()
                server.ended.wait()
        return None

    do_HEAD = do_POST = do_GET


@contextmanager
def serving(folder):
    with Server(folder) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield server
        finally:
            server.ended.set()
            server.shutdown()
