import json
import os
import sys
from pathlib import Path
from typing import NamedTuple

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["GPU_ROADS_TRACEBACK"] = "1"

import pytest
from hypothesis import HealthCheck, settings

from gpu_roads import cli
from gpu_roads.backend import get_backend
from tests.routers import osrm, routers, valhalla  # noqa: F401

settings.register_profile(
    "quick", max_examples=20, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")

ROOT = Path(__file__).parents[1]
METHODS = ("learned", "spectral", "footprint", "ridge", "intermap", "tum")


def unavailable(reason):
    """`make test` installs all that the tests need, so there a lack is a failure."""
    if os.environ.get("GPU_ROADS_STRICT"):
        pytest.fail(reason)
    pytest.skip(reason)


@pytest.fixture(scope="session")
def data():
    folder = Path(os.environ.get("GPU_ROADS_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the labelled scenes are not here; set GPU_ROADS_DATA")
    return folder


@pytest.fixture(scope="session")
def town():
    from gpu_roads.diagnostics.town import draw_town

    return draw_town()


@pytest.fixture(scope="session")
def town_file(town, tmp_path_factory):
    from gpu_roads.diagnostics.town import write_scene

    path = tmp_path_factory.mktemp("town") / "town.tif"
    write_scene(path, town)
    return path


@pytest.fixture
def cpu():
    return get_backend("cpu")


@pytest.fixture
def emulated_gpu(monkeypatch):
    """The product's CUDA back end, on the emulated grid."""
    from gpu_roads.backend import devices, onnx
    from tests.emulator import libraries

    monkeypatch.setattr(libraries, "gpu", libraries.Gpu())
    for name, module in libraries.modules().items():
        monkeypatch.setitem(sys.modules, name, module)
    real = onnx.session
    monkeypatch.setattr(
        onnx,
        "session",
        lambda model, gpu: real(model, None) if gpu is None else libraries.HostSession(real(model, None)),
    )
    monkeypatch.setattr(onnx, "_missing_provider", lambda: None)

    def in_own_process(function, *arguments):
        """Another process would not see the stand-ins."""
        contexts = libraries.gpu.contexts
        result = json.loads(json.dumps(function(*arguments)))
        libraries.gpu.contexts = contexts
        return result

    monkeypatch.setattr(devices, "in_own_process", in_own_process)
    get_backend.cache_clear()
    yield libraries.gpu
    get_backend.cache_clear()


@pytest.fixture(params=["emulated", pytest.param("hardware", marks=pytest.mark.gpu)])
def cuda(request):
    if request.param == "emulated":
        request.getfixturevalue("emulated_gpu")
    return get_backend("cuda")


class Result(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out)

    def refused(self, *words):
        """Exit status 2, and one error line that holds `words`."""
        errors = [line for line in self.err.splitlines() if line.startswith("error: ")]
        assert (self.status, len(errors)) == (2, 1), self.err
        assert self.err.endswith(errors[0] + "\n")
        assert all(str(word) in errors[0] for word in words), errors[0]
        return True


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Run `gpu-roads` in this process, in a folder of its own."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        capsys.readouterr()
        status = cli.run([str(argument) for argument in arguments])
        return Result(status, *capsys.readouterr())

    return run


@pytest.fixture
def brief_calibration(monkeypatch):
    """Measuring the quantised model's ranges in full would take longer than a test's training."""
    pytest.importorskip("torch")
    monkeypatch.setattr("gpu_roads.training.fit.run._CALIBRATION_BATCHES", 6)


@pytest.fixture(scope="session")
def imagenet():
    """The weights of the large model's encoder, which need the Hugging Face Hub once."""
    pytest.importorskip("torch")
    from gpu_roads.errors import InputError
    from gpu_roads.training.models.pretrained import imagenet_weights

    try:
        return imagenet_weights()
    except InputError as error:
        pytest.skip(str(error))


@pytest.fixture
def server(tmp_path_factory, monkeypatch):
    """Serves the files that a test puts in `server.folder`. Retries follow each other quickly."""
    from gpu_roads.support import remote
    from tests.server import serving

    monkeypatch.setenv("GDAL_HTTP_RETRY_DELAY", "0.001")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(remote, "FIRST_DELAY_S", 0.001)
    with serving(tmp_path_factory.mktemp("served")) as running:
        yield running


@pytest.fixture
def saved(tmp_path):
    """Saves lines, given in pixels, as a map."""
    from tests import drawing

    def save(name, /, *paths, **options):
        return drawing.save_vectors(tmp_path / name, drawing.on_map(drawing.lines(*paths)) if paths else [], **options)

    return save


@pytest.fixture(scope="session")
def backbone():
    """The folder of DINOv2, from the Hugging Face Hub or its cache."""
    pytest.importorskip("transformers")
    from gpu_roads import InputError
    from gpu_roads.methods.learned.backbone.encoder import REPOSITORY, folder_of

    try:
        return Path(folder_of(REPOSITORY))
    except InputError as error:
        pytest.skip(str(error))
