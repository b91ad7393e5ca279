import logging
import shutil
import sqlite3
import threading
from contextlib import closing

import numpy as np
import pytest

from svs.models.provenance import Provenance
from svs.registry.publish import publish
from svs.serving import champion
from svs.tracking.mlflow_runs import client as mlflow
from svs.workspace import Workspace
from tests.separation.fake_models import separator_of, small_model
from tests.serving.live_server import SONG, decoded, until


@pytest.fixture(scope="module")
def template(tmp_path_factory):
    """A workspace to copy: making MLflow's tables takes seconds."""
    workspace = Workspace(tmp_path_factory.mktemp("tables"))
    mlflow(workspace)
    return workspace.root


@pytest.fixture
def set_champion(workspace, template):
    shutil.copytree(template, workspace.root, dirs_exist_ok=True)

    def set_champion(model, name="svs"):
        version = publish(workspace, name, model, None)
        mlflow(workspace).set_registered_model_alias(name, "champion", str(version))

    return set_champion


@pytest.fixture
def server(set_champion, start):
    server = start(None)
    set_champion(small_model(1))
    server.service.watcher.refresh()
    return server


def refreshed(server):
    """Poll the registry once. Returns the version being served and the problem that is reported."""
    server.service.watcher.refresh()
    reply, problem = server.client.separate(stem="vocals"), server.client.get("/v1/status").json()["problem"]
    version = int(reply.headers["X-Model-Version"])
    assert np.array_equal(
        decoded(reply.content), separator_of(small_model(version)).separate(SONG, 8000)["vocals"]
    )
    assert server.client.get("/v2/health/ready").status_code == 200
    assert f"svs_following {float(problem is None)}" in server.client.get("/metrics").text
    return version, problem


def test_the_server_follows_the_champion_alias_forward_and_back(server, set_champion):
    for version in (2, 1):
        set_champion(small_model(version))
        assert refreshed(server) == (version, None)


def test_a_corrupt_champion_leaves_the_old_one_serving_until_it_is_repaired(
    server, set_champion, workspace, monkeypatch, caplog
):
    monkeypatch.setattr(champion, "RETRY_SECONDS", 0)
    before = set(workspace.root.rglob("*.safetensors"))
    set_champion(small_model(2))
    [weights] = set(workspace.root.rglob("*.safetensors")) - before
    intact = weights.read_bytes()
    for damaged in (intact[:-1] + bytes([intact[-1] ^ 1]), intact[:100]):
        weights.write_bytes(damaged)
        assert refreshed(server) == (1, "The champion, svs version 2, cannot be loaded.")
    [warning] = [record for record in caplog.records if record.levelno == logging.WARNING]
    assert "checksum" in warning.fields["cause"]
    weights.write_bytes(intact)
    assert refreshed(server) == (2, None)


def test_a_champion_that_loads_but_gives_nan_is_not_swapped_in(server, set_champion):
    broken = small_model()
    for weight in broken.parameters():
        weight.data.fill_(1e30)
    set_champion(broken)
    assert refreshed(server) == (1, "The champion, svs version 2, cannot be loaded.")
    set_champion(small_model(1))
    assert refreshed(server) == (1, None)


def test_a_registry_that_is_down_leaves_the_old_one_serving(server, set_champion, workspace):
    set_champion(small_model(2))
    with closing(sqlite3.connect(workspace.root / "mlflow.db")) as database:
        database.execute("ALTER TABLE registered_models RENAME TO away")
        version, problem = refreshed(server)
        assert (version, problem.startswith("The registry cannot be reached")) == (1, True)
        database.execute("ALTER TABLE away RENAME TO registered_models")
    assert refreshed(server) == (2, None)


def test_a_registry_that_hangs_is_reported_and_blocks_no_request(server, monkeypatch):
    answers = threading.Event()
    monkeypatch.setattr(champion, "SILENCE_SECONDS", 0.1)
    monkeypatch.setattr(champion, "aliased_version", lambda *_: answers.wait(20) and 1)
    with server.service.watcher.watching(poll_seconds=0.05):
        until(lambda: server.client.get("/v1/status").json()["problem"] == "The registry does not answer.")
        assert server.client.separate().status_code == 200
        answers.set()


def test_the_model_keeps_serving_after_the_champion_alias_is_deleted(server, workspace):
    mlflow(workspace).delete_registered_model_alias("svs", "champion")
    version, problem = refreshed(server)
    assert (version, "svs has no champion" in problem) == (1, True)


def test_the_synthetic_model_is_served_until_there_is_a_real_one(start, set_champion):
    server, synthetic = start(None), small_model(1)
    synthetic.provenance = Provenance(synthetic=True)
    set_champion(synthetic, "svs-synthetic")
    assert refreshed(server) == (1, None)
    assert server.client.get("/v2/models/svs").json()["name"] == "svs-synthetic"
    assert server.client.get("/v1/status").json()["synthetic"]
    set_champion(small_model(1))
    assert refreshed(server) == (1, None)
    assert server.client.get("/v1/status").json()["model"] == "svs"
