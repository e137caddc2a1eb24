"""Servers that fail, in every form of address, and the secrets of those addresses."""

import logging
import signal
import socket
import subprocess
from collections import Counter
from urllib.parse import quote

import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

import gpu_roads
from gpu_roads.errors import redact
from gpu_roads.support.location import Location
from gpu_roads.support.remote import RETRIES
from tests import drawing
from tests.drawing import GRID, lines, on_map
from tests.processes import COMMAND, gpu_roads_process

FAST = ("--method", "ridge", "--workers", 2)
FORMS = ("http", "vsicurl", "options", "s3", "vsis3", "gs", "az", "vsiaz")
SIGNATURE = "?sv=1&sig=SECRET/SECRET"
PAST_THE_HEADER = 20_000


@pytest.fixture
def scenes(server):
    image = np.tile(drawing.photo(GRID, 9), (1, 2, 3))
    drawing.save(server.folder / "strips.tif", image)
    return drawing.save(server.folder / "tiles.tif", image, tiled=True, compress="deflate")


@pytest.fixture
def address(server, monkeypatch):
    """Each cloud's driver is pointed at the test's own server, and asked for no credentials."""
    for key, value in {
        "AWS_S3_ENDPOINT": server.address, "AWS_HTTPS": "NO", "AWS_VIRTUAL_HOSTING": "FALSE",
        "AWS_NO_SIGN_REQUEST": "YES", "CPL_GS_ENDPOINT": f"http://{server.address}/", "GS_NO_SIGN_REQUEST": "YES",
        "AZURE_STORAGE_CONNECTION_STRING": "DefaultEndpointsProtocol=http;AccountName=a;AccountKey=YQ==;"
        f"BlobEndpoint=http://{server.address}/a;",
    }.items():  # fmt: skip
        monkeypatch.setenv(key, value)

    def of(form, name):
        url, key = f"{server.url}/{name}", f"{server.folder.name}/{name}"
        plain = {"http": url, "vsicurl": f"/vsicurl/{url}", "options": f"/vsicurl?url={quote(url, safe='')}"}
        return plain.get(form) or (f"/{form}/{key}" if form.startswith("vsi") else f"{form}://{key}")

    return of


@pytest.mark.usefixtures("scenes")
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("fault", [503, "cut"])
def test_a_transient_fault_is_retried(command, server, address, form, fault):
    left = [fault] * 3
    server.fault = lambda request: left.pop() if left and request.first > PAST_THE_HEADER else None
    found = command("extract", address(form, "strips.tif"), *FAST, "--json").json
    assert (left, found["length_km"]) == ([], pytest.approx(14.4, rel=0.02))


@pytest.mark.usefixtures("scenes")
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("status", "exit_status"), [(500, 1), (403, 2)])
def test_a_lasting_status_is_named(command, server, address, tmp_path, form, status, exit_status):
    for name, is_refused in (
        ("strips.tif", lambda request: request.first > PAST_THE_HEADER),
        ("tiles.tif", lambda request: request.first > PAST_THE_HEADER),
        ("tiles.tif", lambda request: request.method == "GET"),
        ("strips.tif", lambda request: True),
    ):
        server.requests.clear()
        server.fault = lambda request, is_refused=is_refused: status if is_refused(request) else None
        result = command("extract", address(form, name), *FAST, "-q")
        assert (result.status, result.err.count("\n"), f"HTTP {status}" in result.err) == (exit_status, 1, True), result
        # Each of the three threads that read may be in a request, which libtiff makes up to three times.
        assert len(server.requests) < 20 + 3 * 3 * (1 + RETRIES * (status == 500))
    assert not list(tmp_path.glob("*roads*"))
    server.fault = lambda _: None
    assert command("info", address(form, name)).status == 0


@pytest.mark.usefixtures("scenes")
def test_a_local_mosaic_of_urls_and_a_map_in_a_bucket_are_retried_too(server, address, tmp_path):
    """In a process of their own, for GDAL reads these under the lock that the server needs."""
    (tmp_path / "local.vrt").write_text(
        '<VRTDataset rasterXSize="1200" rasterYSize="800"><GeoTransform>0,1,0,0,0,-1</GeoTransform>'
        '<VRTRasterBand dataType="Byte" band="1"><SimpleSource>'
        f"<SourceFilename>/vsicurl/{server.url}/strips.tif</SourceFilename></SimpleSource></VRTRasterBand></VRTDataset>"
    )
    drawing.save_vectors(server.folder / "aoi.geojson", [shapely.box(0, -800, 1200, 0)])
    arguments = ("extract", "local.vrt", *FAST, "--aoi", address("vsiaz", "aoi.geojson"), "--overwrite", "-q")
    left = {"strips.tif": [503, "cut", 503], "aoi.geojson": [503] * 3}
    server.fault = lambda request: ((request.method == "GET" and left.get(server.route(request))) or [None]).pop()
    assert gpu_roads_process(*arguments, cwd=tmp_path).returncode == 0
    assert not any(left.values())
    for name in left:
        server.fault = lambda request, name=name: 500 if server.route(request) == name else None
        failed = gpu_roads_process(*arguments, cwd=tmp_path)
        assert (failed.returncode, "HTTP 500" in failed.stderr) == (1, True), failed.stderr


