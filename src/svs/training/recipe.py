"""The parts of a training recipe, by their names in the settings."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Self

from torch import optim

from svs.data.augmentations import AUGMENTATIONS, EffectChain
from svs.errors import lookup
from svs.plugins import Entry
from svs.settings.schema import TrainSettings, loss_weights
from svs.training.losses import LOSSES
from svs.training.muon import Muon
from svs.training.weighted_loss import WeightedLoss

OPTIMIZERS: dict[str, Callable[..., optim.Optimizer]] = {
    "adam": partial(optim.Adam, fused=True),
    "adamw": partial(optim.AdamW, fused=True),
    "muon": Muon,
    "rmsprop": partial(optim.RMSprop, foreach=True),  # PyTorch has no fused one
    "sgd": partial(optim.SGD, momentum=0.9, fused=True),
}
OPTIMIZER_MOMENTS = {"adam": 2, "adamw": 2, "muon": 1, "rmsprop": 1, "sgd": 1}  # tensors kept for a weight

# The learning rate factor, from the fraction of the budget used and the number of plateaus so far.
Schedule = Callable[[float, int], float]
SCHEDULES: dict[str, Schedule] = {
    "constant": lambda spent, plateaus: 1.0,
    "cosine": lambda spent, plateaus: (1 + math.cos(math.pi * spent)) / 2,
    "linear": lambda spent, plateaus: 1 - spent,
    "step": lambda spent, plateaus: 0.5 ** math.floor(4 * spent),
    "staircase": lambda spent, plateaus: 0.9 ** math.floor(10 * spent),
    "plateau": lambda spent, plateaus: 0.5**plateaus,
}
PLATEAU_VALIDATIONS = 3  # in a row without a new best

# The sign that makes higher better.
VALID_METRICS = {"sdr": 1, "mse": -1, "mae": -1}


def recipe_entries(settings: TrainSettings) -> list[Entry]:
    """The losses and the augmentations that a training by these settings uses."""
    losses = [LOSSES.entry(name) for name, weight in loss_weights(settings.loss).items() if weight]
    effects = [AUGMENTATIONS.entry(name) for name, chance in settings.augment.effects.items() if chance]
    return losses + effects


@dataclass(frozen=True)
class Recipe:
    settings: TrainSettings
    loss: WeightedLoss
    optimizer: Callable[..., optim.Optimizer]
    schedule: Schedule

    @classmethod
    def of(cls, settings: TrainSettings) -> Self:
        """Look up every name, refusing one that is unknown."""
        lookup(VALID_METRICS, settings.valid_metric, "train.valid_metric")
        section = "fine_tune" if settings.init else "train"
        EffectChain(settings.augment, f"{section}.augment")
        return cls(
            settings,
            WeightedLoss.of(settings, section),
            lookup(OPTIMIZERS, settings.optimizer, "train.optimizer"),
            lookup(SCHEDULES, settings.schedule, "train.schedule"),
        )

    def learning_rate(self, spent: float, plateaus: int) -> float:
        """The rate once the fraction `spent` of the budget is used: a linear warm-up, then the schedule."""
        peak = self.settings.learning_rate
        warmup = self.settings.warmup
        if spent < warmup:
            return peak * (0.1 + 0.9 * spent / warmup)
        return peak * self.schedule((spent - warmup) / (1 - warmup), plateaus)
