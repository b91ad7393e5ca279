"""A search's queue: it gives workers one rung of a trial at a time, and takes it back from one that dies.

Optuna cannot pause a trial, so one stays `RUNNING` between its rungs, and any worker takes it up by its id.
A worker holds the trial's lock while it trains, so a rung under way with no lock has lost its worker.
"""

import math
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Protocol

import optuna
from optuna.trial import FrozenTrial, TrialState

from svs.search.attributes import TrialAttributes
from svs.search.study import MAX_ATTEMPTS, Study
from svs.storage.locks import confirm_leases, is_held, lock, revoke_if_abandoned

POLL_SECONDS = 0.5


@dataclass(frozen=True)
class Rung:
    trial: optuna.Trial
    number: int = 0  # 0 is the trial's whole training, 1 its first half
    deadline: float = math.inf  # of `time.monotonic()`


class Policy(Protocol):
    def next_rung(self, running: list[int]) -> Rung | None:
        """What to train next, while other workers have the trials `running`. None if there is nothing now."""


@contextmanager
def claim_rung(study: Study, policy: Policy) -> Iterator[Rung | None]:
    """A rung to train to, or None once the search is over. It waits for others' rungs to end."""
    with ExitStack() as held:
        while True:
            with lock(study.workspace, study.queue_lock):
                running = _release_abandoned(study)
                rung = policy.next_rung(running)
                if rung:
                    TrialAttributes(rung=rung.number).write(rung.trial)
                    held.enter_context(lock(study.workspace, study.trial_lock(rung.trial.number)))
            if rung or not running:
                break
            while all(is_held(study.workspace, study.trial_lock(number)) for number in running):
                time.sleep(POLL_SECONDS)
        yield rung


def _release_abandoned(study: Study) -> list[int]:
    """Count the deaths of workers, and return the numbers of the trials that really run."""
    running = []
    for trial in study.optuna.get_trials(deepcopy=False, states=[TrialState.RUNNING]):
        if not revoke_if_abandoned(study.workspace, study.trial_lock(trial.number)):
            running.append(trial.number)
        elif TrialAttributes.of(trial).rung is not None:
            _count_death(study, trial)
    return running


def _count_death(study: Study, trial: FrozenTrial) -> None:
    attributes = TrialAttributes.of(trial)
    deaths = attributes.deaths + 1
    confirm_leases()
    if deaths < MAX_ATTEMPTS:
        TrialAttributes(deaths=deaths, resume_to=attributes.rung, rung=None).write(study.live(trial))
    else:
        TrialAttributes(attempt=MAX_ATTEMPTS, deaths=deaths).write(study.live(trial))
        study.optuna.tell(trial.number, state=TrialState.FAIL, skip_if_finished=True)
