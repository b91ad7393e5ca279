"""Losses by name. Estimates and targets are `(batch, stems, channels, samples)`."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cache
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import l1_loss, mse_loss

from svs.audio.stft import STFT
from svs.models.base import SeparationModel, Signature
from svs.plugins import Kind, Plugin, PluginConfig
from svs.plugins.kind import ConfigT

N_FFT = 2048
RESOLUTIONS = (512, 1024, 2048)
EPSILON = 1e-8
SILENCE = 1e-6  # as a power: −60 dB


class Loss(Plugin[ConfigT], ABC):
    """A loss, which `train.loss` chooses by its `name`. It has no weights to learn.

    Attributes:
        config: Its checked settings, from `train.loss_settings.NAME`.
    """

    @abstractmethod
    def __call__(self, estimates: Tensor, targets: Tensor, mixture: Tensor, signature: Signature) -> Tensor:
        """A scalar: the mean over the batch. It is called in float32, with autocast off.

        `estimates` and `targets` are `(batch, stems, channels, samples)`, and `mixture` is
        `(batch, channels, samples)`. `signature` has the sample rate and the stems' names.
        """

    def of_model(
        self, model: SeparationModel[Any], mixture: Tensor, targets: Tensor, separate: Callable[[], Tensor]
    ) -> Tensor:
        """`separate` gives the model's estimates, which the terms of a sum share."""
        estimates = separate()
        with torch.autocast(mixture.device.type, enabled=False):
            return self(estimates, targets, mixture, model.signature)


@cache
def _stft(n_fft: int, device: torch.device, kind: type[Tensor]) -> STFT:
    """One for each `kind` of tensor, so that counting on fake ones leaves no fake window behind."""
    return STFT(n_fft, n_fft // 4).to(device)


def _magnitude(audio: Tensor, n_fft: int = N_FFT) -> Tensor:
    return _stft(n_fft, audio.device, type(audio))(audio).abs()


def spectrogram_mse(estimates: Tensor, targets: Tensor) -> Tensor:
    return mse_loss(_magnitude(estimates), _magnitude(targets))


def spectrogram_mae(estimates: Tensor, targets: Tensor) -> Tensor:
    return l1_loss(_magnitude(estimates), _magnitude(targets))


def multi_resolution_stft(estimates: Tensor, targets: Tensor) -> Tensor:
    """Spectral convergence plus log-magnitude distance, at three window sizes.

    Both have a floor, near the level of 16-bit noise, so that a silent target does not swamp the rest.
    """
    total = estimates.new_zeros(())
    for n_fft in RESOLUTIONS:
        estimate = _magnitude(estimates, n_fft) + 1e-3
        target = _magnitude(targets, n_fft) + 1e-3
        convergence = torch.linalg.vector_norm(estimate - target) / torch.linalg.vector_norm(target)
        total = total + convergence + l1_loss(estimate.log(), target.log())
    return total / len(RESOLUTIONS)


def negative_si_sdr(estimates: Tensor, targets: Tensor) -> Tensor:
    """Scale-invariant SDR in dB, negated, over the targets that are not silent. Polarity counts."""
    estimates = estimates.flatten(2)
    targets = targets.flatten(2)
    energy = targets.square().sum(-1)
    scaled = targets * ((estimates * targets).sum(-1).relu() / (energy + EPSILON))[..., None]
    ratio = (scaled.square().sum(-1) + EPSILON) / ((estimates - scaled).square().sum(-1) + EPSILON)
    audible = energy > EPSILON
    return -10 * (ratio.log10() * audible).sum() / audible.sum().clamp(min=1)


def levelled_si_sdr(estimates: Tensor, targets: Tensor) -> Tensor:
    """SI-SDR ignores scale, but stems must add up to the song: a relative error term fixes the scale."""
    relative_error = mse_loss(estimates, targets) / (targets.square().mean() + SILENCE)
    return negative_si_sdr(estimates, targets) + relative_error


class _Distance(Loss[PluginConfig]):
    distance: Callable[[Tensor, Tensor], Tensor]

    def __call__(self, estimates: Tensor, targets: Tensor, mixture: Tensor, signature: Signature) -> Tensor:
        return self.distance(estimates, targets)


class WaveformL1(_Distance):
    name = "waveform-l1"
    distance = staticmethod(l1_loss)


class WaveformMSE(_Distance):
    name = "waveform-mse"
    distance = staticmethod(mse_loss)


class SpectrogramMSE(_Distance):
    name = "spectrogram-mse"
    distance = staticmethod(spectrogram_mse)


class SpectrogramMAE(_Distance):
    name = "spectrogram-mae"
    distance = staticmethod(spectrogram_mae)


class MultiResolutionSTFT(_Distance):
    name = "multi-resolution-stft"
    distance = staticmethod(multi_resolution_stft)


class SISDR(_Distance):
    name = "si-sdr"
    distance = staticmethod(levelled_si_sdr)


class Native(WaveformL1):
    """The family's own loss, which is waveform L1 unless it has another. That makes its own forward pass."""

    name = "native"

    def of_model(
        self, model: SeparationModel[Any], mixture: Tensor, targets: Tensor, separate: Callable[[], Tensor]
    ) -> Tensor:
        return model.native_loss(mixture, targets)


LOSSES: Kind[Loss[Any]] = Kind(
    "loss",
    "svs.losses",
    Loss,
    {
        "native": "svs.training.losses:Native",
        "waveform-l1": "svs.training.losses:WaveformL1",
        "waveform-mse": "svs.training.losses:WaveformMSE",
        "spectrogram-mse": "svs.training.losses:SpectrogramMSE",
        "spectrogram-mae": "svs.training.losses:SpectrogramMAE",
        "multi-resolution-stft": "svs.training.losses:MultiResolutionSTFT",
        "si-sdr": "svs.training.losses:SISDR",
    },
)
