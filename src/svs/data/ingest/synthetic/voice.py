"""A sung-like voice: phrases of vowels with glides and vibrato, separated by rests and breaths."""

from dataclasses import dataclass

import numpy as np

from svs.audio import Samples
from svs.data.ingest.synthetic.score import Score, fades, partials

# The first three formants of a, e, i, o and u, in Hz.
VOWELS = np.array(
    [(780, 1200, 2700), (480, 1900, 2600), (310, 2250, 3000), (480, 850, 2700), (340, 750, 2500)]
)
BANDWIDTHS = np.array([110, 140, 200])
STRENGTHS = np.array([1.0, 0.7, 0.45])
BREATH_BEATS = 0.4


@dataclass(frozen=True)
class _Singer:
    octave: int
    tract: float  # scales the formants
    vibrato_hertz: float
    vibrato_semitones: float


def voice(score: Score, rng: np.random.Generator) -> Samples:
    singer = _Singer(2, rng.uniform(0.92, 1.15), rng.uniform(4.8, 6.5), rng.uniform(0.3, 0.7))
    track, beat, degree = score.silence(), 0.5, int(rng.integers(2, 8))
    while beat < score.beats:
        breath = score.time(BREATH_BEATS)
        score.place(
            track,
            beat - BREATH_BEATS,
            0.03 * score.noise(rng, len(breath), 900, 2500) * fades(breath, 0.1, 0.05),
        )
        for _ in range(rng.integers(3, 7)):
            previous, degree = degree, int(np.clip(degree + rng.choice([-2, -1, -1, 1, 1, 2]), 0, 9))
            beats = rng.choice([0.5, 1, 1, 1.5, 2])
            score.place(track, beat, _syllable(score, rng, singer, previous, degree, beats))
            beat += beats
        beat += rng.choice([0.5, 1, 1.5])
    return track


def _syllable(
    score: Score, rng: np.random.Generator, singer: _Singer, previous: int, degree: int, beats: float
) -> Samples:
    time, pitch = score.time(beats), score.pitch(degree, singer.octave)
    glide = np.log2(score.pitch(previous, singer.octave) / pitch) * np.exp(-time / 0.03)
    vibrato = np.sin(2 * np.pi * singer.vibrato_hertz * time) * np.minimum(1, time / 0.25)
    hertz = pitch * np.exp2(glide + vibrato * singer.vibrato_semitones / 12)
    harmonics = score.harmonics(float(hertz.max()), 24)

    formants = singer.tract * VOWELS[rng.integers(len(VOWELS), size=2), :, None]
    resonance = STRENGTHS[:, None] / np.hypot(1, (harmonics * pitch - formants) / BANDWIDTHS[:, None])
    gains = resonance.sum(axis=1) / np.sqrt(harmonics)
    gains /= np.linalg.norm(gains, axis=1, keepdims=True)
    first, last = gains.astype(np.float32) @ partials(np.cumsum(hertz, dtype=float) / score.rate, harmonics)
    sound = (first + (last - first) * time / time[-1]) * fades(time, 0.04, 0.06) * rng.uniform(0.7, 1)

    if rng.random() < 0.4:
        consonant = score.time(0.12)
        sound[: len(consonant)] += (
            0.12 * score.noise(rng, len(consonant), 2500, 6000) * fades(consonant, 0.02, 0.02)
        )
    return sound
