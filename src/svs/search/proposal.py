"""Choosing the next trial: TPE's proposal, unless it cannot be built or has been tried."""

from itertools import chain, repeat
from typing import Any

import optuna
from optuna.trial import TrialState

from svs.errors import UserError
from svs.models.base import Signature
from svs.models.catalog import outline_model
from svs.search.space import Params, apply_params
from svs.search.study import Study
from svs.settings import Settings
from svs.training.recipe import Recipe

# TPE repeats its best point in a small space, so random sampling takes over after a few draws.
TPE_DRAWS = 8
RANDOM_DRAWS = 300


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


def is_possible(settings: Settings, params: Params, signature: Signature) -> bool:
    try:
        candidate = apply_params(settings, params)
        Recipe.of(candidate.train)
        outline_model(candidate.model, signature)
    except UserError:
        return False
    return True
