"""The multichannel Wiener filter (Duong et al. 2010; Nugraha et al. 2016), by expectation-maximisation."""

import math

import numpy as np
import torch
from torch import Tensor

from svs.audio import Samples
from svs.audio.stft import STFT
from svs.models.base import Signature
from svs.separation.chunking import Buffer, Grid, OverlapAdd, hop_of

WINDOW_SECONDS = 0.09  # 4096 samples at 44.1 kHz
BLOCK_SECONDS = 8.0
BLOCK_OVERLAP = 0.1
BINS_AT_ONCE = 64
PEAK = 100  # of the mixture's spectrum, which puts the covariances' floor 118 dB below it
EPSILON = torch.finfo(torch.float64).eps


class _Blocks(Grid):
    def padded(self, audio: Samples) -> Samples:
        return audio  # the filter takes any length


class WienerFilter:
    """Refines a stream of stems against their mixture.

    Unless the stems are complete, what they leave of the mixture is one more source. Each block of a few
    seconds has spatial covariances of its own, so the spectra in memory do not grow with the song.
    """

    def __init__(self, signature: Signature, iterations: int) -> None:
        self.signature = signature
        self.iterations = iterations
        n_fft = 2 ** round(math.log2(signature.sample_rate * WINDOW_SECONDS))
        self.stft = STFT(n_fft, n_fft // 4)
        block = round(BLOCK_SECONDS * signature.sample_rate)
        shape = (len(signature.stems), signature.channels)
        self.blocks = OverlapAdd(self._refine, _Blocks(block, hop_of(block, BLOCK_OVERLAP)), shape)
        self.mixture = Buffer(signature.channels)

    def push(self, mixture: Samples, stems: Samples, last: bool) -> Samples:
        """`(channels, samples)`, and `(stems, channels, samples)` that may lag behind, to refined stems."""
        self.mixture.append(mixture)
        return self.blocks.push(np.concatenate([self.mixture.take(stems.shape[-1]), *stems]), last)

    def _refine(self, batch: Samples) -> Samples:
        """`(1, rows, samples)`, of the mixture and then the stems, to `(1, stems, channels, samples)`."""
        stems = len(self.signature.stems)
        spectra = self.stft(torch.from_numpy(batch).view(stems + 1, self.signature.channels, -1))
        mixed = spectra[0]
        sources = spectra[1:]
        if not self.signature.complete:
            sources = torch.cat([sources, mixed - sources.sum(0, keepdim=True)])
        scale = mixed.abs().max().clamp(min=EPSILON) / PEAK  # the result does not depend on the volume
        refined = [
            expectation_maximisation(some / scale, of / scale, self.iterations)[:stems]
            for some, of in zip(sources.split(BINS_AT_ONCE, -2), mixed.split(BINS_AT_ONCE, -2), strict=True)
        ]
        return self.stft.inverse(torch.cat(refined, -2) * scale, batch.shape[-1])[None].numpy()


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
