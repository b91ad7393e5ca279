"""A fixed search's queue: it gives workers `search.trials` trials, and retries a dead worker's.

A worker holds a lock for as long as it runs a trial, so a running trial with no lock has lost its worker.
"""

import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from statistics import median

import optuna
from optuna.trial import FrozenTrial, TrialState

from svs.models.base import Signature
from svs.search.attributes import TrialAttributes
from svs.search.proposals import is_possible, next_point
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
        attributes = _retry(trials) or _new_trial(study, signature)
        if attributes is None:
            return None
        confirm_leases()
        study.optuna.enqueue_trial(attributes.point, attributes.stored())
    trial = study.optuna.ask()
    study.space.suggest(trial)
    return trial


def _retry(trials: list[FrozenTrial]) -> TrialAttributes | None:
    """The next attempt at a trial whose worker died, if one has yet to be retried."""
    retried = {TrialAttributes.of(trial).retry_of for trial in trials}
    for trial in trials:
        if is_orphaned(trial) and trial.number not in retried:
            last = TrialAttributes.of(trial)
            return TrialAttributes(
                point=last.point, params=last.params, retry_of=trial.number, attempt=last.attempt + 1
            )
    return None


def _new_trial(study: Study, signature: Signature) -> TrialAttributes | None:
    point = next_point(
        study.settings, study.space, study.optuna, partial(is_possible, study.settings, signature)
    )
    return None if point is None else TrialAttributes(point=point, params=study.space.decode(point))


def has_trials_left(study: Study, signature: Signature) -> bool:
    """Whether it is short of its budget for any other reason than that its space is used up."""
    if study.settings.search.total_minutes:
        return not study.is_concluded()
    if len(study.finished()) >= study.settings.search.trials:
        return False
    trials = study.optuna.get_trials(deepcopy=False)
    if any(not trial.state.is_finished() for trial in trials):
        return True
    return (_retry(trials) or _new_trial(study, signature)) is not None


def is_behind_faster_trials(study: Study, trial: optuna.Trial) -> bool:
    """The median rule for two objectives: only trials that are at least as fast can rule one out."""
    search = study.settings.search
    own = TrialAttributes.of(trial)
    reached = len(own.scores)
    complete = study.optuna.get_trials(deepcopy=False, states=[TrialState.COMPLETE])
    if reached < search.prune_from * search.validations or len(complete) < search.startup_trials:
        return False
    faster = [
        other.scores[reached - 1]
        for other in map(TrialAttributes.of, complete)
        if len(other.scores) >= reached and (other.real_time_factor or 0) <= (own.real_time_factor or 0)
    ]
    return bool(faster) and max(own.scores) < median(faster)
