"""A fixed search's queue: it gives workers `search.trials` trials, and retries a dead worker's.

A worker holds a lock for as long as it runs a trial, so a running trial with no lock has lost its worker.
"""

import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from statistics import median

import optuna
from optuna.trial import TrialState

from svs.models.base import Signature
from svs.search.proposals import is_possible, next_point
from svs.search.space import Point
from svs.search.study import Study, is_orphaned
from svs.storage.locks import confirm_leases, is_held, lock, revoke_if_abandoned

POLL_SECONDS = 0.5


@contextmanager
def claim_trial(study: Study, signature: Signature) -> Iterator[optuna.Trial | None]:
    """A trial to run, or None once the search is over. It waits while a running trial may need a retry."""
    with ExitStack() as held:
        while True:
            with lock(study.workspace, f"the study {study.name}"):
                running = _fail_orphaned_trials(study)
                trial = _ask(study, signature)
                if trial:
                    held.enter_context(lock(study.workspace, study.trial_lock(trial.number)))
            if trial or not running:
                break
            while all(is_held(study.workspace, study.trial_lock(number)) for number in running):
                time.sleep(POLL_SECONDS)
        yield trial


def _fail_orphaned_trials(study: Study) -> list[int]:
    """Fail the trials that have lost their worker, and return the numbers of those that really run."""
    running = []
    for trial in study.optuna.get_trials(deepcopy=False, states=[TrialState.RUNNING]):
        if revoke_if_abandoned(study.workspace, study.trial_lock(trial.number)):
            confirm_leases()
            study.optuna.tell(trial.number, state=TrialState.FAIL, skip_if_finished=True)
        else:
            running.append(trial.number)
    return running


def _ask(study: Study, signature: Signature) -> optuna.Trial | None:
    trials = study.optuna.get_trials(deepcopy=False)
    if not any(trial.state == TrialState.WAITING for trial in trials):
        if sum(not is_orphaned(trial) for trial in trials) >= study.settings.search.trials:
            return None
        retried = {trial.user_attrs.get("retry_of") for trial in trials}
        if orphaned := next((t for t in trials if is_orphaned(t) and t.number not in retried), None):
            attrs = {"retry_of": orphaned.number, "attempt": orphaned.user_attrs.get("attempt", 1) + 1}
            point = orphaned.user_attrs["point"]
        elif (point := _next_point(study, signature)) is not None:
            attrs = {}
        else:
            return None
        confirm_leases()
        study.optuna.enqueue_trial(point, attrs | {"point": point, "params": study.space.decode(point)})
    trial = study.optuna.ask()
    study.space.suggest(trial)
    return trial


def _next_point(study: Study, signature: Signature) -> Point | None:
    return next_point(
        study.settings, study.space, study.optuna, partial(is_possible, study.settings, signature)
    )


def has_trials_left(study: Study, signature: Signature) -> bool:
    """Whether it is short of its budget for any other reason than that its space is used up."""
    if study.settings.search.total_minutes:
        return not study.is_concluded()
    if len(study.finished()) >= study.settings.search.trials:
        return False
    trials = study.optuna.get_trials(deepcopy=False)
    retried = {trial.user_attrs.get("retry_of") for trial in trials}
    stopped = any(not t.state.is_finished() or (is_orphaned(t) and t.number not in retried) for t in trials)
    return stopped or _next_point(study, signature) is not None


def is_behind_faster_trials(study: Study, trial: optuna.Trial) -> bool:
    """The median rule for two objectives: only trials that are at least as fast can rule one out."""
    search, own = study.settings.search, trial.user_attrs
    reached = len(own["scores"])
    complete = [t.user_attrs for t in study.optuna.get_trials(deepcopy=False, states=[TrialState.COMPLETE])]
    faster = [
        other["scores"][reached - 1]
        for other in complete
        if len(other.get("scores", [])) >= reached and other["real_time_factor"] <= own["real_time_factor"]
    ]
    may_prune = reached >= search.prune_from * search.validations and len(complete) >= search.startup_trials
    return bool(may_prune and faster and max(own["scores"]) < median(faster))
