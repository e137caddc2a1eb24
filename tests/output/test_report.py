"""The report of an evaluation, in a real browser."""

import shutil

import pytest

import gpu_roads
from tests import drawing
from tests.drawing import GRID


def test_the_report_works_in_a_browser_and_keeps_names_as_text(saved, tmp_path):
    sync_api = pytest.importorskip("playwright.sync_api")
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")):
        pytest.skip("needs Chromium, which .ci/run installs")
    trap = "<img src=x onerror=alert(1)>"
    roads = saved(f"{trap}{{{{data}}}}.gpkg", *GRID[:5], [(0, 0), (60, 60)], layer="roads")
    reference = saved("reference.gpkg", *GRID, name=[f"</script>{trap}"] * 6)
    gpu_roads.evaluate(
        roads,
        reference,
        report=tmp_path / "report.html",
        image=drawing.save(tmp_path / "scene.tif", drawing.photo(GRID)),
    )
    count = """colour => {
        const canvas = document.querySelector("canvas");
        const data = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height).data;
        let count = 0;
        for (let i = 0; i < data.length; i += 4) count += colour.every((v, k) => Math.abs(data[i + k] - v) < 14);
        return count;
    }"""
    with sync_api.sync_playwright() as browser:
        page, events = (
            browser.chromium.launch(executable_path=chromium).new_page(viewport={"width": 1232, "height": 800}),
            [],
        )
        for name in ("pageerror", "dialog"):
            page.on(name, lambda event: events.append(event))
        page.on("request", lambda request: request.url.startswith(("file:", "data:")) or events.append(request.url))
        page.goto((tmp_path / "report.html").as_uri())

        def pixels():
            page.wait_for_selector("canvas[data-state=drawn]")
            return [
                page.evaluate(count, colour) for colour in ([86, 180, 233], [213, 94, 0], [240, 228, 66], [78, 104, 62])
            ]

        before = pixels()
        assert min(before) > 50
        assert trap in page.inner_text("h1")
        page.mouse.click(432 + 400 + 120 * 1.875, 280)
        assert page.inner_text("#picked") == f"Missed. name: </script>{trap}"
        page.uncheck("#layer0")
        page.uncheck("#scene")
        assert [value > 50 for value in pixels()] == [False, True, True, False]
        page.mouse.move(700, 400)
        page.mouse.wheel(0, -600)
        page.wait_for_selector("canvas[data-state=drawing]")
        assert pixels()[1] == 0
        assert (events, page.locator("img").count()) == ([], 0)
