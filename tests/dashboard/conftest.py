import shutil

import pytest

from svs.workspace import Workspace
from tests.dashboard.stock import stock
from tests.dashboard.visitor import Visitor
from tests.tiny import write_params


@pytest.fixture(scope="session")
def stocked(tmp_path_factory):
    workspace = Workspace(tmp_path_factory.mktemp("stocked") / "workspace")
    return workspace, stock(workspace)


@pytest.fixture
def run_id(workspace, stocked):
    """Fills the test's workspace, and names its one run."""
    shutil.copytree(stocked[0].root, workspace.root, dirs_exist_ok=True)
    return stocked[1]


@pytest.fixture
def visitor(workspace, run_id):
    write_params()
    return Visitor(workspace)
