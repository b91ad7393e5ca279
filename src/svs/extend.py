"""All that a plug-in imports from svs. Later releases keep these names, as docs/compatibility.md says.

It needs only the light install, so a package that has a loss beside its block can still be served there.
"""

from svs.audio.stft import STFT
from svs.data.augmentations import Augmentation
from svs.evaluation.metrics.base import Metric, StemAudio
from svs.models.base import ModelConfig, Preset, SeparationModel, Signature
from svs.models.checkpointing import CheckpointedSequential
from svs.models.recurrent import GRU, LSTM
from svs.models.unet_block import Block
from svs.plugins import PluginConfig
from svs.training.losses import Loss

__all__ = [
    "GRU",
    "LSTM",
    "STFT",
    "Augmentation",
    "Block",
    "CheckpointedSequential",
    "Loss",
    "Metric",
    "ModelConfig",
    "PluginConfig",
    "Preset",
    "SeparationModel",
    "Signature",
    "StemAudio",
]
