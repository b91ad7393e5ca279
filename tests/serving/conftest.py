import pytest

from svs.serving.served_model import ServedModel
from tests.registry.conftest import models, registry, template  # noqa: F401 (for the real gate)
from tests.separation.fake_models import separator_of
from tests.serving.live_server import BlockingModel, running


@pytest.fixture
def model():
    return BlockingModel({"vocals": 0.25})


@pytest.fixture
def start(workspace, model, tmp_path, monkeypatch):
    """Starts a server on loopback, in this process, with `model` as version 7."""
    (tmp_path / "scratch").mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "scratch"))
    with running(workspace) as start_with:
        champion = ServedModel("svs", 7, separator_of(model, backend="eager"))
        yield lambda champion=champion, **settings: start_with(champion, **settings)
        model.go.set()


@pytest.fixture
def server(start):
    return start()
