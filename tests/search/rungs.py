"""A timed search whose clock counts rungs, so that a machine's speed does not matter."""

import itertools
from contextlib import nullcontext

import pytest

from svs.search import worker
from svs.search.scheduler import Scheduler, Work
from svs.search.study import Clock, Study
from tests.tiny import tiny

TIMED = ["search.total_minutes=10", "search.max_trials=4", "train.steps=64", "search.valid_tracks=1"]


def run_rungs(workspace, corpus, count, *assignments):
    """Run a study in this process, with time for `count` rungs."""
    study, calls = Study.open(workspace, tiny(*TIMED, *assignments).study, corpus.version), itertools.count()
    with pytest.MonkeyPatch.context() as patch:
        tick = Clock.tick
        patch.setattr(Clock, "tick", lambda clock: tick(clock) if next(calls) < count else 0)
        worker.run_trials(study, corpus)
    return study


def run_script(workspace, corpus, script, *assignments):
    """Run a study that takes each `(trial, rung)` of `script` in turn, and drops no trial before its end."""
    study, turns = Study.open(workspace, tiny(*TIMED, *assignments).study, corpus.version), iter(script)

    def next_work(scheduler, tried, seconds_left):
        candidates = [*tried, *scheduler.first_round.new_kinds(tried), *scheduler._new_candidates(tried)]
        return next((Work(candidates[trial], rung) for trial, rung in turns), None)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Scheduler, "next_work", next_work)
        patch.setattr("svs.search.scheduler.STOP_BELOW_CHANCE", 0)
        worker.run_trials(study, corpus)
    return study


def search_in_this_process(monkeypatch, corpus):
    """Have the search step run its trials here, and start no worker."""

    def start_workers(study, *_):
        return nullcontext(lambda: worker.run_trials(study, corpus))

    monkeypatch.setattr("svs.steps.search.start_workers", start_workers)
