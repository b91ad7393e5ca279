import os
from pathlib import Path

import pytest
import torch
from hypothesis import settings

from svs.workspace import Workspace

settings.register_profile("quick", max_examples=25, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")

# Tests run side by side, so each keeps to one thread; the processes they start do too.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)
for service in ("MLFLOW_TRACKING_URI", "SVS_DATABASE_URL", "SVS_STUDY_URL", "SVS_TOKEN"):
    os.environ.pop(service, None)
for service in ("SVS_BUCKET", "SVS_TRAINJOB"):
    os.environ.pop(service, None)
for service in ("SVS_KFP_HOST", "SVS_NAMESPACE", "SVS_IMAGE", "SVS_BACKEND", "SVS_RUN_ID", "SVS_WEBHOOK"):
    os.environ.pop(service, None)
os.environ["NO_GCE_CHECK"] = "true"  # or Google's clients would look for a metadata server


@pytest.fixture(autouse=True)
def workspace(tmp_path, monkeypatch):
    """Every test runs in an empty folder, with a workspace of its own."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SVS_WORKSPACE", str(tmp_path / "workspace"))
    return Workspace.current()


@pytest.fixture(scope="session")
def real_data():
    if not os.environ.get("SVS_TEST_DATA"):
        pytest.skip("SVS_TEST_DATA does not name the folder of real recordings")
    return Path(os.environ["SVS_TEST_DATA"])


@pytest.fixture
def corpus(workspace, tmp_path):
    """Ten tiny songs, prepared."""
    from svs.data.versions import open_version
    from svs.steps.prepare import prepare
    from tests.songs import write_source
    from tests.tiny import tiny

    source = write_source(tmp_path / "stems")
    return open_version(workspace, prepare(workspace, tiny(f"data.source={source}")).version)
