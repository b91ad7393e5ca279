import threading
from datetime import datetime

import pytest
from prometheus_client.parser import text_string_to_metric_families

from svs.dashboard import metrics
from svs.launch.schedules import add_schedule, pause_schedule
from svs.registry.versions import get_version
from svs.runs.records import create_run, end_run, start_step, update_step
from svs.schedules.records import update_schedule
from svs.settings import Settings
from tests.cluster.services import HOST, free_port
from tests.dashboard.page_client import PageClient


def scrape(client):
    """Each value by its name and the values of its labels."""
    families = text_string_to_metric_families(client.get("/metrics").text)
    return {(each.name, *each.labels.values()): each.value for family in families for each in family.samples}


def test_the_champion_has_an_age_and_a_running_run_its_progress(client, workspace):
    run_id = create_run(workspace, Settings(), "tester", "")
    for step, fraction in [("prepare", 1.0), ("search", 0.5)]:
        start_step(workspace, run_id, step)
        update_step(workspace, run_id, step, fraction=fraction)
    found = scrape(client)
    assert [found["svs_runs", state] for state in ("running", "succeeded", "failed")] == [1, 1, 0]
    assert found["svs_run_progress", run_id, ""] == 0.25
    assert found["svs_champion_version", "svs"] == 1
    registered = datetime.fromisoformat(get_version(workspace, "svs", 1).created)
    assert found["svs_champion_created_timestamp_seconds", "svs"] == pytest.approx(
        registered.timestamp(), abs=0.01
    )


def test_a_schedule_has_failed_until_a_run_of_it_gets_through(workspace):
    client = PageClient(workspace)
    add_schedule(workspace, "weekly", "0 3 * * 1", "Europe/Berlin", Settings())
    update_schedule(workspace, "weekly", served="2026-01-01T00:00:00+00:00")
    due = datetime.fromisoformat("2026-01-05T02:00:00+00:00")
    assert scrape(client)["svs_schedule_due_timestamp_seconds", "weekly"] == due.timestamp()
    ends = [("failed", None, 1), ("cancelled", None, 1), ("skipped", None, 1), ("skipped", "same data", 0)]
    for day, (state, inputs, failed) in enumerate([*ends, ("failed", None, 1), ("succeeded", "new data", 0)]):
        run_id = create_run(workspace, Settings(), "tester", "", schedule="weekly", started=f"2026-02-1{day}")
        end_run(workspace, run_id, state, inputs=inputs)
        assert scrape(client)["svs_schedule_failed", "weekly"] == failed
    pause_schedule(workspace, "weekly")
    assert {key: value for key, value in scrape(client).items() if "weekly" in key} == {
        ("svs_schedule_paused", "weekly"): 1
    }


def test_a_registry_that_is_down_leaves_the_runs_metrics(workspace, monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"http://{HOST}:{free_port()}")
    found = scrape(PageClient(workspace))
    assert (found["svs_source_up", "registry"], found["svs_source_up", "database"]) == (0, 1)
    assert found["svs_runs", "running"] == 0


def test_a_database_that_hangs_is_reported_without_waiting_for_it(workspace, monkeypatch):
    back = threading.Event()
    monkeypatch.setattr(metrics, "PATIENCE_SECONDS", 0.05)
    monkeypatch.setattr(metrics, "_runs_and_schedules", lambda _: back.wait(60))
    monkeypatch.setattr(metrics, "_champions", lambda _: [])
    assert scrape(PageClient(workspace))["svs_source_up", "database"] == 0
    back.set()
