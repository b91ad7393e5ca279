"""Tiny songs for tests: a high voice over low instruments, which any model learns to split in a few steps."""

import numpy as np
import soundfile

RATE = 8000
TWO_STEMS = ("vocals", "accompaniment")
FOUR_STEMS = ("vocals", "drums", "bass", "other")


def song(seed, stems=TWO_STEMS, seconds=2.0, rate=RATE, channels=1):
    """`{stem: (channels, samples)}`. The first stem lies near 1.5 kHz, the others below 600 Hz."""
    rng = np.random.default_rng(seed)
    time = np.arange(round(seconds * rate)) / rate
    parts = {}
    for index, stem in enumerate(stems):
        centre = 1500 if index == 0 else 160 * index
        pitches = centre * rng.uniform(0.85, 1.15, (3, 1))
        tone = np.sin(2 * np.pi * (pitches * time + rng.random((3, 1)))).sum(0)
        noise = rng.normal(0, 0.001, (channels, len(time)))
        parts[stem] = (0.06 * rng.uniform(0.7, 1, (channels, 1)) * tone + noise).astype(np.float32)
    return parts


def write_song(folder, parts, rate=RATE, suffix=".wav"):
    folder.mkdir(parents=True, exist_ok=True)
    for stem, samples in parts.items():
        soundfile.write(folder / f"{stem}{suffix}", samples.T, rate, subtype="PCM_16")


def write_source(folder, train=4, valid=4, test=2, seed=0, **options):
    """A source of `<split>/<track>/<stem>.wav`."""
    for place, (split, count) in enumerate({"train": train, "valid": valid, "test": test}.items()):
        for index in range(count):
            parts = song([seed, place, index], **options)
            write_song(folder / split / f"{split} song {index}", parts, options.get("rate", RATE))
    return folder
