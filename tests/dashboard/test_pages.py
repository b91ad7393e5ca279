import html
import json
import re
from itertools import product
from unittest import mock

import pytest
from optuna import create_trial
from optuna.distributions import CategoricalDistribution

from svs.dashboard.studies import view_study
from svs.data.versions.index import list_versions
from svs.launch.runs import get_run
from svs.launch.schedules import add_schedule, as_scheduler, list_schedules
from svs.models.unet_block import BLOCKS
from svs.runs.records import create_run, end_run, start_step, update_step
from svs.schedules.records import update_schedule
from svs.search import worker
from svs.search.candidate import Candidate
from svs.search.scheduler import Work
from svs.search.study import Study
from svs.tracking.mlflow_runs import MlflowRun
from tests.dashboard.page_client import PageClient, error_beside, text
from tests.dashboard.sample_workspace import MARKUP, page_paths
from tests.search.rungs import TIMED, run_rungs
from tests.tiny import tiny


def charts(response):
    found = re.findall(r"""aria-label="Chart: (.*?)" data-chart='(.*?)'""", response.text)
    return {title: json.loads(chart)["series"] for title, chart in found}


def test_every_page_of_an_empty_workspace_says_what_to_do(workspace):
    client = PageClient(workspace)
    for address in ("/", "/runs", "/models", "/listen", "/data", "/schedules"):
        assert 'class="card empty' in client.get(address).text
    assert 'action="/search/synthetic"' in client.get("/").text
    with mock.patch("svs.launch.local.launch"):
        started = client.post("/search/synthetic", data={"token": client.security.form_token})
    assert "Run on synthetic running" in text(started)


def test_html_in_names_is_escaped_on_every_page_and_in_the_report(client, workspace, run_id):
    for address in [*page_paths(run_id, list_versions(workspace)[0].version), "/models/svs/1/report"]:
        page = client.poll_page(client.get(address))
        assert MARKUP in text(page), address
        assert MARKUP not in page.text, address
    assert client.get(f"/runs/{run_id}/log").headers["Content-Type"].startswith("text/plain")


def test_the_run_page_charts_match_the_search_result(client, workspace, run_id):
    found, page = get_run(workspace, run_id).result("search"), client.get(f"/runs/{run_id}")
    drawn = charts(page)
    assert drawn["Trials in order"][0]["y"] == [trial["valid_sdr"] for trial in found["trials"]]
    front = drawn["Quality against speed"][-1]
    assert sorted(front["y"]) == sorted(found["trials"][n]["valid_sdr"] for n in found["pareto_front"])
    assert drawn["Learning curves of the best trials"][0]["name"] == f"trial {found['best_trial']}"
    assert drawn["Training loss"][0]["x"][-1] == 12
    assert re.search(r'winner">(.*?)<', page.text)[1] == f"{found['best_value']:z.2f}".replace("-", "−")
    assert "Importance of model.block" in page.text


@pytest.mark.usefixtures("scripted_trainer")
def test_a_timed_search_shows_every_curve_and_the_chances(workspace, corpus):
    study, run_id = run_rungs(workspace, corpus, 4), create_run(workspace, tiny(*TIMED), "me", ".")
    found = study.result(synthetic=False)
    for step, result in {"prepare": {"version": corpus.version}, "search": found.model_dump()}.items():
        start_step(workspace, run_id, step)
        update_step(workspace, run_id, step, result=result)
    page = PageClient(workspace).get(f"/runs/{run_id}")
    drawn = {
        line["name"]: [y for y in line["y"] if y is not None] for line in charts(page)["Who was continued"]
    }
    winner = next(trial for trial in found.trials if trial.number == found.best_trial)
    assert drawn["expected to win"] == [sdr for _, sdr in winner.curve]
    assert len(drawn["out of the search"]) == sum(len(trial.curve) for trial in found.trials) - len(
        winner.curve
    )
    assert f'<progress value="{winner.chance}" aria-label="Chance of trial {winner.number}">' in page.text


