"""Fake models with predictable output, and a small real one."""

import torch

from svs.models.base import ModelConfig, SeparationModel, Signature
from svs.models.factory import build_model
from svs.separation.separator import Separator
from svs.settings.schema import SeparateSettings

SMALL = {
    "family": "unet",
    "block": "tdf",
    "depth": 3,
    "width": 4,
    "n_fft": 64,
    "hop": 32,
    "tdf_bottleneck": 2,
}


class Gains(SeparationModel):
    """Each stem is the mixture times a gain, plus what `extra` makes of the chunk."""

    family = "gains"
    chunk_samples = 4000

    def __init__(self, gains, rate=8000, channels=1, complete=False, extra=torch.zeros_like):
        signature = Signature(sample_rate=rate, channels=channels, stems=list(gains), complete=complete)
        super().__init__(ModelConfig(), signature)
        self.gains, self.extra, self.chunks_seen = list(gains.values()), extra, 0

    def forward(self, mixture):
        self.chunks_seen += len(mixture)
        return torch.stack([gain * mixture + self.extra(mixture) for gain in self.gains], dim=1)


def separator_of(model, **settings):
    return Separator(model, SeparateSettings(**settings), "cpu")


def small_model(seed=0, stems=("vocals",), rate=8000, channels=1, complete=False):
    """An untrained U-Net."""
    torch.manual_seed(seed)
    signature = Signature(sample_rate=rate, channels=channels, stems=list(stems), complete=complete)
    return build_model(SMALL, signature).eval()


def perturbed(model):
    """Perturb the batch norms' statistics and weights, as training would."""
    torch.manual_seed(1)
    for norm in (layer for layer in model.modules() if isinstance(layer, torch.nn.BatchNorm2d)):
        for values in (norm.running_mean, norm.running_var, norm.weight.data, norm.bias.data):
            values += 0.1 * torch.randn_like(values)
    return model.eval()
