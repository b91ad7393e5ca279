import html
import re
import shlex
from unittest import mock

import pytest

from svs.errors import UserError
from svs.launch.runs import list_runs
from tests.commands import svs
from tests.dashboard.page_client import PageClient, error_beside, text
from tests.songs import write_source

FORM = {
    "source": "synthetic",
    "families": ["unet"],
    "blocks": ["tdf", "tfc"],
    "depths": "5, 3",
    "search.trials": "6",
    "search.workers": "2",
    "search.minutes": "0.5",
    "train.steps": "200",
}


@pytest.mark.parametrize(
    ("change", "field", "message"),
    [
        ({"depths": "3, 4"}, "depths", "Depth 4 is even"),
        ({"depths": "three"}, "depths", "whole numbers"),
        ({"blocks": []}, "blocks", "at least one"),
        ({"families": []}, "families", "at least one"),
        ({"search.trials": "many"}, "search.trials", "digits"),
        ({"search.trials": "2.5"}, "search.trials", "integer"),
        ({"search.workers": "0"}, "search.workers", "greater than 0"),
        ({"train.steps": ""}, "train.steps", "no budget"),
        ({"name": "my model"}, "name", "cannot be a name"),
        ({"source": "path", "path": "no such folder"}, "source", "no folder"),
    ],
)
def test_a_validation_error_shows_beside_its_field_and_starts_no_run(workspace, change, field, message):
    refused = PageClient(workspace).send_form("/search", FORM | change)
    assert refused.status_code == 422
    assert message in error_beside(refused, field)
    assert 'value="0.5"' in refused.text
    assert list_runs(workspace) == []


@pytest.mark.parametrize(
    "change",
    [
        {"name": "007", "gate.approval": "on", "search.objectives": "on"},
        {"families": ["unet", "dgru"], "profile": "cpu"},
        {"source": "path", "path": "it's $HOME; `mine`"},
    ],
)
def test_the_command_line_starts_the_same_run_as_the_form(workspace, tmp_path, change):
    write_source(tmp_path / "it's $HOME; `mine`", 1, 1, 1)
    client = PageClient(workspace)
    shown = re.search(r'id="command".*?>(.*?)</pre>', client.get("/search", params=FORM | change).text, re.S)
    where, program, *arguments = shlex.split(html.unescape(shown[1]).replace("\\\n", ""))
    assert (where, program) == (f"SVS_WORKSPACE={workspace.root}", "svs")

    with mock.patch("svs.launch.local.launch"):
        svs(*arguments, "--detach")
        client.post("/search", data=FORM | change | {"token": client.security.form_token})
    by_form, by_command = list_runs(workspace)
    assert by_form.settings == by_command.settings
    search = by_form.settings["search"]
    space = search["presets"]["unet-small"] if "families" in change else search["space"]
    assert space["model"] == {"block": ["tdf", "tfc"], "depth": [3, 5]}
    assert (search["trials"], search["workers"], search["steps"], search["minutes"]) == (6, 2, None, 0.5)


def test_minutes_for_the_search_choose_a_timed_search(workspace):
    client = PageClient(workspace)
    token = client.security.form_token
    with mock.patch("svs.launch.local.launch"):
        for minutes in ("", "2.5"):
            client.post("/search", data=FORM | {"search.total_minutes": minutes, "token": token})
    searches = [run.settings["search"] for run in list_runs(workspace)]
    assert [(each["total_minutes"], each["max_trials"]) for each in searches] == [(2.5, None), (None, None)]


def test_kubeflow_is_offered_where_it_is_configured(workspace, monkeypatch):
    client = PageClient(workspace)
    assert "Kubeflow" not in client.get("/search").text
    monkeypatch.setenv("SVS_KFP_HOST", "http://kfp.invalid")
    on_kfp = FORM | {"backend": "kfp"}
    assert "svs pipeline submit" in text(client.get("/search", params=on_kfp))
    with mock.patch("svs.launch.kubeflow.submit", side_effect=UserError("It has no image.")) as submit:
        assert "It has no image." in text(client.send_form("/search", on_kfp))
    assert submit.call_args.args[1].search.trials == 6


def test_a_fine_tuning_needs_a_model_that_exists_and_no_search(workspace, client):
    fine_tuning = FORM | {"train.init": "champion", "blocks": [], "search.trials": "many"}
    shown = text(client.get("/search", params=fine_tuning))
    assert 'train.init="champion"' in shown
    assert "--set search." not in shown
    for start, message in [("99", "no version"), ("./absent", "not a model folder")]:
        refused = client.send_form("/search", fine_tuning | {"train.init": start})
        assert message in error_beside(refused, "train.init")


def test_nodes_and_gpus_count_only_on_the_cluster(workspace, monkeypatch):
    monkeypatch.setenv("SVS_KFP_HOST", "http://127.0.0.1:9")
    client, form = PageClient(workspace), FORM | {"distributed.nodes": "2", "distributed.gpus": "2"}
    assert "distributed.gpus=2" in text(client.get("/search", params=form | {"backend": "kfp"}))
    assert "distributed.gpus=" not in text(client.get("/search", params=form | {"backend": "local"}))
