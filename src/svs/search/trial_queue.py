"""The trial queue: assigns a study's trials to workers within one budget, and retries a dead worker's.

A worker holds a lock for as long as it runs a trial, so a running trial with no lock has lost its worker.
"""

import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import optuna
from optuna.trial import TrialState

from svs.models.base import Signature
from svs.search.proposal import propose
from svs.search.study import Study, is_lost
from svs.storage.locks import confirm_leases, is_held, lock, revoke_if_abandoned

POLL_SECONDS = 0.5


@contextmanager
def claim(study: Study, signature: Signature) -> Iterator[optuna.Trial | None]:
    """A trial to run, or None once the search is over. It waits while a running trial may need a retry."""
    with ExitStack() as held:
        while True:
            with lock(study.workspace, f"the study {study.name}"):
                running = _bury_the_dead(study)
                trial = _ask(study, signature)
                if trial:
                    held.enter_context(lock(study.workspace, _lock_name(study, trial.number)))
            if trial or not running:
                break
            while all(is_held(study.workspace, _lock_name(study, number)) for number in running):
                time.sleep(POLL_SECONDS)
        yield trial


def _lock_name(study: Study, number: int) -> str:
    return f"trial {number} of {study.name}"


def _bury_the_dead(study: Study) -> list[int]:
    """Fail the trials that have lost their worker, and return the numbers of those that really run."""
    running = []
    for trial in study.optuna.get_trials(deepcopy=False, states=[TrialState.RUNNING]):
        if revoke_if_abandoned(study.workspace, _lock_name(study, trial.number)):
            confirm_leases()
            study.optuna.tell(trial.number, state=TrialState.FAIL, skip_if_finished=True)
        else:
            running.append(trial.number)
    return running


def _ask(study: Study, signature: Signature) -> optuna.Trial | None:
    trials = study.optuna.get_trials(deepcopy=False)
    if not any(trial.state == TrialState.WAITING for trial in trials):
        if sum(not is_lost(trial) for trial in trials) >= study.settings.search.trials:
            return None
        retried = {trial.user_attrs.get("retry_of") for trial in trials}
        if orphaned := next((t for t in trials if is_lost(t) and t.number not in retried), None):
            attrs = {"retry_of": orphaned.number, "attempt": orphaned.user_attrs.get("attempt", 1) + 1}
            point = orphaned.user_attrs["point"]
        elif (point := propose(study, signature)) is not None:
            attrs = {}
        else:
            return None
        confirm_leases()
        study.optuna.enqueue_trial(point, attrs | {"point": point, "params": study.space.decode(point)})
    trial = study.optuna.ask()
    study.space.suggest(trial)
    return trial
