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
from svs.tracking.runs import client as mlflow
from svs.workspace import Workspace
from tests.separation.known import separator_of, small_model
from tests.serving.running import SONG, decoded, until


@pytest.fixture(scope="module")
def tables(tmp_path_factory):
    """A workspace to copy: making MLflow's tables takes seconds."""
    workspace = Workspace(tmp_path_factory.mktemp("tables"))
    mlflow(workspace)
    return workspace.root


@pytest.fixture
def crown(workspace, tables):
    shutil.copytree(tables, workspace.root, dirs_exist_ok=True)

    def crown(model, name="svs"):
        version = publish(workspace, name, model, None)
        mlflow(workspace).set_registered_model_alias(name, "champion", str(version))

    return crown


@pytest.fixture
def server(crown, start):
    server = start(None)
    crown(small_model(1))
    server.service.follower.refresh()
    return server


def refreshed(server):
    """The version that answers after one look at the registry, and the problem that the server reports."""
    server.service.follower.refresh()
    reply, problem = server.client.separate(stem="vocals"), server.client.get("/v1/status").json()["problem"]
    version = int(reply.headers["X-Model-Version"])
    assert np.array_equal(
        decoded(reply.content), separator_of(small_model(version)).separate(SONG, 8000)["vocals"]
    )
    assert server.client.get("/v2/health/ready").status_code == 200
    assert f"svs_following {float(problem is None)}" in server.client.get("/metrics").text
    return version, problem


def test_it_follows_the_alias_forward_and_back(server, crown):
    for version in (2, 1):
        crown(small_model(version))
        assert refreshed(server) == (version, None)


def test_a_corrupt_champion_leaves_the_old_one_serving_until_it_is_mended(
    server, crown, workspace, monkeypatch, caplog
):
    monkeypatch.setattr(champion, "RETRY_SECONDS", 0)
    before = set(workspace.root.rglob("*.safetensors"))
    crown(small_model(2))
    [weights] = set(workspace.root.rglob("*.safetensors")) - before
    sound = weights.read_bytes()
    for damaged in (sound[:-1] + bytes([sound[-1] ^ 1]), sound[:100]):
        weights.write_bytes(damaged)
        assert refreshed(server) == (1, "The champion, svs version 2, cannot be loaded.")
    [warning] = [record for record in caplog.records if record.levelno == logging.WARNING]
    assert "checksum" in warning.fields["cause"]
    weights.write_bytes(sound)
    assert refreshed(server) == (2, None)


def test_a_champion_that_loads_but_gives_nan_is_not_swapped_in(server, crown):
    broken = small_model()
    for weight in broken.parameters():
        weight.data.fill_(1e30)
    crown(broken)
    assert refreshed(server) == (1, "The champion, svs version 2, cannot be loaded.")
    crown(small_model(1))
    assert refreshed(server) == (1, None)


def test_a_registry_that_is_down_leaves_the_old_one_serving(server, crown, workspace):
    crown(small_model(2))
    with closing(sqlite3.connect(workspace.root / "mlflow.db")) as database:
        database.execute("ALTER TABLE registered_models RENAME TO away")
        version, problem = refreshed(server)
        assert (version, problem.startswith("The registry cannot be reached")) == (1, True)
        database.execute("ALTER TABLE away RENAME TO registered_models")
    assert refreshed(server) == (2, None)


def test_a_registry_that_hangs_is_reported_and_holds_up_no_request(server, monkeypatch):
    answers = threading.Event()
    monkeypatch.setattr(champion, "SILENCE_SECONDS", 0.1)
    monkeypatch.setattr(champion, "aliased_version", lambda *_: answers.wait(20) and 1)
    with server.service.follower.following():
        until(lambda: server.client.get("/v1/status").json()["problem"] == "The registry does not answer.")
        assert server.client.separate().status_code == 200
        answers.set()


def test_a_champion_that_is_taken_away_keeps_serving(server, workspace):
    mlflow(workspace).delete_registered_model_alias("svs", "champion")
    version, problem = refreshed(server)
    assert (version, "svs has no champion" in problem) == (1, True)


def test_the_synthetic_model_is_served_until_there_is_a_real_one(start, crown):
    server, synthetic = start(None), small_model(1)
    synthetic.provenance = Provenance(synthetic=True)
    crown(synthetic, "svs-synthetic")
    assert refreshed(server) == (1, None)
    assert server.client.get("/v2/models/svs").json()["name"] == "svs-synthetic"
    assert server.client.get("/v1/status").json()["synthetic"]
    crown(small_model(1))
    assert refreshed(server) == (1, None)
    assert server.client.get("/v1/status").json()["model"] == "svs"
