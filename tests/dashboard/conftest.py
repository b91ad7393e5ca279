import shutil

import pytest

from svs.workspace import Workspace
from tests.dashboard.page_client import PageClient
from tests.dashboard.sample_workspace import populate
from tests.tiny import write_params


@pytest.fixture(scope="session")
def template(tmp_path_factory):
    workspace = Workspace(tmp_path_factory.mktemp("stocked") / "workspace")
    return workspace, populate(workspace)


@pytest.fixture
def run_id(workspace, template):
    """Fills the test's workspace, and names its one run."""
    shutil.copytree(template[0].root, workspace.root, dirs_exist_ok=True)
    return template[1]


@pytest.fixture
def client(workspace, run_id):
    write_params()
    return PageClient(workspace)
