"""What a training minimises: a weighted sum of losses, which may have one term."""

from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import Any, Self

from torch import Tensor

from svs.models.base import SeparationModel
from svs.settings import StrictModel
from svs.settings.schema import TrainSettings, loss_weights
from svs.training.losses import LOSSES, Loss


@dataclass(frozen=True)
class _Term:
    weight: float
    loss: type[Loss[Any]]
    config: StrictModel = field(hash=False)  # it may hold a list


@dataclass(frozen=True)
class WeightedLoss:
    """Two of the same settings are equal, so it can be part of a key."""

    terms: tuple[_Term, ...]

    @classmethod
    def of(cls, settings: TrainSettings, section: str = "train") -> Self:
        """The terms are in the order of their names, since a sum of floats depends on its order."""
        weights = loss_weights(settings.loss)
        classes = {name: LOSSES.load(name, f"{section}.loss") for name in weights}
        configs = LOSSES.check_configs(settings.loss_settings, f"{section}.loss_settings", classes)
        used = sorted(name for name in weights if weights[name])
        return cls(tuple(_Term(weights[name], classes[name], configs[name]) for name in used))

    @cached_property
    def _losses(self) -> list[Loss[Any]]:
        return [term.loss(term.config) for term in self.terms]

    def __call__(self, model: SeparationModel[Any], mixture: Tensor, targets: Tensor) -> Tensor:
        """`mixture` is `(batch, channels, samples)`, and `targets` is `(batch, stems, channels, samples)`."""
        estimates = cache(lambda: model(mixture))  # one forward pass serves every term but `native`
        first, *others = (
            term.weight * loss.of_model(model, mixture, targets, estimates)
            for term, loss in zip(self.terms, self._losses, strict=True)
        )
        return sum(others, first)
