"""Real routers, as fixtures."""

import json
import subprocess
from pathlib import Path

import numpy as np
import pytest

from gpu_roads.support.crs import WGS84, reproject
from tests.drawing import NORTH_UP, UTM

ROUTER = Path(__file__).parents[1] / ".venv/router/bin/python"
ROUTE = """
import json, sys, osrm
places = [tuple(place) for place in json.loads(sys.argv[1])]
route = osrm.OSRM(storage_config="roads.osrm", algorithm="CH", use_shared_memory=False).Route(
    osrm.RouteParameters(coordinates=places)
)["routes"][0]
print(route["distance"], route["duration"])
"""
VALHALLA = """
import json, os, subprocess, sys, valhalla
os.mkdir("tiles")
json.dump(config := valhalla.get_config("", "tiles"), file := open("valhalla.json", "w")), file.close()
build = os.path.join(valhalla.__path__[0], "bin", "valhalla_build_tiles")
subprocess.run([build, "-c", file.name, "-j1", "roads.osm.pbf"], check=True)
places = [{"lon": x, "lat": y, "minimum_reachability": 0} for x, y in json.loads(sys.argv[1])]
print(1000 * valhalla.Actor(config).route({"locations": places, "costing": "auto"})["trip"]["summary"]["length"])
"""


def in_degrees(*places):
    return reproject(np.array([NORTH_UP @ place for place in places]), UTM, WGS84)


@pytest.fixture
def routers(tmp_path):
    """Runs the routers' Python."""
    if not ROUTER.exists():
        pytest.skip("the routers need Python 3.12 or later; `make test` installs them where there is one")

    def run(*arguments):
        done = subprocess.run([ROUTER, *arguments], cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    return run


@pytest.fixture
def osrm(tmp_path, routers):
    """Gives the metres and seconds of OSRM's route between two pixels, on a network that is written to `name`."""

    def route(network, name, *places):
        network.write(tmp_path / name)
        routers("-m", "osrm", "extract", name, "-p", next(ROUTER.parents[1].rglob("car.lua")))
        routers("-m", "osrm", "contract", "roads.osrm")
        return tuple(map(float, routers("-c", ROUTE, json.dumps(in_degrees(*places).tolist())).split()))

    return route


@pytest.fixture
def valhalla(routers):
    """Gives the metres of Valhalla's route between two pixels, on `roads.osm.pbf`."""
    return lambda *places: float(routers("-c", VALHALLA, json.dumps(in_degrees(*places).tolist())).split()[-1])
