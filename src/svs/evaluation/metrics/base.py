"""What a metric is: one number for one stem of one song."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, TypeVar

from svs.audio import Samples
from svs.plugins import Plugin, PluginConfig

ConfigT = TypeVar("ConfigT", bound=PluginConfig)


@dataclass(frozen=True, eq=False)
class StemAudio:
    """One stem of a whole song. The arrays are read-only float32 `(channels, samples)`, with full scale at 1.

    Attributes:
        stem: Its name, such as "vocals".
        reference: The true stem. It is never silent throughout.
        estimate: What is to be scored. It may be silent.
        mixture: The song.
        rate: The song's own sample rate, whatever the model's.
    """

    stem: str
    reference: Samples
    estimate: Samples
    mixture: Samples
    rate: int


class Metric(Plugin[ConfigT], ABC):
    """A score that `evaluate.extra_metrics` and `gate.metric_margins` choose by its `name`.

    Attributes:
        higher_is_better: Which way the gate and a comparison read a difference.
        description: A sentence for the report.
    """

    higher_is_better: ClassVar[bool] = True
    description: ClassVar[str] = ""

    @abstractmethod
    def score(self, audio: StemAudio) -> float | None:
        """A finite number, or None where there is none. It may run in another process."""
