"""What a U-Net's block is, and the table that blocks are found by."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

from torch import nn

from svs.plugins import Kind, Plugin
from svs.plugins.kind import ConfigT


class Block(Plugin[ConfigT], ABC):
    """A type of intermediate block, which `model.block` chooses by its `name`.

    Attributes:
        config: Its checked settings, from `model.block_settings.NAME`.
        mixes_frames: False if it takes each frame alone. A U-Net of such blocks does not halve the frames.
    """

    mixes_frames: ClassVar[bool] = True

    @abstractmethod
    def build(self, channels: int, width: int, bins: int) -> nn.Module:
        """New layers from `(batch, channels, frames, bins)` to `(batch, width, frames, bins)`.

        It is called once for each place in the U-Net. The layers must take any number of frames.
        """


BLOCKS: Kind[Block[Any]] = Kind(
    "U-Net block",
    "svs.blocks",
    Block,
    {
        "tdf": "svs.models.families.unet:TDFBlock",
        "tdc": "svs.models.families.unet:TDCBlock",
        "tfc": "svs.models.families.unet:TFCBlock",
        "tfc-tdf": "svs.models.families.unet:TFCTDFBlock",
        "tdc-rnn": "svs.models.families.unet:TDCRNNBlock",
    },
)
