from typing import Literal

from torch import nn

from svs.extend import Block, PluginConfig


class GatedConvConfig(PluginConfig):
    kernel: Literal[3, 5, 7] = 3


class GatedConv(Block[GatedConvConfig]):
    """A convolution, half of whose outputs gate the others."""

    name = "gated-conv"
    config_type = GatedConvConfig

    def build(self, channels: int, width: int, bins: int) -> nn.Module:
        kernel = self.config.kernel
        return nn.Sequential(
            nn.Conv2d(channels, 2 * width, kernel, padding=kernel // 2),
            nn.BatchNorm2d(2 * width),
            nn.GLU(dim=1),
        )
