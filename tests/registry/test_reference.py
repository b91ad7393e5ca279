import logging
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import pytest
from mlflow.exceptions import MlflowException

from svs.errors import UserError
from svs.models.folder import model_digest
from svs.registry.reference import open_model, resolve_name
from svs.registry.versions import aliased_version
from svs.tracking.mlflow_runs import client
from svs.workspace import Workspace
from tests.commands import svs


def test_a_model_is_a_folder_a_number_or_an_alias(registry, workspace, models):
    registry.add_champions("fair")
    registry.add("good")
    Path("2").mkdir()
    registry.folder("best").rename("3")
    for reference, grade in {"champion": "fair", "2": "good", "latest": "good", "3": "best"}.items():
        assert model_digest(open_model(workspace, reference, None)) == model_digest(models[grade])


def test_a_workspace_can_be_moved(registry, workspace, models, tmp_path):
    before = Workspace(tmp_path / "before")
    shutil.copytree(workspace.root, before.root)
    replace(registry, workspace=before).add("good")
    after = Workspace(before.root.rename(tmp_path / "after #1"))
    assert model_digest(open_model(after, "1", None)) == model_digest(models["good"])


def test_a_folder_needs_no_mlflow(registry):
    script = "import sys, svs; svs.load(sys.argv[1]); assert 'mlflow' not in sys.modules"
    subprocess.run([sys.executable, "-c", script, registry.folder("good")], check=True)


def test_invalid_model_references_get_helpful_errors(registry, workspace):
    with pytest.raises(UserError, match="No model is registered"):
        open_model(workspace, "champion", None)
    registry.add("good")
    for reference, name, message in [
        ("champion", None, "svs has no champion yet"),
        ("7", None, "svs has no version 7"),
        ("0", None, "svs has no version 0"),
        ("9" * 30, None, "svs has no version 999"),
        ("lastest", None, "Did you mean 'latest'"),
        ("v1", None, "not a folder, a version number or an alias"),
        ("no/such", None, "is not a model folder"),
        ("1", "svss", "Did you mean 'svs'"),
        ("1", "a' or name like '%", "cannot be a name"),
    ]:
        with pytest.raises(UserError, match=message):
            open_model(workspace, reference, name)


def test_the_synthetic_model_is_the_default_only_if_no_other_is_registered(registry, workspace, caplog):
    caplog.set_level(logging.INFO, "svs")
    assert resolve_name(workspace, None) == "svs"
    registry.add("good", synthetic=True)
    assert resolve_name(workspace, None) == "svs-synthetic"
    assert "Using svs-synthetic" in caplog.text
    client(workspace).create_registered_model("band")
    assert resolve_name(workspace, None) == "svs"


def test_an_outage_is_not_mistaken_for_a_missing_alias(registry, workspace):
    assert aliased_version(workspace, "svs", "champion") is None
    registry.add("good")
    assert aliased_version(workspace, "svs", "champion") is None
    with closing(sqlite3.connect(workspace.root / "mlflow.db")) as database:
        database.execute("alter table registered_models rename to away")
    with pytest.raises(MlflowException):
        aliased_version(workspace, "svs", "champion")


def test_a_tilde_is_a_home_only_if_there_is_such_a_user(registry, workspace, models, monkeypatch, tmp_path):
    assert "~song is not a model folder" in svs("models", "export", "~song", "--out", "x", status=2).err
    registry.folder("fair").rename("~song")
    registry.folder("good").rename("song")
    monkeypatch.setenv("HOME", str(tmp_path))
    for reference, grade in {"~song": "fair", "~/song": "good"}.items():
        assert model_digest(open_model(workspace, reference, None)) == model_digest(models[grade])
    monkeypatch.setenv("SVS_WORKSPACE", "~songs")
    assert Workspace.current().root == Path("~songs").resolve()