@pytest.mark.usefixtures("scripted_trainer")
def test_the_whole_grid_shows_from_the_start_and_one_trial_is_no_ranking(workspace, corpus):
    settings = tiny(*TIMED, "search.max_trials=99")
    study = Study.open(workspace, settings.study, corpus.version)
    run_id = create_run(workspace, settings, "me", ".")
    for step, result in {"prepare": {"version": corpus.version}, "search": None}.items():
        start_step(workspace, run_id, step)
        update_step(workspace, run_id, step, result=result)
    client = PageClient(workspace)
    assert client.get(f"/runs/{run_id}").text.count(">untried<") == 15

    policy = worker.policy_of(study, corpus)
    policy.scheduler = mock.Mock(wraps=policy.scheduler, first_round=policy.scheduler.first_round)
    policy.scheduler.next_work.return_value = Work(Candidate({"model.block": "tfc", "model.depth": 3}), 0)
    worker.run_next_rung(study, policy, corpus, worker.study_run(study))
    policy.scheduler.next_work.return_value = Work(Candidate({"model.block": "tdf", "model.depth": 3}), 1)
    policy.next_rung([])
    page = client.get(f"/runs/{run_id}").text
    assert "Tried: 1 of the 15 pairs of block and depth. The other 14 would take about" in page
    assert "no ranking until two trials" in page
    assert "1 finished, 1 paused" in page


def test_parameter_importance_identifies_the_influential_setting(workspace):
    settings, run_id = tiny(), create_run(workspace, tiny(), "me", ".")
    blocks = BLOCKS.builtin_names()
    space = {"model.block": CategoricalDistribution(blocks), "model.depth": CategoricalDistribution([3, 5])}
    study = Study.open(workspace, settings.study, "data").optuna
    for (place, block), depth in product(enumerate(blocks[:4]), (3, 5)):
        params = {"model.block": block, "model.depth": depth}
        study.add_trial(create_trial(params=params, distributions=space, value=place + depth / 100))
    for step, result in {"prepare": {"version": "data"}, "search": None}.items():
        start_step(workspace, run_id, step)
        update_step(workspace, run_id, step, result=result)
    assert view_study(workspace, get_run(workspace, run_id)).importance["model.block"] > 0.8


def test_the_loss_curve_is_shown_while_training_runs(client, workspace, monkeypatch):
    ours, other = (create_run(workspace, tiny(), "me", ".") for _ in range(2))
    for run_id, loss in ((ours, 0.5), (other, 0.25)):
        start_step(workspace, run_id, "train")
        monkeypatch.setenv("SVS_RUN_ID", run_id)
        with MlflowRun.open(workspace, "train", run_id).active() as training:
            training.log_metrics({"loss": loss}, 1)
    assert charts(client.get(f"/runs/{ours}"))["Training loss"][0]["y"] == [0.5]


def test_a_failed_run_shows_its_cause_and_is_resumed(workspace):
    client, run_id = PageClient(workspace), create_run(workspace, tiny(), "me", ".")
    end_run(workspace, run_id, "failed", "The disk is full.")
    assert "The disk is full." in text(client.get(f"/runs/{run_id}"))
    with mock.patch("svs.launch.local.launch") as launch:
        client.post(f"/runs/{run_id}/resume", data={"token": client.security.form_token})
    assert launch.call_args.args[1].id == run_id
    assert get_run(workspace, run_id).state == "running"


def test_links_lead_to_the_services_that_are_configured(client, run_id, monkeypatch):
    assert 'href="http' not in client.get(f"/runs/{run_id}").text
    monkeypatch.setenv("SVS_MLFLOW_UI_URL", "https://me:secret@mlflow.invalid/")
    monkeypatch.setenv("SVS_OPTUNA_UI_URL", "https://optuna.invalid")
    page = client.get(f"/runs/{run_id}").text
    assert re.search(r'href="https://mlflow.invalid/#/runs/[0-9a-f]{32}"', page)
    assert 'href="https://optuna.invalid/dashboard/studies/1"' in page
    assert "secret" not in page


