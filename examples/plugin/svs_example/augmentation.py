import numpy as np
from pydantic import Field

from svs.extend import Augmentation, PluginConfig


class TiltConfig(PluginConfig):
    amount: float = Field(default=0.5, gt=0, lt=1)


class Tilt(Augmentation[TiltConfig]):
    """Makes a stem brighter or darker."""

    name = "tilt"
    config_type = TiltConfig

    def __call__(
        self, samples: np.ndarray, stem: str, sample_rate: int, rng: np.random.Generator
    ) -> np.ndarray:
        delayed = np.pad(samples, [(0, 0), (1, 0)])[:, :-1]
        return samples + rng.uniform(-self.config.amount, self.config.amount) * delayed
