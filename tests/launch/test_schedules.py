import shutil
from datetime import UTC, datetime, timedelta
from pathlib import Path
from types import SimpleNamespace
from zoneinfo import ZoneInfo

import pytest

from svs.launch import local
from svs.launch.runs import get_run, list_runs
from svs.launch.schedules import add_schedule, list_schedules, pause_schedule, resume_schedule, start_due
from svs.registry.versions import get_version
from svs.runs import pod
from svs.runs.outcome import end_run_and_notify
from svs.runs.plan import plan_run
from svs.runs.step_context import StepContext
from svs.schedules import records, webhook
from svs.schedules.records import update_schedule
from svs.tracking.mlflow_runs import client
from tests.cluster.kfp_api import firings
from tests.cluster.kfp_fixtures import in_pod as in_pod
from tests.cluster.kfp_fixtures import kfp as kfp
from tests.cluster.services import wait_for
from tests.commands import svs
from tests.launch.webhook_server import SECRET, webhook_server
from tests.songs import song, write_song, write_source
from tests.tiny import tiny, write_params

MONDAYS = "0 3 * * 1"
# Five weeks in which both Europe and America change their clocks.
START = datetime(2027, 3, 3, tzinfo=UTC)
DATES = [(3, 8), (3, 15), (3, 22), (3, 29), (4, 5)]
zones = pytest.mark.parametrize("zone", ["UTC", "Europe/Berlin", "America/New_York", "Asia/Kolkata"])


def mondays_at_three(zone):
    return [datetime(2027, month, day, 3, tzinfo=ZoneInfo(zone)) for month, day in DATES]


def add_at_start(workspace, name="weekly", cron=MONDAYS, zone="UTC", **options):
    """A schedule as if added at START."""
    add_schedule(workspace, name, cron, zone, tiny(), **options)
    update_schedule(workspace, name, served=START.isoformat())


@pytest.fixture(autouse=True)
def key_file(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path / "config"))
    return tmp_path / "config/svs/webhook.key"


@pytest.fixture
def _no_process(monkeypatch):
    """Runs are recorded, and stay running until the test ends them."""
    monkeypatch.setattr(local, "launch", lambda *_: None)


@pytest.fixture
def _shared_database(monkeypatch, workspace):
    monkeypatch.setenv("SVS_DATABASE_URL", workspace.database_url)


@zones
@pytest.mark.usefixtures("_no_process")
def test_a_local_schedule_fires_at_local_time_across_daylight_saving(workspace, zone):
    add_at_start(workspace, zone=zone)
    daily = [START + timedelta(days=day, hours=12) for day in range(35)]
    close = [
        time.astimezone(UTC) + timedelta(seconds=s)
        for time in mondays_at_three(zone)
        for s in (-3600, -1, 0, 1, 3600)
    ]
    started = []
    for moment in sorted(daily + close):
        if run_id := start_due(workspace, moment):
            started.append(moment)
            end_run_and_notify(workspace, run_id, "succeeded")
    assert started == mondays_at_three(zone)
    assert list_schedules(workspace)[0].next_times(5, START) == started


@zones
@pytest.mark.usefixtures("_shared_database")
def test_a_kfp_schedule_fires_at_local_time_across_daylight_saving(workspace, kfp, in_pod, zone, monkeypatch):
    waits = []
    monkeypatch.setattr(records, "time", SimpleNamespace(sleep=waits.append), raising=False)
    add_at_start(workspace, zone=zone, backend="kfp")
    [job] = kfp.recurringruns.values()
    assert (int(job.max_concurrency), job.no_catchup) == (1, True)
    started = []
    for moment in firings(job.trigger.cron_schedule.cron, START, days=35):
        run = kfp.trigger(job)
        in_pod(run.run_id)
        arguments = run.runtime_config.parameters
        assert pod.begin_pod_run(arguments["settings"], arguments["schedule"], moment), "an extra run"
        started.append(moment + timedelta(seconds=waits.pop() if waits else 0))
        assert pod.begin_pod_run(arguments["settings"], "weekly", moment + timedelta(minutes=2)), (
            "a retried pod"
        )
    assert started == mondays_at_three(zone)


@pytest.mark.usefixtures("_shared_database")
def test_a_recurring_run_with_both_seasons_hours_still_trains_once_a_week(
    workspace, kfp, in_pod, monkeypatch
):
    """That is how the first release added a schedule."""
    monkeypatch.setattr(records, "time", SimpleNamespace(sleep=lambda _: None), raising=False)
    add_at_start(workspace, zone="Europe/Berlin", backend="kfp")
    [job], started = kfp.recurringruns.values(), []
    for moment in firings("0 0 1,2 * * 1", START, days=35):
        run = kfp.trigger(job)
        in_pod(run.run_id)
        if pod.begin_pod_run(
            run.runtime_config.parameters["settings"], "weekly", moment + timedelta(seconds=40)
        ):
            started.append((moment.month, moment.day))
        else:
            pod.finish_pod_run()
            assert "not due" in get_run(workspace, run.run_id).note
    assert started == DATES


