"""The augmentations that `train.augment.effects` chooses by name. Each changes one stem of a sample."""

import zlib
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from svs.audio import Samples
from svs.errors import UserError
from svs.plugins import Kind, Plugin
from svs.plugins.kind import ConfigT
from svs.settings.schema import AugmentSettings


class Augmentation(Plugin[ConfigT], ABC):
    """It changes a stem before the stems are added up, so the targets still add up to the mixture.

    Attributes:
        config: Its checked settings, from `train.augment.effect_settings.NAME`.
    """

    @abstractmethod
    def __call__(self, samples: Samples, stem: str, sample_rate: int, rng: np.random.Generator) -> Samples:
        """Float32 `(channels, samples)` to the same shape. It may change `samples` in place.

        Several threads call it at once. All chance must come from `rng`, or a resumed training would differ.
        """


AUGMENTATIONS: Kind[Augmentation[Any]] = Kind("augmentation", "svs.augmentations", Augmentation, {})


@dataclass(frozen=True)
class DrawnEffect:
    """An augmentation that one stem of one sample is to get."""

    augmentation: Augmentation[Any]
    stem: str
    rng: np.random.Generator

    def apply(self, samples: Samples, sample_rate: int) -> Samples:
        changed = self.augmentation(samples, self.stem, sample_rate, self.rng)
        subject = f"The augmentation {self.augmentation.name}"
        if np.shape(changed) != samples.shape:
            raise UserError(f"{subject} should keep the shape {samples.shape}, but gave {np.shape(changed)}.")
        if not np.isfinite(changed).all():
            raise UserError(f"{subject} gave NaN or infinity for the {self.stem}. Check it on silence too.")
        return np.require(changed, np.float32, ["C_CONTIGUOUS", "WRITEABLE"])


class EffectChain:
    """The chosen augmentations. They apply in the order of their names, which no file's order can change."""

    def __init__(self, settings: AugmentSettings, section: str = "train.augment") -> None:
        classes = {name: AUGMENTATIONS.load(name, f"{section}.effects.{name}") for name in settings.effects}
        configs = AUGMENTATIONS.check_configs(settings.effect_settings, f"{section}.effect_settings", classes)
        self._effects = [
            (classes[name](configs[name]), probability)
            for name, probability in sorted(settings.effects.items())
            if probability
        ]

    def draw(self, sample: Sequence[int], stem: str) -> list[DrawnEffect]:
        """`sample` is the seed, the step and the index.

        Each augmentation has random numbers of its own, so that adding one changes no other draw.
        """
        drawn = []
        for augmentation, probability in self._effects:
            rng = np.random.default_rng([*sample, zlib.crc32(f"{augmentation.name} {stem}".encode())])
            if rng.random() < probability:
                drawn.append(DrawnEffect(augmentation, stem, rng))
        return drawn
