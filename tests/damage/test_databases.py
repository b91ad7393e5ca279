"""A damaged SQLite file gets one message that names it."""

import sqlite3
from contextlib import closing

import pytest

from svs.data.versions.index import open_version
from svs.search import worker
from svs.search.study import Study
from svs.steps.configure import configure
from tests.commands import svs
from tests.compatibility.write_workspace import TIMED, unpack
from tests.damage.finished import damage

COMMANDS = {"svs.db": ["runs", "list"], "mlflow.db": ["models", "list"], "studies.db": ["search"]}
DAMAGES = {
    "cut in half": "truncated",
    "cut by a few bytes": lambda content: content[:-10],
    "emptied": lambda content: b"",
    "zeroed at its end": "zeroed",
    "zeroed throughout": lambda content: bytes(len(content)),
}


@pytest.mark.parametrize("how", DAMAGES)
@pytest.mark.parametrize("name", COMMANDS)
def test_a_damaged_database_is_named_and_left_as_it_is(expected, workspace, name, how):
    path = workspace.root / name
    damage(path, DAMAGES[how])
    damaged = path.read_bytes()
    [line] = svs(*COMMANDS[name], status=2).err.splitlines()[-1:]
    assert line.startswith(f"Error: The database {path} is damaged")
    assert path.read_bytes() == damaged


def test_zeroes_within_a_long_text_are_found(expected, workspace):
    with closing(sqlite3.connect(workspace.root / "svs.db")) as db, db:
        db.execute("UPDATE runs SET note = ?", ["long " * 2000])
    damage(workspace.root / "svs.db", lambda content: content.replace(b"long " * 100, bytes(500), 1))
    assert "svs.db is damaged (a part of it is zeroed)" in svs("runs", "list", status=2).err


def test_without_a_database_svs_says_what_is_gone_and_goes_on(expected, workspace):
    (workspace.root / "svs.db").unlink()
    listed = svs("runs", "list", "--json")
    assert listed.json == []
    assert "svs.db is missing, so svs goes on without its runs" in listed.err
    assert svs("data", "prepare", "--json").json["version"] == expected.version


@pytest.mark.slow
def test_damage_in_a_large_file_leads_to_doctor(expected, workspace, monkeypatch):
    monkeypatch.setattr("svs.storage.sqlite_files.READ_WHOLE_BYTES", 0)
    path = workspace.root / "svs.db"
    with closing(sqlite3.connect(path)) as db:
        (page,) = db.execute("SELECT rootpage FROM sqlite_master WHERE name = 'runs'").fetchone()
        (size,) = db.execute("PRAGMA page_size").fetchone()
    damage(path, lambda content: content[: size * (page - 1)] + bytes(size) + content[size * page :])
    assert "`svs doctor --verify` names it" in svs("runs", "list", status=2).err
    assert f"{path} is damaged" in svs("doctor", "--verify", status=2).out


@pytest.mark.slow
@pytest.mark.usefixtures("scripted_trainer")
def test_a_timed_study_goes_on_without_the_mlflow_runs_of_its_trials(workspace):
    version = unpack("f68b645.tar.xz")["run"]["data_version"]
    (workspace.root / "mlflow.db").unlink()
    study = Study.open(workspace, configure(assignments=TIMED, searching=True).settings.study, version)
    worker.run_trials(study, open_version(workspace, version))
    assert study.is_concluded()
