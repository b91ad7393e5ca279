"""A fixed search: `search.trials` trials, each with one rung, in which the median rule may stop it."""

from dataclasses import dataclass
from functools import partial
from statistics import median

import optuna
from optuna.trial import TrialState

from svs.models.base import Signature
from svs.search.attributes import TrialAttributes
from svs.search.proposals import is_possible, next_point
from svs.search.queue import Rung
from svs.search.space import Point
from svs.search.study import Study, latest_trials
from svs.storage.locks import confirm_leases
from svs.training.checkpoint import TrainingState


@dataclass(frozen=True)
class FixedPolicy:
    study: Study
    signature: Signature

    def next_rung(self, running: list[int]) -> Rung | None:
        """A trial that has lost its worker, or else a new one."""
        study = self.study
        for trial in study.optuna.get_trials(deepcopy=False, states=[TrialState.RUNNING]):
            if trial.number not in running:
                return Rung(study.live(trial))
        point = self._next_point()
        if point is None:
            return None
        confirm_leases()
        return Rung(study.begin_trial_at(point))

    def has_trials_left(self) -> bool:
        """Whether it is short of its budget for any other reason than that its space is used up."""
        if len(self.study.finished()) >= self.study.settings.search.trials:
            return False
        begun = self.study.optuna.get_trials(deepcopy=False, states=[TrialState.RUNNING])
        return bool(begun) or self._next_point() is not None

    def _next_point(self) -> Point | None:
        study = self.study
        if len(latest_trials(study.optuna)) >= study.settings.search.trials:
            return None
        can_build = partial(is_possible, study.settings, self.signature)
        return next_point(study.settings, study.space, study.optuna, can_build)


def report_or_prune(study: Study, trial: optuna.Trial, state: TrainingState) -> None:
    """Record a trial's latest validation, and raise `TrialPruned` if it is behind."""
    confirm_leases()
    TrialAttributes(
        valid_sdr=state.best_sdr, real_time_factor=state.real_time_factor, seconds=state.seconds
    ).write(trial)
    if study.weighs_time:  # Optuna cannot prune on two objectives
        TrialAttributes(scores=[sdr for step, sdr in state.valid_curve if step]).write(trial)
        is_behind = _is_behind_faster_trials(study, trial)
    else:
        study.report(trial, state.valid_curve[-1][1], state.validations)
        is_behind = trial.should_prune()
    if is_behind and not state.finished:
        others = "the faster trials" if study.weighs_time else "the others"
        raise optuna.TrialPruned(f"After {state.step} steps it was behind the median of {others}.")


def _is_behind_faster_trials(study: Study, trial: optuna.Trial) -> bool:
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
