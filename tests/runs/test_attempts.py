"""A run that is resumed keeps the times of its earlier attempts."""

import pytest

from svs.runs import records
from svs.runs.records import create_run, end_run, read_run, reopen_run, start_step, update_step
from tests.tiny import tiny


@pytest.mark.parametrize(("keep_done", "prepare_minutes"), [(False, 1 + 1 + 1), (True, 1)])
def test_durations_add_up_without_the_pauses(workspace, monkeypatch, keep_done, prepare_minutes):
    def at(hour, minute):
        monkeypatch.setattr(records, "now", lambda: f"2026-01-01T{hour:02}:{minute:02}:00.000+00:00")

    at(1, 0)
    run_id = create_run(workspace, tiny(), "me", ".")
    for hour, state in enumerate(["cancelled", "failed", "succeeded"], 1):
        at(hour, 0)
        assert reopen_run(workspace, run_id, keep_done) == (hour > 1)
        if "prepare" not in read_run(workspace, run_id).steps:
            start_step(workspace, run_id, "prepare")
        at(hour, 1)
        update_step(workspace, run_id, "prepare", state="succeeded", ended=records.now())
        start_step(workspace, run_id, "search")
        at(hour, 5)
        end_run(workspace, run_id, state, "It broke." if state == "failed" else None)

    run = read_run(workspace, run_id)
    assert (run.started[11:16], run.seconds) == ("01:00", 15 * 60)
    assert [step.seconds / 60 for step in run.steps.values()] == [prepare_minutes, 12]
    assert [(one.state, one.error) for one in run.earlier_attempts] == [
        ("cancelled", None),
        ("failed", "It broke."),
    ]
