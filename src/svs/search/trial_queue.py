"""The trial queue: assigns a study's trials to workers within one budget, and retries a dead worker's.

A worker holds a lock for as long as it runs a trial, so a running trial with no lock has lost its worker.
"""

import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import chain, repeat
from typing import Any

import optuna
from optuna.trial import TrialState

from svs.errors import UserError
from svs.models.base import Signature
from svs.models.factory import build_without_weights
from svs.search.space import Params, apply_params
from svs.search.study import Study, is_orphaned
from svs.settings.schema import StudySettings
from svs.storage.locks import confirm_leases, is_held, lock, revoke_if_abandoned
from svs.training.fine_tuning import with_fine_tuning_recipe
from svs.training.recipe import Recipe

POLL_SECONDS = 0.5

# TPE repeats its best point in a small space, so random sampling takes over after a few draws.
TPE_DRAWS = 8
RANDOM_DRAWS = 300


@contextmanager
def claim_trial(study: Study, signature: Signature) -> Iterator[optuna.Trial | None]:
    """A trial to run, or None once the search is over. It waits while a running trial may need a retry."""
    with ExitStack() as held:
        while True:
            with lock(study.workspace, f"the study {study.name}"):
                running = _fail_orphaned_trials(study)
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


def _fail_orphaned_trials(study: Study) -> list[int]:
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
        if sum(not is_orphaned(trial) for trial in trials) >= study.settings.search.trials:
            return None
        retried = {trial.user_attrs.get("retry_of") for trial in trials}
        if orphaned := next((t for t in trials if is_orphaned(t) and t.number not in retried), None):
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


def has_trials_left(study: Study, signature: Signature) -> bool:
    """Whether it is short of its budget for any other reason than that its space is used up."""
    if len(study.finished()) >= study.settings.search.trials:
        return False
    trials = study.optuna.get_trials(deepcopy=False)
    retried = {trial.user_attrs.get("retry_of") for trial in trials}
    stopped = any(not t.state.is_finished() or (is_orphaned(t) and t.number not in retried) for t in trials)
    return stopped or propose(study, signature) is not None


def propose(study: Study, signature: Signature) -> dict[str, Any] | None:
    """The next trial's params in Optuna's form, or None when the space holds nothing new.

    Proposals are drawn in a scratch copy of the study, so a rejected one costs no trial.
    """
    settings, trials = study.settings, study.optuna.get_trials(deepcopy=False)
    rejected = [trial.user_attrs.get("params") for trial in trials]
    seed = (settings.seed + len(trials)) % 2**32
    tpe = optuna.samplers.TPESampler(seed=seed, n_startup_trials=settings.search.startup_trials)
    scratch = optuna.create_study(directions=study.optuna.directions, sampler=tpe)
    scratch.add_trials([trial for trial in trials if trial.state != TrialState.FAIL])

    # The current settings are the baseline; across families, each gets a first trial.
    tried = {trial.params.get("preset") for trial in trials}
    first_points = [
        point for point in study.space.starting_points(settings) if point.get("preset") not in tried
    ]
    for point in first_points:
        scratch.enqueue_trial(point)
    random_sampler = optuna.samplers.RandomSampler(seed)
    for sampler in chain(repeat(tpe, len(first_points) + TPE_DRAWS), repeat(random_sampler, RANDOM_DRAWS)):
        scratch.sampler = sampler
        draw = scratch.ask()
        params = study.space.suggest(draw)
        if params not in rejected and is_possible(settings, params, signature):
            return draw.params
        rejected.append(params)
        scratch.tell(draw, state=TrialState.FAIL)
    return None


def is_possible(settings: StudySettings, params: Params, signature: Signature) -> bool:
    try:
        candidate = with_fine_tuning_recipe(apply_params(settings, params))
        Recipe.of(candidate.train)
        build_without_weights(candidate.model, signature)
    except UserError:
        return False
    return True
