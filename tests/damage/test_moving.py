"""A workspace that was copied or moved writes only into itself, and needs nothing of its former place."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from svs.errors import UserError
from svs.launch import local
from svs.launch.runs import resume_run, run_log
from svs.models.folder import load_model, model_digest, save_model
from svs.registry.reference import open_model
from svs.registry.versions import registry_entry
from svs.runs.records import create_run, end_run
from svs.settings import Settings
from svs.workspace import Workspace
from tests.commands import svs
from tests.damage.finished import copy


def state_of(folder):
    return {path: (path.stat().st_size, path.stat().st_mtime_ns) for path in folder.rglob("*")}


@pytest.fixture
def second_model(expected):
    model = load_model(Path("model"))
    next(model.parameters()).data += 1
    save_model(model, Path("second"))
    return model_digest(model)


def test_a_version_registered_in_a_copy_outlives_the_original(workspace, second_model, monkeypatch):
    name = "moved #1 50% é"
    svs("models", "list")
    moved = Workspace(Path(name).resolve())
    copy(workspace.root, moved.root)
    monkeypatch.setenv("SVS_WORKSPACE", name)
    before = state_of(workspace.root)
    svs("models", "register", "second")
    svs("models", "register", "model", "--evaluation", "scores")  # which writes to the run of version 1
    assert state_of(workspace.root) == before
    report = Path(svs("runs", "open", "--json").json["report"])
    assert report.is_relative_to(moved.root)

    shutil.rmtree(workspace.root)
    assert model_digest(open_model(moved, "2", None)) == second_model
    for version in (1, 2):  # so MLflow's own loader finds them too
        assert registry_entry(moved, "svs", version).source.startswith(f"{moved.root.as_uri()}/")


@pytest.fixture
def astray(workspace, second_model):
    """A copy as an earlier release left it: it records version 2, whose files the original has."""
    svs("models", "register", "second")
    copy(workspace.root, "moved")
    with closing(sqlite3.connect("moved/mlflow.db")) as db:
        (run,) = db.execute("SELECT run_id FROM model_versions WHERE version = 2").fetchone()
    shutil.rmtree(f"moved/artifacts/{run}")
    return Workspace(Path("moved").resolve())


def test_a_version_that_went_astray_is_brought_home(workspace, astray, second_model):
    before = state_of(workspace.root)
    open_model(astray, "1", None)
    assert state_of(workspace.root) == before
    shutil.rmtree(workspace.root)
    assert model_digest(open_model(astray, "2", None)) == second_model


def test_a_version_is_brought_home_once_its_drive_is_back(workspace, astray, second_model):
    workspace.root.rename("unplugged")
    open_model(astray, "1", None)
    Path("unplugged").rename(workspace.root)
    later = Workspace(astray.root.rename(astray.root.with_name("later")))  # as a new process finds it
    open_model(later, "1", None)
    shutil.rmtree(workspace.root)
    assert model_digest(open_model(later, "2", None)) == second_model


def test_a_stopped_run_goes_on_in_the_project_that_has_moved(tmp_path, monkeypatch):
    monkeypatch.setattr(local, "python_module", lambda _: ["pwd"])  # the run's process says where it is
    Path("project").mkdir()
    first = Workspace(tmp_path / "project/workspace")
    run = create_run(first, Settings(), "test", str(tmp_path / "project"))
    end_run(first, run, "cancelled")
    copy(first.root, "alone")
    moved = Workspace(Path("project").rename(tmp_path / "renamed") / "workspace")

    resume_run(moved, run)
    local._children[-1].wait()
    assert run_log(moved, run) == f"{tmp_path / 'renamed'}\n"
    with pytest.raises(UserError, match="project, where the run's paths start, is gone"):
        resume_run(Workspace(tmp_path / "alone"), run)