def test_a_request_is_retried_as_often_as_the_manual_says(command, server, scenes):
    drawing.save_vectors(server.folder / "map.geojson", on_map(lines(*GRID)))
    server.fault = lambda _: 502
    for arguments in (("info", f"{server.url}/tiles.tif"), ("evaluate", *[f"{server.url}/map.geojson"] * 2)):
        server.requests.clear()
        result = command(*arguments)
        assert (result.status, "HTTP 502 Bad Gateway" in result.err) == (1, True), result
        assert max(Counter(request.path for request in server.requests).values()) == 1 + 4


@pytest.mark.parametrize(("fault", "words"), [("cut", "missing"), ("stall", "too slow")])
def test_a_transfer_that_always_breaks_is_named(command, server, scenes, monkeypatch, fault, words):
    monkeypatch.setenv("GDAL_HTTP_LOW_SPEED_TIME", "1")
    monkeypatch.setenv("GDAL_HTTP_LOW_SPEED_LIMIT", "100000000")  # curl averages its speed over some seconds
    monkeypatch.setattr("gpu_roads.support.remote._LAST_RETRY_S", 0.5)
    server.fault = lambda request: fault if request.first > PAST_THE_HEADER else None
    result = command("extract", f"{server.url}/strips.tif", *FAST, "-q")
    assert (result.status, "stalls or breaks off" in result.err, words in result.err) == (1, True, True), result


def test_a_missing_file_and_a_closed_port_are_named(command, server):
    assert command("info", f"{server.url}/gone.tif").refused("gone.tif", "HTTP 404")
    assert command("evaluate", *[f"{server.url}/gone.geojson"] * 2).refused("gone.geojson", "HTTP 404")
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        result = command("info", f"http://127.0.0.1:{closed.getsockname()[1]}/scene.tif")
    assert result.refused("scene.tif", "connect")


@pytest.mark.parametrize(
    ("verb", "first", "number"),
    [("extract", -1, signal.SIGINT), ("extract", 2_000_000, signal.SIGTERM), ("batch", 20_000, signal.SIGINT)],
)
def test_a_signal_ends_a_run_that_waits_for_a_server(server, scenes, tmp_path, monkeypatch, verb, first, number):
    monkeypatch.setenv("GDAL_HTTP_LOW_SPEED_TIME", "1000")
    monkeypatch.setenv("GDAL_HTTP_TIMEOUT", "1000")
    server.fault = lambda request: "stall" if request.first > first else None
    with subprocess.Popen(
        [*COMMAND, verb, f"{server.url}/strips.tif", "--method", "ridge", "--workers", "1", "-q", "-o", "out.gpkg"],
        cwd=tmp_path, stderr=subprocess.PIPE, text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    ) as process:  # fmt: skip
        try:
            assert server.stalling.wait(120)
            process.send_signal(number)
            errors = process.communicate(timeout=120)[1]
        finally:
            process.kill()
    assert (process.returncode, errors, list(tmp_path.rglob(".partial-*"))) == (
        128 + number,
        "error: interrupted\n",
        [],
    )


