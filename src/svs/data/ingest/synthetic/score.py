"""What a song's instruments share: its key, chords and tempo, and helpers to synthesise notes."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from svs.audio import Samples

SCALES = ((0, 2, 4, 5, 7, 9, 11), (0, 2, 3, 5, 7, 8, 10))
PROGRESSIONS = ((0, 4, 5, 3), (0, 5, 3, 4), (0, 3, 0, 4), (5, 3, 0, 4), (1, 4, 0, 0))
BAR = 4  # beats


@dataclass(frozen=True)
class Score:
    rate: int
    samples: int
    beat: float  # seconds
    tonic: float  # Hz, in the octave of the bass
    scale: tuple[int, ...]
    progression: tuple[int, ...]

    @classmethod
    def draw(cls, rng: np.random.Generator, seconds: float, rate: int) -> Self:
        scale, progression = SCALES[rng.integers(len(SCALES))], PROGRESSIONS[rng.integers(len(PROGRESSIONS))]
        beat, tonic = 60 / rng.uniform(84, 138), 44 * 2 ** rng.uniform(0, 0.75)
        return cls(rate, round(seconds * rate), beat, tonic, scale, progression)

    @property
    def beats(self) -> float:
        return self.samples / self.rate / self.beat

    def root(self, beat: float) -> int:
        """The degree of the scale on which the chord stands."""
        return self.progression[int(beat // BAR) % len(self.progression)]

    def pitch(self, degree: int, octave: int = 0) -> float:
        above, step = divmod(degree, len(self.scale))
        return self.tonic * 2 ** (octave + above + self.scale[step] / 12)

    def time(self, beats: float) -> Samples:
        """The seconds at each sample of a note."""
        return np.arange(round(beats * self.beat * self.rate), dtype=np.float32) / np.float32(self.rate)

    def silence(self) -> Samples:
        return np.zeros(self.samples, np.float32)

    def place(self, track: Samples, beat: float, sound: np.ndarray) -> None:
        room = track[round(beat * self.beat * self.rate) :][: len(sound)]
        room += sound[: len(room)]

    def harmonics(self, pitch: float, most: int) -> np.ndarray:
        """The numbers of the harmonics that lie safely below half the sample rate."""
        return np.arange(1, min(most, int(0.45 * self.rate / pitch)) + 1, dtype=np.float32)

    def noise(self, rng: np.random.Generator, samples: int, low: float, high: float) -> Samples:
        """Noise of unit power that falls off below `low` and above `high` Hz."""
        size = 1 << samples.bit_length()
        hertz = np.fft.rfftfreq(size, 1 / self.rate)
        band = (hertz / low) ** 2 / (1 + (hertz / low) ** 2) / (1 + (hertz / high) ** 2)
        noise = np.fft.irfft(np.fft.rfft(rng.standard_normal(size)) * band)[:samples]
        return (noise / noise.std()).astype(np.float32)


def partials(cycles: np.ndarray, harmonics: np.ndarray) -> Samples:
    """`(harmonics, samples)` of sines, from the cycles that the fundamental has run at each sample."""
    return np.sin(np.outer(harmonics, (2 * np.pi * (cycles % 1)).astype(np.float32)))


def fades(time: Samples, attack: float, release: float) -> Samples:
    return np.minimum(1, np.minimum(time / attack, (time[-1] - time) / release))
