"""Chart geometry in percent of the plot, so that the page sets the size and the colours."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, Self

TICKS = 4


@dataclass(frozen=True)
class Axis:
    low: float
    high: float
    step: float

    @classmethod
    def around(cls, values: Sequence[float], whole: bool = False) -> Self:
        """The round numbers that enclose `values`."""
        low = min(values)
        high = max(values)
        if math.isclose(low, high, abs_tol=1e-9):
            margin = abs(low) / 2 or 1
            low = low - margin
            high = high + margin
        rough = max((high - low) / TICKS, 1 if whole else 0)
        unit = 10 ** math.floor(math.log10(rough))
        step = next(unit * factor for factor in (1, 2, 5, 10) if unit * factor >= rough * 0.75)
        return cls(math.floor(low / step) * step, math.ceil(high / step) * step, step)

    def percent(self, value: float) -> float:
        return round(100 * (value - self.low) / (self.high - self.low), 2)

    @property
    def ticks(self) -> list[tuple[float, str]]:
        values = (self.low + self.step * i for i in range(round((self.high - self.low) / self.step) + 1))
        return [(self.percent(value), f"{round(value, 12) + 0:g}".replace("-", "−")) for value in values]


@dataclass(frozen=True)
class Point:
    x: float
    y: float
    title: str = ""


@dataclass(frozen=True)
class Series:
    label: str
    style: Literal["model", "floor", "ceiling"]
    points: Sequence[Point]
    line: bool = False
    dots: bool = True


@dataclass(frozen=True)
class Chart:
    title: str
    x_label: str
    x: Axis
    y: Axis
    series: Sequence[Series]


def chart(title: str, x_label: str, *series: Series, whole_x: bool = True) -> Chart | None:
    """None if there is nothing to draw."""
    points = [point for one in series for point in one.points]
    if not points:
        return None
    x = Axis.around([0, *(p.x for p in points)], whole_x)
    y = Axis.around([p.y for p in points])
    return Chart(title, x_label, x, y, [one for one in series if one.points])
