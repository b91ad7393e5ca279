"""Augmentations of one stem of a training sample. Each maps `(channels, samples)` to the same."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import fft

from svs.audio import Samples
from svs.audio.convert import fit_length, resample
from svs.settings.schema import AugmentSettings

STRETCH_WINDOW_SECONDS = 0.046


@dataclass(frozen=True)
class Effects:
    """One random draw of the augmentations. Pitch and tempo are ratios to the original."""

    gain: float  # negative where the polarity is inverted
    swap: bool
    pitch: float
    tempo: float

    @classmethod
    def draw(cls, settings: AugmentSettings, rng: np.random.Generator) -> Self:
        """It takes as many numbers under any settings, so that those change no later draw."""

        def random_offset(probability: float, limit: float) -> float:
            chance = rng.random()
            return limit * (2 * chance / probability - 1) if chance < probability else 0.0

        sign = -1 if rng.random() < settings.polarity else 1
        speed = 2 ** (random_offset(settings.speed, settings.speed_semitones) / 12)
        rng.random()  # unused, but without it a stopped training of an earlier release would get other songs
        return cls(
            gain=sign * 10 ** (random_offset(1, settings.gain_db) / 20),
            swap=rng.random() < settings.channel_swap,
            pitch=speed * 2 ** (random_offset(settings.pitch, settings.pitch_semitones) / 12),
            tempo=speed * (1 + random_offset(settings.tempo, settings.tempo_change)),
        )

    @property
    def changes_time(self) -> bool:
        return self.pitch != 1 or self.tempo != 1

    def apply(self, samples: Samples, rate: int, length: int) -> Samples:
        """`length` samples, made from `length * tempo` of them."""
        # Resampling changes pitch and tempo alike; stretching makes up the difference.
        samples = resample(samples, rate * self.pitch, rate)
        if self.tempo != self.pitch:
            samples = stretch(samples, self.tempo / self.pitch, rate)
        samples = fit_length(samples[::-1] if self.swap else samples, length)
        return samples if self.gain == 1 else samples * np.float32(self.gain)


def stretch(samples: Samples, tempo: float, rate: int) -> Samples:
    """Play `tempo` times as fast at the same pitch, by waveform-similarity overlap-add.

    All channels are cut at the same places, so the stereo image holds.
    """
    hop = round(STRETCH_WINDOW_SECONDS * rate / 2)
    size = 2 * hop
    slack = hop // 2
    length = round(samples.shape[-1] / tempo)
    padded = np.pad(samples, [(0, 0), (hop + slack, 4 * size)])
    guide = padded.sum(axis=0)
    window = np.hanning(size + 1)[:-1].astype(np.float32)
    n_fft = fft.next_fast_len(size + 2 * slack, real=True)
    stretched = np.zeros((len(samples), length + 2 * size), np.float32)
    start = slack
    for position in range(0, length + hop, hop):
        if position:
            # Of the pieces near the ideal place, take the one most like what would naturally follow.
            earliest = round(position * tempo)
            near = fft.rfft(guide[earliest : earliest + size + 2 * slack], n_fft)
            follows = fft.rfft(guide[start + hop : start + hop + size], n_fft)
            start = earliest + int(fft.irfft(near * follows.conj(), n_fft)[: 2 * slack + 1].argmax())
        stretched[:, position : position + size] += fit_length(padded[:, start : start + size], size) * window
    return stretched[:, hop : hop + length]