@pytest.mark.usefixtures("_no_process")
def test_runs_never_overlap_and_missed_times_make_one_run(workspace):
    add_at_start(workspace, "a")
    add_at_start(workspace, "b")
    later, order = START + timedelta(days=60), []
    while run_id := start_due(workspace, later):
        assert start_due(workspace, later) is None
        order.append(get_run(workspace, run_id).schedule)
        end_run_and_notify(workspace, run_id, "succeeded")
    assert order == ["a", "b"]


@pytest.mark.usefixtures("_no_process")
def test_times_missed_while_paused_are_not_caught_up(workspace):
    add_schedule(workspace, "yearly", "0 0 29 2 *", "UTC", tiny())
    update_schedule(workspace, "yearly", served="2020-01-01T00:00:00+00:00")
    assert pause_schedule(workspace, "yearly").paused
    assert start_due(workspace, datetime.now(UTC)) is None
    [following] = resume_schedule(workspace, "yearly").next_times(1)
    assert start_due(workspace, datetime.now(UTC)) is None
    assert start_due(workspace, following)


def test_a_missing_working_folder_fails_the_run_and_notifies_the_webhook(workspace):
    with webhook_server() as (address, posts):
        add_at_start(workspace, webhook=address)
        update_schedule(
            workspace, "weekly", folder=str(Path("gone").resolve()), served="2020-01-01T00:00:00+00:00"
        )
        done = svs("schedule", "run", "--once", status=1)
    assert "gone" in done.err
    assert [message["state"] for message in posts] == ["failed"]


def test_the_commands_show_a_schedule_and_never_its_webhook():
    address = f"http://127.0.0.1/{SECRET}"  # no run ends here, so it is never called
    adding = ["schedule", "add", "weekly", "--cron", MONDAYS, "--timezone", "Europe/Berlin", "--webhook"]
    outs = [svs(*adding, f"htp://{SECRET}", status=2), svs(*adding, address), svs(*adding, address, status=2)]
    outs += [
        svs("schedule", *command) for command in (["list"], ["list", "--json"], ["pause", "weekly", "--json"])
    ]
    assert "webhook: this is not" in outs[0].err
    assert "every Monday at 03:00 (Europe/Berlin)" in outs[1].out
    assert "already a schedule" in outs[2].err
    assert {datetime.fromisoformat(time).strftime("%a %H:%M") for time in outs[4].json[0]["next_times"]} == {
        "Mon 03:00"
    }
    assert outs[5].json["paused"]
    assert SECRET not in str(outs)
    svs("schedule", "remove", "weekly")
    assert "no schedule 'weekly'" in svs("schedule", "resume", "weekly", status=2).err


def test_no_file_of_the_workspace_holds_the_webhook_or_its_key(workspace, key_file):
    add_at_start(workspace, webhook=f"http://127.0.0.1/{SECRET}")
    content = b"".join(path.read_bytes() for path in workspace.root.rglob("*") if path.is_file())
    assert SECRET.encode() not in content
    assert key_file.read_bytes() not in content
    assert key_file.stat().st_mode & 0o077 == 0


@pytest.mark.parametrize(
    ("name", "here", "in_a_pod"),
    [
        ("SVS_WEBHOOK_KEY", "a key", "a key\n"),
        (
            "SVS_DATABASE_URL",
            "postgresql://svs:p%40ss@127.0.0.1/svs",
            "postgresql://svs:p%40ss@127.0.0.1:1/svs",
        ),
    ],
)
def test_another_machine_needs_the_shared_key_to_call_the_webhook(monkeypatch, caplog, name, here, in_a_pod):
    from svs.storage.encryption import encrypt

    with webhook_server() as (address, posts):
        monkeypatch.setenv(name, here)
        stored = encrypt(address)
        monkeypatch.setenv(name, in_a_pod)
        webhook.post(stored, {"run": 1})
        monkeypatch.delenv(name)
        webhook.post(stored, {"run": 2})
    assert posts == [{"run": 1}]
    assert "Set SVS_WEBHOOK_KEY" in caplog.text


@pytest.mark.usefixtures("_no_process")
def test_a_webhook_that_was_stored_unencrypted_is_called_and_warned_of(workspace):
    with webhook_server() as (address, posts):
        add_at_start(workspace)
        update_schedule(workspace, "weekly", webhook=address)
        end_run_and_notify(workspace, start_due(workspace, START + timedelta(days=7)), "failed")
    outs = svs("schedule", "list", "--json")
    assert (len(posts), "weekly unencrypted" in outs.err, SECRET in str(outs)) == (1, True, False)


