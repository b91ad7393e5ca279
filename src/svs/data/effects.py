"""svs's own effects. Each makes a stem sound as another mixing engineer might have left it."""

import math

import numpy as np
from scipy import fft, signal

from svs.audio import Samples
from svs.data.augmentations import Augmentation
from svs.data.stems import VOCALS, parts_of
from svs.plugins import PluginConfig

PEAKS = 3
PEAK_HZ = (100.0, 6000.0)
PEAK_DB = 9.0
PEAK_QUALITY = (0.5, 1.5)
HIGHEST_PEAK = 0.4  # as a share of the sample rate

SIDE_DB = (-10.0, 6.0)

DECAY_SECONDS = (0.3, 1.5)  # in which the reverberation falls by 60 dB
PRE_DELAY_SECONDS = (0.005, 0.06)
WET_DB = (-20.0, -5.0)
LONGEST_RESPONSE_SECONDS = 0.5


class Equalizer(Augmentation[PluginConfig]):
    """Boosts or cuts a few broad bands, so that a model cannot know a recording by its timbre."""

    name = "equalizer"

    def __call__(self, samples: Samples, stem: str, sample_rate: int, rng: np.random.Generator) -> Samples:
        sections = [_random_peak(sample_rate, rng) for _ in range(PEAKS)]
        return signal.sosfilt(np.array(sections, np.float32), samples)


def _random_peak(sample_rate: int, rng: np.random.Generator) -> np.ndarray:
    """A peaking filter as one second-order section: three coefficients above the line, and three below."""
    lowest, highest = PEAK_HZ
    highest = min(highest, HIGHEST_PEAK * sample_rate)
    centre = 2 * math.pi * math.exp(rng.uniform(math.log(lowest), math.log(highest))) / sample_rate
    root_gain = 10 ** (rng.uniform(-PEAK_DB, PEAK_DB) / 40)
    bandwidth = math.sin(centre) / (2 * rng.uniform(*PEAK_QUALITY))
    numerator = [1 + bandwidth * root_gain, -2 * math.cos(centre), 1 - bandwidth * root_gain]
    denominator = [1 + bandwidth / root_gain, -2 * math.cos(centre), 1 - bandwidth / root_gain]
    return np.array([*numerator, *denominator]) / denominator[0]


class StereoWidth(Augmentation[PluginConfig]):
    """Widens or narrows the stereo image. The sum of the channels stays as it is."""

    name = "stereo-width"

    def __call__(self, samples: Samples, stem: str, sample_rate: int, rng: np.random.Generator) -> Samples:
        mid = samples.mean(axis=0)
        return mid + (samples - mid) * 10 ** (rng.uniform(*SIDE_DB) / 20)


class VocalReverb(Augmentation[PluginConfig]):
    """Adds reverberation to a voice. It differs between the channels, so the voice becomes wide."""

    name = "vocal-reverb"

    def __call__(self, samples: Samples, stem: str, sample_rate: int, rng: np.random.Generator) -> Samples:
        if not parts_of(VOCALS, [stem]):
            return samples
        response = _random_response(len(samples), sample_rate, rng)
        length = samples.shape[-1]
        n_fft = fft.next_fast_len(length + response.shape[-1], real=True)
        wet = fft.irfft(fft.rfft(samples.mean(axis=0), n_fft) * fft.rfft(response, n_fft), n_fft)
        return samples + wet[:, :length]


def _random_response(channels: int, sample_rate: int, rng: np.random.Generator) -> Samples:
    """`(channels, samples)`: a room's impulse response without the direct sound, as decaying noise."""
    decay = rng.uniform(*DECAY_SECONDS)
    seconds = min(0.6 * decay, LONGEST_RESPONSE_SECONDS)
    times = np.arange(round(seconds * sample_rate), dtype=np.float32) / sample_rate
    envelope = np.exp(-math.log(1000) * times / decay)
    response = rng.standard_normal((channels, len(times)), np.float32) * envelope
    response[:, times < rng.uniform(*PRE_DELAY_SECONDS)] = 0
    return response * 10 ** (rng.uniform(*WET_DB) / 20) / np.linalg.norm(response, axis=1, keepdims=True)
