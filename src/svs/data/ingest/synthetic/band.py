"""The accompaniment: drums, a bass line and chords, all steady in pitch, unlike a voice."""

from functools import cache

import numpy as np

from svs.audio import Samples
from svs.data.ingest.synthetic.score import BAR, Score, fades, partials


def drums(score: Score, rng: np.random.Generator) -> Samples:
    time = score.time(0.5)
    sweep = rng.uniform(45, 60) * time + 2.5 * (1 - np.exp(-time / 0.03))
    kick = np.sin(2 * np.pi * sweep) * np.exp(-time / 0.07)
    shell = np.sin(2 * np.pi * rng.uniform(170, 230) * time)
    snare = (0.35 * score.noise(rng, len(time), 400, 4000) + 0.3 * shell) * np.exp(-time / 0.05)
    hat = 0.15 * score.noise(rng, len(time), 5000, 12_000) * np.exp(-time / 0.02)
    kicks = {0, 4, int(rng.choice([3, 5, 7]))}
    track = score.silence()
    for eighth in range(int(2 * score.beats) + 1):
        place = eighth % (2 * BAR)
        hit = hat + (place in kicks) * kick + (place in (2, 6)) * snare
        score.place(track, eighth / 2, hit * fades(time, 0.001, 0.02) * rng.uniform(0.75, 1))
    return track


def bass(score: Score, rng: np.random.Generator) -> Samples:
    beats, rolloff = rng.choice([0.5, 1, 2]), rng.uniform(1.3, 2)
    track = score.silence()
    for beat in np.arange(0, score.beats, beats):
        pitch = score.pitch((score.root(beat) + rng.choice([0, 0, 0, 4])) % 7)
        score.place(track, beat, _note(score, pitch, beats, 6, rolloff, 0.005, 0.6))
    return track


def chords(score: Score, rng: np.random.Generator) -> Samples:
    """Sustained like an organ, or struck like a piano."""
    beats, attack, decay = (BAR, 0.08, 8.0) if rng.random() < 0.5 else (rng.choice([1, 2]), 0.004, 0.5)
    rolloff = rng.uniform(1, 1.8)

    @cache
    def triad(root: int) -> Samples:
        pitches = [score.pitch((root + step) % 7, octave=2) for step in (0, 2, 4)]
        return np.sum([_note(score, pitch, beats, 8, rolloff, attack, decay) for pitch in pitches], axis=0)

    track = score.silence()
    for beat in np.arange(0, score.beats, beats):
        score.place(track, beat, triad(score.root(beat)) * rng.uniform(0.8, 1))
    return track


def _note(
    score: Score, pitch: float, beats: float, most: int, rolloff: float, attack: float, decay: float
) -> Samples:
    time, harmonics = score.time(beats), score.harmonics(pitch, most)
    tone = harmonics**-rolloff @ partials(pitch * time, harmonics)
    return tone * np.exp(-time / decay) * fades(time, attack, 0.03)
