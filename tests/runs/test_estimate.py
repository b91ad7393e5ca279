from datetime import datetime, timedelta

import pytest

from svs.runs.estimate import Estimate, estimate_run
from svs.runs.records import STEPS, RunRecord, StepRecord
from tests.tiny import tiny


def lasting(seconds, state="succeeded"):
    start = datetime(2026, 1, 1)
    ended = (start + timedelta(seconds=seconds)).isoformat()
    return {"state": state, "started": start.isoformat(), "ended": ended, "error": None}


def run(*assignments, step_seconds=0.5, state="succeeded"):
    """It searched for 30 s, trained for 50 s and spent 20 s on all else."""
    trained, seconds = {"steps": 100, "seconds": 100 * step_seconds}, {"search": 30, "train": 50}
    common = {"run": "r", "fraction": 1.0, "detail": "", "result": trained, "user_fault": False}
    steps = {name: StepRecord(name=name, **common, **lasting(seconds.get(name, 1))) for name in STEPS}
    given = {"id": "r", "actor": "", "folder": "", "process": None, "steps": steps}
    return RunRecord(settings=tiny(*assignments).model_dump(), **given, **lasting(100, state))


@pytest.mark.parametrize(
    ("assignments", "seconds"),
    [
        (["train.steps=1000", "search.total_minutes=2"], 120 + 500 + 20),
        (["train.steps=1000", "train.minutes=1", "search.total_minutes=2"], 120 + 60 + 20),
        (["train.steps=10", "search.trials=6", "search.steps=40"], 120 + 5 + 20),
        (["train.steps=10", "search.trials=0"], 5 + 20),
    ],
)
def test_the_budgets_are_added_to_what_else_took_time(assignments, seconds):
    assert estimate_run(tiny(*assignments), "local", [run()]) == Estimate(seconds, 1)


def test_it_takes_the_median_of_the_runs_that_are_alike():
    earlier = [*(run(step_seconds=each) for each in (9, 2, 1)), run("model.width=8"), run(state="failed")]
    assert estimate_run(tiny("train.steps=10", "search.trials=0"), "local", earlier) == Estimate(40, 3)


def test_other_data_and_other_backends_tell_nothing():
    assert estimate_run(tiny("data.source=stems"), "local", [run()]).runs == 0
    assert estimate_run(tiny(), "kfp", [run()]) is None


def test_another_model_tells_only_about_a_budget_in_minutes():
    other = ["train.init=champion", "search.trials=0"]
    assert estimate_run(tiny(*other), "local", [run()]) is None
    assert estimate_run(tiny(*other, "train.steps=null", "train.minutes=3"), "local", [run()]) == Estimate(
        200, 1
    )
