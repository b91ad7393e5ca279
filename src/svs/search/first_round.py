"""A timed search's first round: each kind of trial, and each cell of the grid if there is time for that."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

from svs.models.provenance import has_values
from svs.search.candidate import Candidate
from svs.search.costs import Costs
from svs.search.coverage import impossible_cells
from svs.search.proposals import first_points, point_with
from svs.search.space import Params, Point, SearchSpace
from svs.settings.schema import StudySettings

KINDS_SHARE = 0.8  # of the time, at most, for a trial of each kind
GRID_SHARE = 0.6  # a grid that takes no more of the time is tried whole
GRID_RUNG = 3  # the earliest that the round ends at for the sake of that
FILL_MARGIN = 1.3  # of an estimate for untried cells, which may be slower than the tried ones


@dataclass(frozen=True)
class FirstRound:
    """A search `is_extended` if it had ended, and was given more time. It then fills its grid if it can."""

    settings: StudySettings
    space: SearchSpace
    is_possible: Callable[[Point], bool]
    is_extended: bool

    def rung(self, tried: Sequence[Candidate]) -> int:
        """Where its trials are compared. Once it has begun, that is where most trials are."""
        costs = Costs(self.settings, tried)
        counts = Counter(rung for each in tried for rung in each.rungs)
        usual = max(sorted(counts), key=counts.__getitem__, default=None)
        if usual is not None and (usual != costs.timing_rung or counts[usual] > costs.workers):
            return usual
        return self._rung_that_fits(costs)

    def candidates(self, tried: Sequence[Candidate], rung: int, seconds_left: float) -> Iterator[Candidate]:
        """Those to take to `rung` before any trial goes further."""
        costs = Costs(self.settings, tried)
        lacks_rivals = sum(costs.timing_rung in each.scores for each in tried) <= costs.workers
        for each in tried:
            was_only_timed = lacks_rivals and list(each.scores) == [costs.timing_rung]
            if (was_only_timed or not each.scores) and each.can_go_to(rung):
                yield each
        yield from self.new_kinds(tried)
        needed = costs.of_new_trials(len(self._cells_without(tried)), rung)
        has_time = self._grid_fits(rung, costs) or (self.is_extended and needed <= FILL_MARGIN * seconds_left)
        if has_time and len(tried) < self._max_trials:
            for cell in self._cells_without(tried):
                point = point_with(self.settings, self.space, cell, self.is_possible)
                if point:
                    yield Candidate(point)

    def new_kinds(self, tried: Sequence[Candidate]) -> Iterator[Candidate]:
        if len(tried) < self._max_trials:
            begun = [self.space.decode(each.point) for each in tried]
            yield from map(Candidate, first_points(self.settings, self.space, begun, self.is_possible))

    def seconds_to_fill(self, tried: Sequence[Candidate]) -> float | None:
        """To give each untried cell a score. None if that is unknown, or if no time would do it."""
        known = [each for each in tried if each.scores or each.failed]
        count = len(self._cells_without(known))
        if not any(each.scores for each in tried) or len(known) + count > self._max_trials:
            return None
        return FILL_MARGIN * Costs(self.settings, tried).of_new_trials(count, self.rung(tried))

    def _rung_that_fits(self, costs: Costs) -> int:
        """The ladder's first, or an earlier one if that makes room for the grid, or else for every kind."""
        rung = costs.ladder()[0]
        earliest = math.inf if costs.timing_rung is None else costs.timing_rung
        for earlier in range(rung, int(min(GRID_RUNG, earliest)) + 1):
            if self._grid_fits(earlier, costs):
                return earlier
        kinds = len(self.space.kinds())
        while costs.of_new_trials(kinds, rung) > KINDS_SHARE * costs.total:
            if rung >= earliest or costs.full * 0.5**rung <= costs.overhead:
                break
            rung += 1
        return rung

    def _grid_fits(self, rung: int, costs: Costs) -> bool:
        count = len(self._cells)
        return 0 < count <= self._max_trials and costs.of_new_trials(count, rung) <= GRID_SHARE * costs.total

    def _cells_without(self, trials: Sequence[Candidate]) -> list[Params]:
        taken = [self.space.decode(each.point) for each in trials]
        return [cell for cell in self._cells if not any(has_values(params, cell) for params in taken)]

    @cached_property
    def _cells(self) -> list[Params]:
        """Those that can be built."""
        impossible = impossible_cells(self.settings, self.space, self.is_possible)
        return [cell for cell in self.space.cells() if cell not in impossible]

    @property
    def _max_trials(self) -> float:
        return self.settings.search.max_trials or math.inf
