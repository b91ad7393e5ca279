"""Coloured-noise references, and estimates with every kind of error that BSS Eval distinguishes."""

import numpy as np
from scipy.signal import lfilter

from svs.audio.read import read_audio

RATE = 4000


def references(rng, stems=2, channels=1, samples=3 * RATE):
    """`(stems, channels, samples)`."""
    noise = rng.normal(0, 0.05, (stems, channels, samples))
    coloured = np.array([lfilter([1], [1, -rng.uniform(0, 0.9)], stem) for stem in noise])
    return (coloured + 0.7 * coloured.mean(axis=1, keepdims=True)).astype(np.float32)


def estimates(rng, wanted):
    """Each reference with an echo, with some of the others, and with noise."""
    leak = rng.uniform(0.05, 0.5) * (wanted.sum(axis=0) - wanted)
    noise = rng.normal(0, rng.uniform(0.05, 0.5) * wanted.std(), wanted.shape)
    return (0.8 * wanted + 0.2 * np.roll(wanted, 7, axis=-1) + leak + noise).astype(np.float32)


def real_clips(real_data, count):
    """The vocals and the accompaniment of some MIR-1K clips, at 16 kHz."""
    folders = sorted((real_data / "mir1k" / "valid").iterdir())
    for folder in folders[:: len(folders) // count][:count]:
        yield np.stack([read_audio(folder / f"{stem}.flac")[0] for stem in ("vocals", "accompaniment")])
