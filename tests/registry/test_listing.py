import subprocess
import sys

import pytest
import sqlalchemy as sa

from svs.registry import listing
from svs.registry.listing import list_versions, model_names
from svs.tracking.mlflow_runs import client


@pytest.fixture
def as_a_server(monkeypatch):
    """Call it, and the local registry is read through MLflow's client."""
    return lambda: monkeypatch.setattr(listing, "local_database", lambda uri: None)


def test_mlflows_tables_give_what_its_client_gives(registry, workspace, as_a_server):
    registry.add_champions("fair", "good")
    mlflow = client(workspace)
    for _ in range(2):
        mlflow.create_model_version("svs", "file:///elsewhere")
    mlflow.delete_model_version("svs", "3")
    mlflow.set_registered_model_alias("svs", "mine", "2")
    mlflow.create_registered_model("empty")
    mlflow.register_prompt("greeting", "Hello")

    def listed():
        return model_names(workspace), [list_versions(workspace, name) for name in ("svs", "empty", "absent")]

    names, versions = listed()
    assert names == ["empty", "svs"]
    assert [(v.version, v.aliases) for v in versions[0]] == [(4, []), (2, ["champion", "mine"]), (1, [])]
    as_a_server()
    assert listed() == (names, versions)


def test_the_command_imports_neither_mlflow_nor_torch(registry):
    registry.add_champions("good")
    command = [sys.executable, "-X", "importtime", "-m", "svs", "models", "list", "--name", "svs"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "champion" in done.stdout
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert imported & {"sqlalchemy", "mlflow", "torch"} == {"sqlalchemy"}


def test_a_server_is_asked_a_constant_number_of_times(registry, workspace, as_a_server):
    def queries():
        seen = []

        def record_query(*arguments):
            seen.append(arguments)

        sa.event.listen(sa.Engine, "before_cursor_execute", record_query)
        versions = list_versions(workspace, "svs")
        sa.event.remove(sa.Engine, "before_cursor_execute", record_query)
        return len(seen), versions

    registry.add_champions("good")
    as_a_server()
    few, _ = queries()
    for _ in range(30):
        client(workspace).create_model_version("svs", "file:///elsewhere")
    many, versions = queries()
    assert many == few > 0
    assert [version.version for version in versions] == list(range(31, 0, -1))
