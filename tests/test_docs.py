"""The manual's examples run, and its tables and links are true."""

import doctest
import re
import runpy
import shlex

import pytest
import shapely

from gpu_roads import api
from gpu_roads.support.config_files import presets
from tests import drawing
from tests.conftest import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    """Blocks marked `text` need a GPU, a cluster or a download, and are not run."""
    return re.findall(r"^```(sh|python|toml)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.fixture
def users_files(tmp_path):
    roads, image = drawing.on_map(drawing.lines(*drawing.GRID)), drawing.photo(drawing.GRID, 9)
    for name in ("scene.tif", "archive/a.tif", "images/a.tif"):
        drawing.save(tmp_path / name, image)
    drawing.save(tmp_path / "radar.tif", 255 - image[0], names=["HH"])
    drawing.save(tmp_path / "mask.tif", drawing.mask(drawing.GRID, 8, (400, 400)))
    (tmp_path / "labels").mkdir()
    for name in ("reference.geojson", "labels/a.geojson"):
        drawing.save_vectors(tmp_path / name, roads)
    drawing.save_vectors(tmp_path / "seeds.geojson", shapely.centroid(roads[:1]))


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
@pytest.mark.usefixtures("users_files")
def test_examples_run(page, command, tmp_path):
    for language, text in examples(page):
        if language == "python":
            exec(text, {"__name__": __name__})
        elif language == "toml":
            (tmp_path / "run.toml").write_text(text)
        else:
            for line in text.replace("\\\n", "").splitlines():
                program, *arguments = shlex.split(line, comments=True)
                if program == "make":  # CI is these
                    assert f"\n{arguments[0]}:" in (ROOT / "Makefile").read_text()
                    continue
                brief = {
                    "train": ["--steps", 1, "--batch-size", 2, "--workers", 1],
                    "bench": ["--size", 256, "--repeats", 1, "--workers", 1],
                    "batch": ["--workers", 1],
                    "update": ["--minutes", 0],
                }
                result = command(*arguments, *brief.get(arguments[0], []))
                assert (program, result.status) == ("gpu-roads", 0), result.err


@pytest.mark.usefixtures("users_files")
def test_docstring_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    failed, tried = doctest.testmod(api)
    assert (failed, tried > 5) == (0, True)


def test_the_parameter_page_is_current():
    assert (ROOT / "docs/parameters.md").read_text() == runpy.run_path(str(ROOT / "docs/parameters.py"))["page"]()


def test_every_preset_is_listed():
    text = (ROOT / "docs/configuration.md").read_text()
    assert [name for name in presets() if f"`{name}`" not in text] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    assert [
        link for link in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text()) if not (page.parent / link).exists()
    ] == []
