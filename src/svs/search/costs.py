"""What a timed search's rungs cost, going by the trials so far, and so which rungs its time allows."""

import math
from collections.abc import Sequence
from statistics import median

from svs.search.candidate import Candidate
from svs.settings.schema import StudySettings

RUNGS = 3
LAST_RUNG_TRIALS = 4  # the whole time would take at least so many to the last rung
STEPS_TO_OVERHEAD = 4  # an earlier rung is left out if its steps take less than so many times its scoring
TIMING_STEPS = 16  # at least, to learn what a step costs


class Costs:
    """All times are in seconds."""

    def __init__(self, settings: StudySettings, tried: Sequence[Candidate]) -> None:
        train = settings.train
        self.total = 60 * (settings.search.total_minutes or 0)
        self.workers = max(
            settings.search.workers or 1, 1 + sum(each.running_to is not None for each in tried)
        )
        self.overhead = median([each.overhead for each in tried if each.overhead] or [0.0])
        self.full = 60 * (train.minutes or 0.0)  # of a usual full training; 0 until that is known
        self.timing_rung = None  # where the first trial pauses to show it
        if train.steps:
            self.full = median([each.full_seconds for each in tried if each.full_seconds] or [0.0])
            self.timing_rung = max(0, int(math.log2(train.steps / TIMING_STEPS)))

    def to_reach(self, candidate: Candidate, rung: int) -> float:
        steps = (0.5**rung - candidate.saved) * (candidate.full_seconds or self.full)
        return steps + (candidate.overhead or self.overhead)

    def of_new_trials(self, count: int, rung: int) -> float:
        return math.ceil(count / self.workers) * (0.5**rung * self.full + self.overhead)

    def ladder(self) -> list[int]:
        """The rungs that share the time, the earliest first."""
        if not self.full:
            return [self.timing_rung or 0]
        trainings = self.workers * self.total / self.full
        last = max(0, math.ceil(math.log2(LAST_RUNG_TRIALS / trainings) - 1e-9))
        earlier = range(last + RUNGS - 1, last, -1)
        return [
            *(rung for rung in earlier if self.full * 0.5**rung >= STEPS_TO_OVERHEAD * self.overhead),
            last,
        ]
