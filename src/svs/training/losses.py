"""Losses by name. Estimates and targets are `(batch, stems, channels, samples)`."""

from collections.abc import Callable
from functools import cache
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import l1_loss, mse_loss

from svs.audio.stft import STFT
from svs.models.base import SeparationModel

Loss = Callable[[SeparationModel[Any], Tensor, Tensor], Tensor]

N_FFT = 2048
RESOLUTIONS = (512, 1024, 2048)
EPSILON = 1e-8
SILENCE = 1e-6  # as a power: −60 dB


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


def _of_output(distance: Callable[[Tensor, Tensor], Tensor]) -> Loss:
    return lambda model, mixture, targets: distance(model(mixture), targets)


LOSSES: dict[str, Loss] = {
    "native": lambda model, mixture, targets: model.native_loss(mixture, targets),
    "waveform-l1": _of_output(l1_loss),
    "waveform-mse": _of_output(mse_loss),
    "spectrogram-mse": _of_output(spectrogram_mse),
    "spectrogram-mae": _of_output(spectrogram_mae),
    "multi-resolution-stft": _of_output(multi_resolution_stft),
    "si-sdr": _of_output(levelled_si_sdr),
}
