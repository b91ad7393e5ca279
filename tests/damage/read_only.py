"""What must hold of a finished project whose workspace cannot be written to."""

from pathlib import Path

from fastapi.testclient import TestClient

from svs.serving.access import Access
from svs.serving.app import build_app
from svs.serving.champion import ChampionWatcher
from svs.serving.service import Service
from svs.steps.configure import configure
from svs.workspace import Workspace
from tests.commands import svs
from tests.damage.finished import EVALUATE, SEPARATE, TRAIN, vocals

WRITERS = [
    TRAIN,
    EVALUATE,
    ["run"],
    ["search"],
    ["data", "prepare"],
    ["data", "check"],
    ["models", "register", "model"],
    ["models", "promote", 1],
    ["models", "rollback"],
    ["schedule", "add", "weekly", "--cron", "0 3 * * 1"],
    ["gc", "--yes"],
]


def check_read_only(expected):
    assert [each["version"] for each in svs("data", "list", "--json").json] == [expected.version]
    assert [each["aliases"] for each in svs("models", "list", "--json").json] == [["champion"]]
    assert [each["id"] for each in svs("runs", "list", "--json").json] == [expected.run]
    assert "the first" in svs("models", "history", "--json").out
    assert svs("models", "card", 1).out == expected.card
    assert "It ran." in svs("runs", "logs", expected.run).out
    svs("data", "check", expected.version)
    svs("runs", "open", "--json")
    svs("schedule", "list")
    svs("doctor", "--verify")
    svs(*SEPARATE)
    assert vocals() == expected.vocals
    assert served_status() == 200
    for command in WRITERS:
        refusal = svs(*command, status=2).err
        assert "the workspace cannot be written to" in refusal, refusal


def served_status():
    workspace = Workspace.current()
    settings = configure().settings
    watcher = ChampionWatcher(workspace, None, settings.separate, "cpu")
    watcher.load()
    app = build_app(Service.of(watcher, settings.serve, workspace), Access())
    with TestClient(app, base_url="http://127.0.0.1") as client:
        return client.post("/v1/separate", files={"file": Path("song.wav").read_bytes()}).status_code
