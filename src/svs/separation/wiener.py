"""The multichannel Wiener filter (Duong et al. 2010; Nugraha et al. 2016), by expectation-maximisation."""

import math

import torch
from torch import Tensor

from svs.audio.stft import STFT
from svs.separation.chunking import overlap_add

WINDOW_SECONDS = 0.09  # 4096 samples at 44.1 kHz
BLOCK_SECONDS = 8.0
BLOCK_OVERLAP = 0.1
BINS_AT_ONCE = 64
PEAK = 100  # of the mixture's spectrum, which puts the covariances' floor 118 dB below it
EPSILON = torch.finfo(torch.float64).eps


def wiener(estimates: Tensor, mixture: Tensor, rate: int, iterations: int, complete: bool) -> Tensor:
    """Refine `(stems, channels, samples)` against their mixture, `(channels, samples)`.

    Unless the stems are `complete`, what they leave of the mixture is one more source. Each block of a few
    seconds has spatial covariances of its own, so the spectra in memory do not grow with the song.
    """
    stems, channels, length = estimates.shape
    n_fft = 2 ** round(math.log2(rate * WINDOW_SECONDS))
    stft = STFT(n_fft, n_fft // 4)

    def refine(batch: Tensor) -> Tensor:
        spectra = stft(batch.view(stems + 1, channels, -1))
        mixed = spectra[0]
        sources = spectra[1:]
        if not complete:
            sources = torch.cat([sources, mixed - sources.sum(0, keepdim=True)])
        scale = mixed.abs().max().clamp(min=EPSILON) / PEAK  # the result does not depend on the volume
        refined = [
            expectation_maximisation(some / scale, of / scale, iterations)[:stems]
            for some, of in zip(sources.split(BINS_AT_ONCE, -2), mixed.split(BINS_AT_ONCE, -2), strict=True)
        ]
        return stft.inverse(torch.cat(refined, -2) * scale, batch.shape[-1])[None]

    rows = torch.cat([mixture, estimates.flatten(0, 1)])
    return overlap_add(refine, rows, min(length, round(BLOCK_SECONDS * rate)), BLOCK_OVERLAP, batch_size=1)


def expectation_maximisation(sources: Tensor, mixture: Tensor, iterations: int) -> Tensor:
    """Complex `(sources, channels, bins, frames)`, refined against `(channels, bins, frames)`.

    Each source is a Gaussian with a power for every bin and frame, and a spatial covariance for every bin.
    """
    images = sources.to(torch.complex128).transpose(1, 2)  # (sources, bins, channels, frames)
    mixed = mixture.to(torch.complex128).permute(1, 2, 0)  # (bins, frames, channels)
    floor = math.sqrt(EPSILON) * torch.eye(len(mixture))  # keeps silence, and mono saved as stereo, solvable
    for _ in range(iterations):
        power = (images.real.square() + images.imag.square()).mean(2, keepdim=True)
        spatial = images @ images.mH / (power.sum(-1, keepdim=True) + EPSILON)
        covariance = torch.einsum("sbt,sbij->btij", power[:, :, 0].to(spatial.dtype), spatial) + floor
        images = power * (spatial @ torch.linalg.solve(covariance, mixed).mT)
    return images.transpose(1, 2).to(sources.dtype)
