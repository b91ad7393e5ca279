"""A timed search whose clock counts rungs, so that a machine's speed does not matter."""

import itertools

import pytest

from svs.search import worker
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