def test_no_secret_reaches_a_name_page_log_manifest_or_record(command, server, scenes, tmp_path, caplog):
    caplog.set_level(logging.DEBUG, "gpu_roads")
    caplog.set_level(logging.INFO)
    drawing.save_vectors(server.folder / "map.geojson", on_map(lines(*GRID)))
    drawing.save_vectors(server.folder / "aoi.gpkg", [on_map(shapely.box(0, 0, 400, 400))])
    drawing.save_vectors(server.folder / "far.geojson", [on_map(shapely.box(9000, 0, 9400, 400))])
    drawing.save(server.folder / "mask.tif", drawing.mask(GRID, 8, (400, 400)))
    (server.folder / "cut.tif").write_bytes(scenes.read_bytes()[:200_000])
    (server.folder / "text.geojson").write_text("no")
    flaky = [503, 502]
    server.fault = lambda request: flaky.pop() if flaky and request.first else None

    def url(name):
        return f"{server.url}/{name}{SIGNATURE}".replace("//", "//user:SECRET@")

    places = ("--aoi", url("aoi.gpkg"), "--mask", url("far.geojson"))
    report = ("--report", "report.html", "--image", url("tiles.tif"))
    runs = [
        (0, "extract", url("tiles.tif"), *FAST, *places, "--json", "--debug-dir", "stages"),
        (0, "extract", f"/vsicurl?url={quote(url('tiles.tif'), safe='')}", *FAST, "-o", "roads.geojson"),
        (0, "info", url("tiles.tif"), "--json"),
        (0, "evaluate", url("mask.tif"), url("map.geojson"), "--aoi", url("aoi.gpkg"), *report),
        (0, "changes", "roads.gpkg", url("map.geojson"), "-o", "changes.geojson"),
        (2, "evaluate", "roads.gpkg", url("map.geojson"), "--aoi", url("far.geojson")),
        (2, "evaluate", "roads.gpkg", url("text.geojson")),
        (2, "extract", url("cut.tif"), "-o", "cut.gpkg"),
        (2, "extract", url("tiles.tif"), "--aoi", url("far.geojson"), "-o", "far.gpkg"),
        (2, "extract", url("tiles.tif"), "-o", url("roads.gpkg")),
        (2, "extract", url("tiles.tif"), "--config", url("run.toml")),
        (2, "train", url("tiles.tif"), url("map.geojson")),
    ]
    told = []
    for status, *arguments in runs:
        result = command(*arguments)
        assert result.status == status, (arguments, result)
        told += result[1:]
    assert not [one for one in server.requests if "Authorization" not in one.headers or "sig" not in one.query]
    batch = ("batch", *map(url, ("tiles.tif", "cut.tif", "gone.tif")), "-o", "out", *FAST[:2], "--workers", 1, *places)
    done = gpu_roads_process(*batch, "--merge", "all.fgb", cwd=tmp_path)
    assert (done.returncode, "1 done, 0 skipped, 2 failed" in done.stdout, flaky) == (1, True, [])
    assert "mask.tif against map.geojson" in (tmp_path / "report.html").read_text()
    assert "Retrying" in caplog.text
    assert not [text for text in (*told, done.stdout, done.stderr, caplog.text) if "SECRET" in text]
    files = [path for path in tmp_path.rglob("*") if path.is_file()]
    assert not [path for path in files if "SECRET" in str(path) or b"SECRET" in path.read_bytes()]


@pytest.mark.parametrize(
    ("text", "clean"),
    [
        ("https://a:p@ss@host/x.tif?sig=1&b=2: failed", "https://host/x.tif: failed"),
        ("'/vsicurl/https://host/x.tif?k=a:b' does not", "'/vsicurl/https://host/x.tif' does not"),
        ("/vsicurl?url=https%3A%2F%2Fu%3Ap%40h/x.tif", "/vsicurl"),
        ("https:/u:p@host/x.tif?token: no such file", "https:/host/x.tif: no such file"),
        ("x.tif?sig=1, band 1: failed", "x.tif, band 1: failed"),
        ("PG:dbname=roads password=1: no such file", "PG:dbname=roads password=: no such file"),
        ("what? me@home.tif", "what? me@home.tif"),
    ],
)
def test_redaction(text, clean):
    assert redact(text) == clean


@given(st.text("abc019/+=%&:@?'-_.~", min_size=1), st.sampled_from(["", "/vsicurl/", "/vsizip//vsicurl/"]))
def test_no_query_survives_in_a_name_or_an_identity(noise, prefix):
    location = Location.of(f"{prefix}https://host/a/x.tif?k=Q{noise}Q")
    assert (location.base_name, location.suffix) == ("x.tif", ".tif")
    assert "Q" not in f"{location!r} {location.identity} {gpu_roads.InputError(f'{location.path}: failed')}"


@pytest.mark.parametrize(
    ("first", "second", "is_same"),
    [
        ("x.tif?X-Amz-Date=1&X-Amz-Signature=a", "x.tif?X-Amz-Date=2&X-Amz-Signature=b", True),
        ("x.tif?se=1&skoid=1&sig=a", "x.tif", True),
        ("wcs?id=1&access_token=a", "wcs?access_token=b&id=1", True),
        ("wcs?id=1&token=a", "wcs?id=2&token=a", False),
        ("x.tif?versionId=1", "x.tif?versionId=2", False),
        ("x.tif?st=1", "x.tif?st=2", False),
        ("download?token=a", "download?token=b", False),
    ],
)
def test_a_url_is_the_same_scene_when_it_is_signed_anew(first, second, is_same):
    for form in (str, lambda url: f"/vsicurl?max_retry=1&url={quote(url, safe='')}"):
        assert len({Location.of(form(f"https://host/{one}")).identity for one in (first, second)}) == 2 - is_same