def test_a_data_version_shows_what_changed_since_the_last(client, workspace):
    page = text(client.get(f"/data/{list_versions(workspace)[0].version}"))
    assert "1 change; 10 songs as before." in page
    assert f"{MARKUP} changed was called plain" in page


def test_a_schedule_is_added_edited_paused_and_removed(workspace):
    client = PageClient(workspace)
    fields = {"name": "weekly", "cron": "0 3 * * 1", "timezone": "Europe/Berlin", "source": "synthetic"}
    for field, wrong in {"name": "a/b", "cron": "mondays", "timezone": "Berlin", "webhook": "x"}.items():
        assert error_beside(client.send_form("/schedules", fields | {field: wrong}), field)
    refused = client.send_form("/schedules", fields | {"cron": "x", "webhook": "http://127.0.0.1/s3cr3t"})
    assert "s3cr3t" not in refused.text
    assert "again" in error_beside(refused, "webhook")
    assert list_schedules(workspace) == []

    assert re.search(
        r"Every Monday at 03:00 .* Mon \d+ \w+ \d+, 03:00 CE", text(client.send_form("/schedules", fields))
    )
    assert 'value="Europe/Berlin"' in client.get("/schedules/weekly/edit").text
    [added] = list_schedules(workspace)
    assert error_beside(client.send_form("/schedules/weekly/edit", fields | {"cron": "x"}), "cron")
    assert error_beside(client.send_form("/schedules/weekly/edit", fields | {"source": "nowhere"}), "source")
    assert list_schedules(workspace) == [added]
    changes = {"cron": "0 4 * * 2", "source": "musdb18-7", "webhook": "http://127.0.0.1/s3cr3t"}
    assert "Every Tuesday at 04:00" in text(client.send_form("/schedules/weekly/edit", fields | changes))
    assert list_schedules(workspace)[0].settings["data"]["source"] == "musdb18-7"
    assert "s3cr3t" not in client.get("/schedules/weekly/edit").text
    for more, has_webhook in [({}, True), ({"no_webhook": "on"}, False)]:
        client.send_form("/schedules/weekly/edit", fields | more)
        assert bool(list_schedules(workspace)[0].webhook) == has_webhook
    client.send_form("/schedules/weekly/pause")
    assert list_schedules(workspace)[0].paused
    client.send_form("/schedules/weekly/remove")
    assert list_schedules(workspace) == []


@pytest.mark.parametrize("backend", ["local", "kfp"])
def test_a_schedule_behind_a_run_has_missed_nothing(workspace, backend):
    add_schedule(workspace, "nightly", "0 3 * * *", "UTC", tiny())
    update_schedule(workspace, "nightly", served="2020-01-01T00:00:00.000+00:00", backend=backend)
    client = PageClient(workspace)
    with as_scheduler(workspace):
        assert "nightly has not run. It was due on Wed 1 Jan 2020" in text(client.get("/schedules"))
        create_run(workspace, tiny(), "me", ".", schedule="nightly", backend=backend)
        shown = text(client.get("/schedules"))
    assert "has not run" not in shown
    assert "No scheduler" not in shown
    assert ("waits for another run" in shown) == (backend == "local")


def test_missing_resources_get_an_explanatory_error_page(client):
    for address, message in {
        "/runs/none": "There is no run 'none'",
        "/models/svs/9": "svs has no version 9",
        "/models?name=svz": "Did you mean 'svs'?",
        "/models/o'brien/1": "cannot be a name",
        "/models/svs/one": "no such page",
        "/listen?challenger=9": "no version 9",
        f"/listen?song={'0' * 16}": "no longer kept",
    }.items():
        refused = client.get(address)
        assert refused.status_code in (404, 422)
        assert message in html.unescape(refused.text)
