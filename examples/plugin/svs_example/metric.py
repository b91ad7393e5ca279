import numpy as np
from pydantic import Field

from svs.extend import Metric, PluginConfig, StemAudio


class PauseLevelConfig(PluginConfig):
    share: float = Field(default=0.1, gt=0, le=1)


class PauseLevel(Metric[PauseLevelConfig]):
    name = "pause-level"
    config_type = PauseLevelConfig
    higher_is_better = False
    description = "The error's level in dB where the true stem is quietest."

    def score(self, audio: StemAudio) -> float | None:
        starts = np.arange(0, audio.reference.shape[1], audio.rate // 10)
        level = np.add.reduceat(np.square(audio.reference).mean(axis=0), starts)
        error = np.add.reduceat(np.square(audio.estimate - audio.reference).mean(axis=0), starts)
        is_quiet = level <= np.quantile(level, self.config.share)
        return float(10 * np.log10(error[is_quiet].mean() / (audio.rate // 10) + 1e-10))
