from pydantic import Field
from torch import Tensor

from svs.extend import Loss, PluginConfig, Signature


class LogMSEConfig(PluginConfig):
    floor_db: float = Field(default=-60, ge=-120, le=0)


class LogMSE(Loss[LogMSEConfig]):
    """The logarithm of each stem's squared error, so that quiet passages count too."""

    name = "log-mse"
    config_type = LogMSEConfig

    def __call__(self, estimates: Tensor, targets: Tensor, mixture: Tensor, signature: Signature) -> Tensor:
        error = (estimates - targets).square().mean(dim=(2, 3))  # (batch, stems)
        return (error + 10 ** (self.config.floor_db / 10)).log10().mean()
