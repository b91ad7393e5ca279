"""Editing, removing and declaring schedules, none of which may disturb a run."""

from datetime import UTC, datetime
from pathlib import Path

import pytest
import yaml

from svs.launch import local
from svs.launch.runs import get_run, list_runs
from svs.launch.schedules import list_schedules
from svs.launch.watch import look_once
from svs.runs import pod
from svs.schedules.records import update_schedule
from svs.settings import Settings
from svs.settings.layers import flatten
from svs.storage.encryption import decrypt
from tests.cluster.kfp_fixtures import in_pod as in_pod
from tests.cluster.kfp_fixtures import kfp as kfp
from tests.commands import svs
from tests.launch.webhook_server import SECRET, webhook_server

MONDAYS = "0 3 * * 1"


@pytest.fixture(autouse=True)
def _shared_database(monkeypatch, workspace):
    monkeypatch.setenv("SVS_DATABASE_URL", workspace.database_url)
    monkeypatch.setenv("SVS_WEBHOOK_KEY", "a key")


def statuses(kfp):
    return [job.status for job in kfp.recurringruns.values()]


@pytest.mark.parametrize("release", ["2.15.0", "2.18.2"])
def test_removing_a_schedule_lets_its_run_end_and_be_heard_of(kfp, workspace, release):
    kfp.release = release
    with webhook_server() as (address, posts):
        svs("schedule", "add", "weekly", "--cron", MONDAYS, "--webhook", address)
        run = kfp.trigger(*kfp.recurringruns.values())
        svs("schedule", "remove", "weekly")
        assert kfp.killed == []
        assert (list_schedules(workspace), statuses(kfp)) == ([], ["DISABLED"])
        kfp.set_state(run, "FAILED")
        list_runs(workspace)
    assert [(message["schedule"], message["state"]) for message in posts] == [("weekly", "failed")]
    assert (list_schedules(workspace), statuses(kfp)) == ([], [])


def begin(kfp, workspace, in_pod):
    """Start the newest recurring run's run at a time when it is due. Whether its first pod goes on."""
    update_schedule(workspace, "weekly", served="2020-01-01T00:00:00+00:00")
    run = kfp.trigger([*kfp.recurringruns.values()][-1])
    in_pod(run.run_id)
    return run, pod.begin_pod_run(run.runtime_config.parameters["settings"], "weekly")


@pytest.mark.slow
def test_an_edit_replaces_the_recurring_run_and_neither_kills_nor_overlaps_its_run(kfp, workspace, in_pod):
    kfp.release = "2.15.0"
    svs("schedule", "add", "weekly", "--cron", MONDAYS, "--data", "s3://b/stems", "--set=train.steps=7")
    first, _ = begin(kfp, workspace, in_pod)
    said = svs("schedule", "edit", "weekly", "--cron", "0 4 * * 2", "--image", "svs:2").out
    assert ("every Tuesday at 04:00" in said, "the image svs:2" in said) == (True, True)
    assert (statuses(kfp), kfp.killed) == (["DISABLED", "ENABLED"], [])
    second, goes_on = begin(kfp, workspace, in_pod)
    assert (goes_on, first.run_id in get_run(workspace, second.run_id).note) == (False, True)
    assert second.runtime_config.parameters == first.runtime_config.parameters

    kfp.set_state(first, "FAILED")
    look_once(workspace)
    [job] = kfp.recurringruns.values()
    assert (job.trigger.cron_schedule.cron, begin(kfp, workspace, in_pod)[1]) == ("0 0 4 * * 2", True)


@pytest.mark.slow
def test_an_edit_that_fails_changes_nothing_and_a_paused_schedule_stays_paused(kfp, workspace):
    svs("schedule", "add", "weekly", "--cron", MONDAYS)
    [job] = kfp.recurringruns.values()
    before = list_schedules(workspace)
    for options in ([], ["--cron", ""], ["--data", "my/stems"], ["--set=train.stepz=1"], ["--webhook", "x"]):
        svs("schedule", "edit", "weekly", *options, status=2)
    kfp.namespaces = set()
    svs("schedule", "edit", "weekly", "--timezone", "Asia/Tokyo", status=2)
    kfp.namespaces = {"svs"}
    assert (list_schedules(workspace), [*kfp.recurringruns.values()]) == (before, [job])

    job.status = "DISABLED"  # in KFP's own interface
    assert svs("schedule", "edit", "weekly", "--timezone", "Asia/Tokyo", "--json").json["paused"]
    assert statuses(kfp) == ["DISABLED"]
    kfp.recurringruns.clear()
    svs("schedule", "resume", "weekly")
    assert statuses(kfp) == ["ENABLED"]


