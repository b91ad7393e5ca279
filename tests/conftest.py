import gc
import os
import shutil
import sqlite3
from pathlib import Path
from unittest import mock

import pytest
import sqlalchemy as sa
import torch
from hypothesis import settings

from svs.environment import configure_process, first_on_path
from svs.processes import tune_gc
from svs.workspace import Workspace
from tests.programs import program

settings.register_profile("quick", max_examples=25, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")

# Tests run side by side, so each keeps to one thread; the processes they start do too.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)

# No test may reach a service of the developer's own.
for name in list(os.environ):
    if name.startswith(
        ("SVS_", "KUBECONFIG", "KUBERNETES_SERVICE_", "MLFLOW_TRACKING_", "AWS_")
    ) and not name.startswith("SVS_TEST_"):
        del os.environ[name]
os.environ["NO_GCE_CHECK"] = "true"  # or Google's clients would look for a metadata server
os.environ["AWS_EC2_METADATA_DISABLED"] = "true"  # and so would Amazon's
os.environ["AWS_CONFIG_FILE"] = os.environ["AWS_SHARED_CREDENTIALS_FILE"] = "absent"
configure_process()


def pytest_collection_finish():
    """Or the garbage collector would visit every imported library again and again."""
    gc.freeze()
    tune_gc()


@pytest.fixture(scope="session", autouse=True)
def _never_wait_for_the_disk():
    """No test cuts the power, so none needs its writes to reach the disk."""

    @sa.event.listens_for(sa.pool.Pool, "connect")
    def without_sync(connection, record):
        if isinstance(connection, sqlite3.Connection):
            connection.execute("PRAGMA synchronous = OFF")

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("os.fsync", lambda descriptor: None)
        patch.setattr("soundfile.SoundFile.flush", lambda file: None)
        yield


@pytest.fixture(scope="session", autouse=True)
def _copy_new_mlflow_databases(tmp_path_factory):
    """MLflow takes seconds to create its tables, so a test copies those that its process created once."""
    from mlflow import MlflowClient

    empty = tmp_path_factory.mktemp("mlflow") / "mlflow.db"

    def client(tracking_uri, registry_uri):
        path = sa.make_url(tracking_uri).database if tracking_uri.startswith("sqlite:") else None
        if path and not Path(path).exists():
            if not empty.exists():
                MlflowClient(*[f"sqlite:///{empty}"] * 2)
            shutil.copyfile(empty, path)
        return MlflowClient(tracking_uri, registry_uri)

    with mock.patch("svs.tracking.mlflow_runs.MlflowClient", client):
        yield


@pytest.fixture
def monkeypatch():
    """pytest's fixture, but it also restores os.environ: undoing `delenv` can leak a fixture's value."""
    with mock.patch.dict(os.environ), pytest.MonkeyPatch.context() as patch:
        yield patch


@pytest.fixture(autouse=True)
def workspace(tmp_path, monkeypatch):
    """Every test runs in an empty folder, with a workspace of its own."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SVS_WORKSPACE", str(tmp_path / "workspace"))
    return Workspace.current()


@pytest.fixture(scope="session")
def s3_server():
    """It is shared, because SeaweedFS holds writes back for its first 15 seconds."""
    from tests.cluster.services import seaweedfs

    with seaweedfs() as server:
        yield server


@pytest.fixture(scope="module", params=["gcs", pytest.param("s3", marks=pytest.mark.slow)])
def storage(request):
    """Each store in turn. A test keeps to a prefix of its own."""
    from tests.cluster.services import cloud_storage

    if request.param == "s3":
        yield request.getfixturevalue("s3_server")
    else:
        with cloud_storage() as emulator:
            yield emulator


@pytest.fixture(scope="session")
def real_data():
    if not os.environ.get("SVS_TEST_DATA"):
        pytest.skip("SVS_TEST_DATA does not name the folder of real recordings")
    return Path(os.environ["SVS_TEST_DATA"])


@pytest.fixture
def musdb():
    """The package itself, as a reference. It needs FFmpeg's programs."""
    with first_on_path(program("ffmpeg").parent):
        import musdb

        yield musdb


@pytest.fixture(scope="session")
def prepared_songs(tmp_path_factory):
    """A folder to copy, with `stems` and the `workspace` that they were prepared in, and their version."""
    from svs.steps.prepare import prepare
    from tests.songs import write_source
    from tests.tiny import tiny

    folder = tmp_path_factory.mktemp("prepared")
    settings = tiny(f"data.source={write_source(folder / 'stems')}")
    with mock.patch.dict(os.environ):
        for service in ("SVS_BUCKET", "SVS_DATABASE_URL"):  # a module's fixture may have named them
            os.environ.pop(service, None)
        return folder, prepare(Workspace(folder / "workspace"), settings).version


@pytest.fixture
def corpus(workspace, tmp_path, prepared_songs):
    """Ten tiny songs, prepared."""
    from svs.data.versions.index import open_version
    from svs.steps.prepare import prepare
    from tests.tiny import tiny

    folder, version = prepared_songs
    shutil.copytree(folder / "stems", tmp_path / "stems")
    if workspace.root.exists() or workspace.bucket or "SVS_DATABASE_URL" in os.environ:
        prepare(workspace, tiny(f"data.source={tmp_path / 'stems'}"))  # a copy would not reach its records
    else:
        shutil.copytree(folder / "workspace", workspace.root)
    return open_version(workspace, version)


@pytest.fixture
def scripted_trainer(monkeypatch):
    """For a test of what is done with trainings' scores, and not of the trainings."""
    from tests.scripted_trainer import script_training

    script_training(monkeypatch)
