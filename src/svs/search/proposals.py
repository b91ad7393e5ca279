"""Drawing points of the space that have not been tried. A draw that is rejected costs no trial."""

from collections.abc import Callable, Sequence
from itertools import chain, repeat

import numpy as np
import optuna
from optuna.trial import TrialState

from svs.errors import UserError
from svs.models.base import Signature
from svs.models.factory import PRESET, apply_params, build_without_weights
from svs.search.attributes import TrialAttributes
from svs.search.space import Params, Point, SearchSpace
from svs.settings.schema import StudySettings
from svs.training.fine_tuning import with_fine_tuning_recipe
from svs.training.recipe import Recipe

# The Tree-structured Parzen Estimator repeats its best point in a small space, so chance takes over.
TPE_DRAWS = 8
RANDOM_DRAWS = 300
OFFERED = 32  # random points that a timed search chooses among


def next_point(
    settings: StudySettings, space: SearchSpace, study: optuna.Study, can_build: Callable[[Params], bool]
) -> Point | None:
    """The point of a fixed search's next trial, or None when the space holds nothing new."""
    trials = study.get_trials(deepcopy=False)
    rejected = [TrialAttributes.of(trial).params for trial in trials]
    seed = (settings.seed + len(trials)) % 2**32
    tpe = optuna.samplers.TPESampler(seed=seed, n_startup_trials=settings.search.startup_trials)
    scratch = optuna.create_study(directions=study.directions, sampler=tpe)
    scratch.add_trials([trial for trial in trials if trial.state != TrialState.FAIL])

    # The current settings are the baseline; across families, each gets a first trial.
    tried = {trial.params.get(PRESET) for trial in trials}
    first_points = [point for point in space.starting_points(settings) if point.get(PRESET) not in tried]
    for point in first_points:
        scratch.enqueue_trial(point)
    random_sampler = optuna.samplers.RandomSampler(seed)
    for sampler in chain(repeat(tpe, len(first_points) + TPE_DRAWS), repeat(random_sampler, RANDOM_DRAWS)):
        scratch.sampler = sampler
        draw = scratch.ask()
        params = space.suggest(draw)
        if params not in rejected and can_build(params):
            return draw.params
        rejected.append(params)
        scratch.tell(draw, state=TrialState.FAIL)
    return None


def new_points(
    settings: StudySettings,
    space: SearchSpace,
    tried: Sequence[Point],
    history: Sequence[tuple[Point, float]],
    known: Sequence[Point] = (),
) -> list[Point]:
    """Points for a timed search to choose among: `known` ones, the settings' own, Optuna's and random ones.

    `history` has a value for each of some tried points, where higher is better.
    """
    rng = np.random.default_rng([settings.seed, len(tried), len(history)])
    points = [*known, *(space.random_point(rng, start) for start in space.starting_points(settings))]
    if len(history) > settings.search.startup_trials:
        tpe = optuna.samplers.TPESampler(seed=int(rng.integers(2**32)), n_startup_trials=0)
        scratch = optuna.create_study(direction="maximize", sampler=tpe)
        scratch.add_trials(
            optuna.trial.create_trial(params=point, distributions=space.distributions(point), value=value)
            for point, value in history
        )
        draw = scratch.ask()
        space.suggest(draw)
        points.append(draw.params)
    new: list[Point] = []
    for point in chain(
        points, (space.random_point(rng) for _ in range(RANDOM_DRAWS if not history else 2 * OFFERED))
    ):
        if point not in tried and point not in new:
            new.append(point)
    return new[: len(points) + OFFERED] if history else new


def is_possible(settings: StudySettings, signature: Signature, params: Params) -> bool:
    try:
        candidate = with_fine_tuning_recipe(apply_params(settings, params))
        Recipe.of(candidate.train)
        build_without_weights(candidate.model, signature)
    except UserError:
        return False
    return True