def test_an_edit_keeps_what_is_not_given_and_makes_no_past_time_due(workspace, monkeypatch):
    def edit(*options):
        svs("schedule", "edit", "weekly", *options)
        return list_schedules(workspace)[0]

    address = f"http://127.0.0.1/{SECRET}"  # no run ends here, so it is never called
    svs(
        "schedule",
        "add",
        "weekly",
        "--cron",
        MONDAYS,
        "--profile",
        "cpu",
        "--data",
        "a",
        "--webhook",
        address,
    )
    [added] = list_schedules(workspace)
    Path("elsewhere/b").mkdir(parents=True)
    monkeypatch.chdir("elsewhere")
    Path("params.yaml").write_text("seed: 9")
    edited = edit("--set=gate.approval=true", "--data", "b", "--fine-tune")
    changed = set(map(str, flatten(edited.settings))) - set(map(str, flatten(added.settings)))
    assert changed == {str(("gate.approval", True)), str(("data.source", str(Path("b").resolve())))}
    assert (edited.fine_tune, edited.cron, decrypt(edited.webhook)) == (True, MONDAYS, address)
    quick = edit("--profile", "quick").settings
    assert (quick["train"], quick["data"]) == (Settings().train.model_dump(), edited.settings["data"])

    update_schedule(workspace, "weekly", served="2020-01-01T00:00:00+00:00")
    edited = edit("--cron", "0 0 29 2 *", "--webhook", "")
    assert (edited.is_due(datetime.now(UTC)), edited.webhook) == (False, None)


def apply(schedules, *options, status=0):
    Path("schedules.yaml").write_text(yaml.safe_dump({"schedules": schedules}))
    done = svs("schedule", "apply", "schedules.yaml", "--json", *options, status=status)
    return " ".join(done.err.split()) if status else done.json


@pytest.mark.slow
def test_a_file_is_applied_again_without_harm_and_mends_what_has_drifted(kfp, workspace, monkeypatch):
    monkeypatch.setenv("TEAM_WEBHOOK", f"http://127.0.0.1/{SECRET}")
    settings = {"data": {"source": "s3://b/Lieder #1"}, "cluster": {"steps": {"labels": ["example.org/a=b"]}}}
    declared = {"weekly": {"cron": MONDAYS, "webhook_variable": "TEAM_WEBHOOK", "settings": settings}}
    assert apply(declared) == {"weekly": "added"}
    assert list_schedules(workspace)[0].settings["data"]["source"] == "s3://b/Lieder #1"
    svs("schedule", "pause", "weekly")
    before, calls = list_schedules(workspace), len(kfp.requests)
    assert (apply(declared), list_schedules(workspace)) == ({"weekly": "unchanged"}, before)
    assert {method for method, *_ in kfp.requests[calls:]} == {"GET"}

    monkeypatch.setenv("SVS_IMAGE", "svs:2")
    assert (apply(declared), statuses(kfp)) == ({"weekly": "changed"}, ["DISABLED"])
    assert "svs:2" in str([job.pipeline_spec for job in kfp.recurringruns.values()])
    kfp.recurringruns.clear()  # a restore on a new cluster
    assert (apply(declared), statuses(kfp)) == ({"weekly": "changed"}, ["ENABLED"])
    assert (apply({}), statuses(kfp)) == ({}, ["ENABLED"])
    assert (apply({}, "--prune"), statuses(kfp)) == ({"weekly": "removed"}, [])


@pytest.mark.parametrize(
    ("entry", "remedy"),
    [
        ({"cron": "mondays"}, "not five"),
        ({"cron": MONDAYS, "finetune": True}, "Did you mean 'fine_tune'"),
        ({"cron": MONDAYS, "settings": {"train": {"stepz": 1}}}, "Did you mean 'steps'"),
        ({"cron": MONDAYS, "webhook_variable": f"http://127.0.0.1/{SECRET}"}, "no such variable"),
        (None, "should be a section"),
    ],
)
def test_one_mistake_in_a_file_leaves_every_schedule_as_it_was(workspace, entry, remedy):
    said = apply({"a": {"cron": MONDAYS}, "b": entry}, status=2)
    assert ("schedules.yaml, schedule b:" in said, remedy in said, SECRET in said) == (True, True, False)
    assert list_schedules(workspace) == []


def test_any_run_notifies_its_own_webhook_or_else_the_clusters(kfp, workspace, monkeypatch):
    monkeypatch.setattr(local, "launch", lambda *_: None)
    with webhook_server() as (own, to_own), webhook_server() as (shared, to_shared):
        assert "not a web address" in svs("run", "--webhook", "x", status=2).err
        here = svs("run", "--detach", "--webhook", own, "--json").json["run_id"]
        there = svs("pipeline", "submit", "--webhook", own, "--json").json["run_id"]
        uploaded = kfp.trigger(kfp.runs[there]).run_id
        monkeypatch.setenv("SVS_WEBHOOK", shared)
        shown = svs("runs", "list", "--json").out
        for run_id in (here, there, uploaded):
            svs("runs", "cancel", run_id)
    assert [[message["run_id"] for message in posts] for posts in (to_own, to_shared)] == [
        [here, there],
        [uploaded],
    ]
    assert (to_own[0]["schedule"], to_own[0]["text"]) == (None, f"svs: The run {here} was cancelled.")
    assert SECRET not in str([shown, kfp.requests])
