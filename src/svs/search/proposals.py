"""Drawing points of the space that have not been tried. A draw that is rejected costs no trial."""

from collections.abc import Callable, Iterator, Sequence
from itertools import chain, repeat
from typing import Any

import numpy as np
import optuna
from optuna.trial import TrialState

from svs.errors import UserError
from svs.models.base import Signature
from svs.models.factory import PRESET, apply_params, build_without_weights
from svs.models.provenance import has_values
from svs.search.attributes import TrialAttributes
from svs.search.forecast import PRIOR
from svs.search.space import Params, Point, SearchSpace
from svs.settings.schema import StudySettings
from svs.training.fine_tuning import with_fine_tuning_recipe
from svs.training.recipe import Recipe

# The Tree-structured Parzen Estimator repeats its best point in a small space, so chance takes over.
TPE_DRAWS = 8
RANDOM_DRAWS = 300
VARIANTS = 8  # of a point's other values, before a choice is taken to be impossible
OFFERED = 32  # random points that a timed search chooses among


def next_point(
    settings: StudySettings, space: SearchSpace, study: optuna.Study, can_build: Callable[[Params], bool]
) -> Point | None:
    """The point of a fixed search's next trial, or None when the space holds nothing new."""
    trials = study.get_trials(deepcopy=False)
    rejected = [TrialAttributes.of(trial).params for trial in trials]
    first = next(first_points(settings, space, rejected, lambda point: can_build(space.decode(point))), None)
    if first is not None:
        return first
    seed = (settings.seed + len(trials)) % 2**32
    tpe = optuna.samplers.TPESampler(seed=seed, n_startup_trials=settings.search.startup_trials)
    scratch = optuna.create_study(directions=study.directions, sampler=tpe)
    scratch.add_trials([trial for trial in trials if trial.state != TrialState.FAIL])

    random_sampler = optuna.samplers.RandomSampler(seed)
    for sampler in chain(repeat(tpe, TPE_DRAWS), repeat(random_sampler, RANDOM_DRAWS)):
        scratch.sampler = sampler
        draw = scratch.ask()
        params = space.suggest(draw)
        if params not in rejected and can_build(params):
            return draw.params
        rejected.append(params)
        scratch.tell(draw, state=TrialState.FAIL)
    return None


def first_points(
    settings: StudySettings, space: SearchSpace, tried: Sequence[Params], is_possible: Callable[[Point], bool]
) -> Iterator[Point]:
    """The settings' own values as the baseline, and then each kind that is not among `tried`."""
    kinds = sorted(space.kinds(), key=lambda kind: (len(kind), -PRIOR.expected_db(kind, {})))
    seen = list(tried)
    for wanted in [{}, *kinds]:
        if not any(has_values(params, wanted) for params in seen):
            point = point_with(settings, space, wanted, is_possible)
            if point is not None:
                seen.append(space.decode(point))
                yield point


def point_with(
    settings: StudySettings, space: SearchSpace, wanted: Params, is_possible: Callable[[Point], bool]
) -> Point | None:
    """A point with the `wanted` values. The others are the settings' own, if that can be built."""
    rng = np.random.default_rng(settings.seed)
    given = space.encode(wanted)
    own = next(each for each in space.starting_points(settings) if each.get(PRESET) == given.get(PRESET))
    refused = []
    for start in chain([own | given], repeat(given, VARIANTS)):
        point = space.random_point(rng, start)
        if point not in refused and is_possible(point):
            return point
        refused.append(point)
    return None


def new_points(
    settings: StudySettings,
    space: SearchSpace,
    tried: Sequence[Point],
    history: Sequence[tuple[Point, float]],
) -> list[Point]:
    """Points for a timed search to choose among: random ones, and Optuna's if those are not all there are.

    `history` has a value for each of some tried points, where higher is better.
    """
    rng = np.random.default_rng([settings.seed, len(tried), len(history)])
    new: list[Point] = []
    for _ in range(2 * OFFERED if history else RANDOM_DRAWS):
        point = space.random_point(rng)
        if point not in tried and point not in new:
            new.append(point)
    if not history:  # none may have been possible yet
        return new
    if len(new) < OFFERED or len(history) <= settings.search.startup_trials:
        return new[:OFFERED]
    tpe = optuna.samplers.TPESampler(seed=int(rng.integers(2**32)), n_startup_trials=0)
    scratch = optuna.create_study(direction="maximize", sampler=tpe)
    scratch.add_trials(
        optuna.trial.create_trial(params=point, distributions=space.distributions(point), value=value)
        for point, value in history
    )
    draw = scratch.ask()
    space.suggest(draw)
    is_new = draw.params not in tried and draw.params not in new[:OFFERED]
    return [draw.params] * is_new + new[:OFFERED]


def possibility_check(
    settings: StudySettings, space: SearchSpace, signature: Signature
) -> Callable[[Point], bool]:
    """`is_possible` for points. It builds each one's model only once."""
    known: dict[frozenset[tuple[str, Any]], bool] = {}

    def check(point: Point) -> bool:
        key = frozenset(point.items())
        if key not in known:
            known[key] = is_possible(settings, signature, space.decode(point))
        return known[key]

    return check


def is_possible(settings: StudySettings, signature: Signature, params: Params) -> bool:
    try:
        candidate = with_fine_tuning_recipe(apply_params(settings, params))
        Recipe.of(candidate.train)
        build_without_weights(candidate.model, signature)
    except UserError:
        return False
    return True
