"""How much of its grid a search has tried, and what the rest would cost."""

import math
from collections.abc import Callable, Sequence
from statistics import median

from svs.models.provenance import Coverage, Trial
from svs.search.attributes import StudyAttributes
from svs.search.proposals import point_with
from svs.search.space import Params, Point, SearchSpace
from svs.settings.schema import StudySettings

START_SECONDS = 10  # for a worker to load its libraries


def impossible_cells(
    settings: StudySettings, space: SearchSpace, is_possible: Callable[[Point], bool]
) -> list[Params]:
    """Those of the grid for which no model can be built."""
    return [cell for cell in space.cells() if point_with(settings, space, cell, is_possible) is None]


def coverage_of(
    settings: StudySettings, attributes: StudyAttributes, trials: Sequence[Trial]
) -> Coverage | None:
    """None for a space without a grid, such as one of learning rates in a range."""
    space = SearchSpace.read(settings)
    axes = space.axes()
    if not axes:
        return None
    grid = Coverage(axes=axes, impossible=attributes.impossible or [], varies_more=space.varies_more())
    untried = grid.untried(trials)
    if not untried:
        return grid
    search = settings.search
    if attributes.is_timed:
        if not attributes.seconds_to_fill:
            return grid
        minutes = _whole_tenths((START_SECONDS + attributes.seconds_to_fill) / 60)
        so_far = max(search.total_minutes or 0, (attributes.seconds or 0) / 60)
        return grid.model_copy(
            update={"minutes_to_fill": minutes, "total_minutes": _whole_tenths(so_far + minutes)}
        )
    seconds = [trial.seconds for trial in trials if trial.state == "complete" and trial.seconds]
    if grid.varies_more or not seconds:  # then further trials may fall in the same cells
        return grid
    minutes = _whole_tenths(len(untried) * median(seconds) / 60 / (search.workers or 1))
    return grid.model_copy(update={"minutes_to_fill": minutes, "total_trials": len(trials) + len(untried)})


def _whole_tenths(minutes: float) -> float:
    return math.ceil(round(10 * minutes, 6)) / 10
