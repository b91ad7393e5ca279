"""What tests/damage/test_disks.py runs on real read-only and full disks, in a mount namespace of its own.

`python -m tests.damage.mounted PROJECT` prints each scenario's traceback, or null, as JSON.
"""

import json
import os
import shutil
import subprocess
import sys
import traceback
from contextlib import chdir, contextmanager
from pathlib import Path
from types import SimpleNamespace

from svs.environment import configure_process
from svs.runs.records import create_run
from svs.settings import Settings
from svs.workspace import Workspace
from tests.commands import svs
from tests.compatibility.write_workspace import separated, unpack
from tests.damage.finished import SEPARATE, copy, vocals
from tests.damage.read_only import check_read_only
from tests.songs import write_source


def mount(*arguments):
    subprocess.run(["mount", *map(str, arguments)], check=True)


def make_read_only(folder):
    mount("--bind", folder, folder)
    mount("-o", "remount,bind,ro", folder)


@contextmanager
def on_a_full_disk():
    """Move the workspace to a small disk, and fill that."""
    disk = Path("disk").resolve()
    disk.mkdir()
    mount("-t", "tmpfs", "-o", "size=16m", "svs", disk)
    copy("workspace", disk / "workspace")
    shutil.rmtree("workspace")
    os.environ["SVS_WORKSPACE"] = str(disk / "workspace")
    (disk / "filling").write_bytes(bytes(shutil.disk_usage(disk).free))
    assert shutil.disk_usage(disk).free == 0
    yield disk


def leave_a_killed_run():
    """A full disk is likely to have ended one, whose record then still says that it runs."""
    dead = f"{os.getpid()}@{os.uname().nodename}@0.00"
    return create_run(Workspace.current(), Settings(), "test", "", process=dead)


def read_only(project):
    copy(project, ".")
    make_read_only("workspace")
    check_read_only(SimpleNamespace(**json.loads(Path("expected.json").read_text())))


def read_only_and_of_a_release(project):
    """Its database lacks the later migrations."""
    expected = unpack("format-1.tar.xz")
    make_read_only("workspace")
    assert [run["id"] for run in svs("runs", "list", "--json").json] == [expected["run"]["run_id"]]
    assert len(svs("models", "list", "--json").json) == 2
    assert max(abs(now - then) for now, then in zip(separated(), expected["vocals"], strict=True)) < 1e-4
    assert "cannot be written to" in svs("models", "rollback", status=2).err


def read_only_and_empty(project):
    Path("workspace").mkdir()
    make_read_only("workspace")
    for things in ("runs", "models", "data", "schedule"):
        assert svs(things, "list", "--json").json == []


def full(project):
    copy(project, ".")
    leave_a_killed_run()
    with on_a_full_disk() as disk:
        assert "Free some space" in svs("data", "prepare", status=2).err
        assert svs("runs", "list", "--json").json[0]["state"] == "failed"
        svs(*SEPARATE)
        assert vocals() == json.loads(Path("expected.json").read_text())["vocals"]
        assert svs("gc", "--yes", "--json").json["freed"] > 0
        assert shutil.disk_usage(disk).free > 0
        assert not list(disk.glob("workspace/checkpoints/*"))


def full_of_data(project):
    """There is no other garbage, and no database of MLflow's."""
    for seed in range(2):
        source = write_source(Path(f"stems{seed}"), 4, 1, 0, seed, seconds=2)
        newest = svs("data", "prepare", source, "--json").json["version"]
    with on_a_full_disk() as disk:
        freed = svs("gc", "--data", "--yes", "--json").json["freed"]
        assert shutil.disk_usage(disk).free >= freed > 300_000
        assert [each["version"] for each in svs("data", "list", "--json").json] == [newest]
        svs("data", "check", newest)


def full_and_of_a_release(project):
    unpack("format-1.tar.xz")
    with on_a_full_disk():
        assert svs("gc", "--yes", "--json").json["freed"] > 0


SCENARIOS = [
    read_only,
    read_only_and_of_a_release,
    read_only_and_empty,
    full,
    full_of_data,
    full_and_of_a_release,
]


def main(project):
    configure_process()
    failures = {}
    for scenario in SCENARIOS:
        name = scenario.__name__
        Path(name).mkdir()
        os.environ["SVS_WORKSPACE"] = "workspace"
        failures[name] = None
        try:
            with chdir(name):
                scenario(project)
        except Exception:
            failures[name] = traceback.format_exc()
    print(json.dumps(failures))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
