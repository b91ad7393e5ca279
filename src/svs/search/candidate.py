"""A trial as the scheduler sees it."""

import math
from dataclasses import dataclass, field

from svs.search.space import Point


@dataclass
class Candidate:
    """A point of the space, and what its trial has shown so far."""

    point: Point
    scores: dict[int, float] = field(default_factory=dict)  # the validation SDR by rung
    saved: float = 0.0  # the share of the full training that its checkpoint holds
    full_seconds: float | None = None  # that the full training would take
    overhead: float | None = None  # the seconds of a rung beside its steps: loading, saving and scoring
    real_time_factor: float | None = None
    running_to: int | None = None  # the rung that a worker is taking it to
    failed: bool = False

    @property
    def is_free(self) -> bool:
        return not self.failed and self.running_to is None

    @property
    def rungs(self) -> list[int]:
        """Those at which it has a score, or is about to."""
        return [*self.scores] if self.running_to is None else [*self.scores, self.running_to]

    def is_short_of(self, rung: int) -> bool:
        """One that was cut off on its way to a later rung may be past this one, without a score at it."""
        return rung < min(self.scores, default=math.inf) and self.saved < 0.5**rung / 0.9

    def can_go_to(self, rung: int) -> bool:
        return self.is_free and self.is_short_of(rung)