def test_adding_a_kfp_schedule_is_atomic(kfp, workspace, monkeypatch):
    adding = ["schedule", "add", "weekly", "--cron", MONDAYS]
    assert "SVS_DATABASE_URL" in svs(*adding, status=2).err
    monkeypatch.setenv("SVS_DATABASE_URL", workspace.database_url)
    assert "namespace other" in svs(*adding, "--namespace", "other", status=2).err
    assert list_schedules(workspace) == []
    svs(*adding, "--webhook", f"http://127.0.0.1/{SECRET}")
    svs(*adding, status=2)
    assert len(kfp.recurringruns) == 1
    assert SECRET not in str(kfp.requests)


@pytest.mark.usefixtures("_shared_database")
def test_schedules_stay_in_sync_with_paginated_kfp_recurring_runs(kfp, workspace):
    for name in "abcde":
        add_at_start(workspace, name, backend="kfp")
    jobs = dict(zip("abcde", kfp.recurringruns.values(), strict=True))
    svs("schedule", "pause", "a")
    jobs["c"].status = "DISABLED"  # in KFP's own interface
    del kfp.recurringruns[jobs["d"].recurring_run_id]
    assert [schedule.name for schedule in list_schedules(workspace) if schedule.paused] == ["a", "c", "d"]
    assert start_due(workspace, START + timedelta(days=60)) is None

    svs("schedule", "resume", "c")
    svs("schedule", "remove", "d")
    svs("schedule", "remove", "e")
    assert [job.status for job in kfp.recurringruns.values()] == ["DISABLED", "ENABLED", "ENABLED"]
    assert [schedule.name for schedule in list_schedules(workspace)] == ["a", "b", "c"]


@pytest.mark.usefixtures("_no_process")
@pytest.mark.parametrize(
    ("statuses", "attempts", "warns"), [([503], 2, False), ([404], 1, True), ([500] * 3, 3, True)]
)
def test_the_webhook_is_notified_once_per_run(workspace, monkeypatch, caplog, statuses, attempts, warns):
    monkeypatch.setattr(webhook, "WAITS", (0, 0, 0))
    with webhook_server(*statuses) as (address, posts):
        add_at_start(workspace, webhook=address)
        run_id = start_due(workspace, START + timedelta(days=7))
        end_run_and_notify(workspace, run_id, "failed", "<!channel> is silent.")
        end_run_and_notify(workspace, run_id, "cancelled")
    assert [(message["run_id"], message["state"]) for message in posts] == [(run_id, "failed")] * attempts
    assert "&lt;!channel&gt;" in posts[0]["text"]
    assert ("webhook" in caplog.text, SECRET in caplog.text) == (warns, False)


@pytest.mark.slow
def test_on_a_cluster_an_alias_becomes_a_version_before_kfp_can_cache_it(workspace, in_pod):
    mlflow, step = client(workspace), StepContext(workspace, tiny("train.init=champion"), "prepare", None)
    mlflow.create_registered_model("svs")
    in_pod("a run")
    for version in ("1", "2"):
        mlflow.create_model_version("svs", str(Path.cwd()))
        mlflow.set_registered_model_alias("svs", "champion", version)
        assert plan_run(step, "", "the same data", synthetic=False).train.init == version


@pytest.mark.slow
def test_a_schedule_trains_then_skips_and_then_fine_tunes_on_a_new_song(workspace, monkeypatch, tmp_path):
    def run_due():
        update_schedule(workspace, "weekly", served="2020-01-01T00:00:00+00:00")
        [run] = svs("schedule", "run", "--once", "--json").json
        return get_run(workspace, run["run_id"])

    write_params("train.steps=80", "train.learning_rate=0.02", "search.trials=0")
    source = write_source(Path("stems")).resolve()
    with webhook_server() as (address, posts):
        svs(
            "schedule",
            "add",
            "weekly",
            "--cron",
            MONDAYS,
            "--data",
            "stems",
            "--fine-tune",
            "--webhook",
            address,
        )
        (tmp_path / "elsewhere").mkdir()
        monkeypatch.chdir("elsewhere")
        first, second = run_due(), run_due()
        write_song(source / "train" / "a new song", song(7))
        third = run_due()
        shutil.rmtree(source)
        update_schedule(workspace, "weekly", served="2020-01-01T00:00:00+00:00")
        svs("schedule", "run", "--once", status=1)
        wait_for(lambda: len(posts) == 4, "the webhook")

    assert (second.state, list(second.steps), first.id in second.note) == ("skipped", ["prepare"], True)
    assert third.result("register")["version"] == 2
    assert get_version(workspace, "svs", 2).lineage.origin == "fine-tuned from 1"
    assert [message["state"] for message in posts] == ["succeeded", "skipped", "succeeded", "failed"]
    assert posts[0]["outcome"]["promoted"]
    assert all(SECRET not in svs("runs", "logs", run.id).out for run in list_runs(workspace))
