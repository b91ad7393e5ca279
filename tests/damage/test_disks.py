"""A workspace on a read-only disk and on a full one."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.damage.mounted import SCENARIOS
from tests.damage.read_only import check_read_only

OWN_MOUNTS = ["unshare", "--mount", "--map-root-user"]


@pytest.fixture(scope="module")
def failures(tmp_path_factory, finished_project):
    """One process does every scenario, since importing svs takes longer than any of them."""
    folder = tmp_path_factory.mktemp("mounted")
    trial = [*OWN_MOUNTS, "mount", "-t", "tmpfs", "svs", folder]
    if not shutil.which("unshare") or subprocess.run(trial, capture_output=True).returncode:
        pytest.skip("this user cannot mount a disk in a namespace of its own, with unshare")
    paths = os.pathsep.join([str(Path(__file__).parents[2]), *filter(None, [os.environ.get("PYTHONPATH")])])
    command = [*OWN_MOUNTS, sys.executable, "-m", "tests.damage.mounted", finished_project]
    return json.loads(subprocess.check_output(command, cwd=folder, env=os.environ | {"PYTHONPATH": paths}))


@pytest.mark.slow
@pytest.mark.parametrize("scenario", [each.__name__ for each in SCENARIOS])
def test_a_disk_that_is(failures, scenario):
    assert failures[scenario] is None, failures[scenario]


def test_a_workspace_without_the_permission_to_write(expected, workspace):
    subprocess.run(["chmod", "-R", "a-w", workspace.root], check=True)
    try:
        if os.access(workspace.root, os.W_OK):
            pytest.skip("permissions do not bind root")
        check_read_only(expected)
    finally:
        subprocess.run(["chmod", "-R", "u+w", workspace.root], check=True)
