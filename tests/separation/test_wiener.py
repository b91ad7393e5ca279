import norbert
import numpy as np
import pytest
import torch

from svs.audio.stft import STFT
from svs.models.base import ModelConfig, SeparationModel, Signature
from svs.separation import wiener as module
from svs.separation.separator import Separator
from svs.separation.wiener import WienerFilter, expectation_maximisation
from tests.songs import RATE, song


def leaky(seconds=2.0, channels=2):
    """The true stems, their mixture, and estimates with a third of the other stem left in."""
    stems = torch.from_numpy(np.stack(list(song(0, seconds=seconds, channels=channels).values())))
    return stems, stems.sum(0), 0.7 * stems + 0.3 * stems.flip(0)


def wiener(estimates, mixture, rate, iterations, complete):
    stems = [str(index) for index in range(len(estimates))]
    signature = Signature(sample_rate=rate, channels=len(mixture), stems=stems, complete=complete)
    return torch.from_numpy(
        WienerFilter(signature, iterations).push(mixture.numpy(), estimates.numpy(), True)
    )


def sdr(wanted, got):
    return float(10 * torch.log10(wanted.square().sum() / (got - wanted).square().sum()))


def by_norbert(sources, mixture, iterations):
    """norbert's axes are ours in reverse."""
    sources, mixture = (spectra.numpy().T.astype(np.complex128) for spectra in (sources, mixture))
    return torch.from_numpy(norbert.expectation_maximization(sources, mixture, iterations)[0].T)


@pytest.mark.parametrize(("sources", "channels", "iterations"), [(2, 1, 1), (2, 2, 1), (4, 2, 3), (3, 3, 2)])
def test_expectation_maximisation_matches_norbert(sources, channels, iterations):
    generator = torch.Generator().manual_seed(0)
    first, second = torch.randn(2, sources, channels, 9, 40, dtype=torch.complex128, generator=generator)
    mixture = (first + 0.3 * second).sum(0)
    found = expectation_maximisation(first, mixture, iterations)
    torch.testing.assert_close(found, by_norbert(first, mixture, iterations), atol=1e-6, rtol=0)


def test_vocals_alone_are_filtered_as_norbert_does_with_the_rest():
    _, mixture, estimates = leaky()
    stft = STFT(512, 128)
    sources = torch.stack([estimates[0], mixture - estimates[0]])
    expected = stft.inverse(by_norbert(stft(sources), stft(mixture), 2), mixture.shape[-1])
    assert sdr(expected[:1], wiener(estimates[:1], mixture, RATE, 2, complete=False)) > 55


def test_a_long_song_goes_through_in_blocks_without_seams(monkeypatch):
    frames = []

    def counting(sources, mixture, iterations):
        frames.append(mixture.shape[-1])
        return expectation_maximisation(sources, mixture, iterations)

    monkeypatch.setattr(module, "expectation_maximisation", counting)
    stems, mixture, estimates = leaky(seconds=20.3, channels=1)
    refined = wiener(estimates, mixture, RATE, 1, complete=True)
    assert max(frames) <= module.BLOCK_SECONDS * RATE / 128 + 2
    assert sdr(mixture, refined.sum(0)) > 30
    tenths = [sdr(*pair) for pair in zip(stems.split(800, -1), refined.split(800, -1), strict=True)]
    assert min(tenths) > sdr(stems, estimates) + 3
    assert max(tenths) - min(tenths) < 1


def test_wiener_handles_any_gain_silence_and_mono_saved_as_stereo():
    _, mixture, estimates = leaky(channels=1)
    mono = wiener(estimates, mixture, RATE, 1, complete=True)
    assert sdr(mono, 1e4 * wiener(estimates / 1e4, mixture / 1e4, RATE, 1, complete=True)) > 80
    doubled = wiener(estimates.repeat(1, 2, 1), mixture.repeat(2, 1), RATE, 1, complete=True)
    assert sdr(mono, doubled[:, :1]) > 50
    assert not wiener(0 * estimates, 0 * mixture, RATE, 2, complete=False).any()
    assert wiener(estimates[..., :1], mixture[..., :1], RATE, 1, complete=True).isfinite().all()


class Treble(SeparationModel):
    """Takes the difference of neighbouring samples for the vocals, which leaves some bass in."""

    chunk_samples = RATE

    def forward(self, mixture):
        return 0.8 * torch.diff(mixture, prepend=mixture[..., :1])[:, None]


def test_the_wiener_iterations_setting_enables_the_filter():
    stems, mixture, _ = leaky()
    signature = Signature(sample_rate=RATE, channels=2, stems=["vocals"])
    plain, filtered = (
        Separator(Treble(ModelConfig(wiener_iterations=count), signature)).separate(mixture.numpy(), RATE)
        for count in (0, 1)
    )
    expected = wiener(torch.from_numpy(plain["vocals"])[None], mixture, RATE, 1, complete=False)[0]
    assert sdr(expected, torch.from_numpy(filtered["vocals"])) > 60
    assert sdr(stems[0], expected) > sdr(stems[0], torch.from_numpy(plain["vocals"])) + 1
