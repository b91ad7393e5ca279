"""Recognising a song by its mixture, however that was divided into stems.

A hash would not do: stems that were added up and saved again differ from the originals by their rounding.
A fingerprint is the song's length and a few of its samples, and two match if those samples correlate.
"""

import base64
from collections.abc import Iterable

import numpy as np

from svs.data.corpus import Corpus, Song

PROBES = 96
MIN_CORRELATION = 0.95  # that of unrelated songs has a standard deviation of about 0.1
LENGTH_SLACK_MS = 10


def mix_fingerprint(corpus: Corpus, song: Song) -> str:
    """`<milliseconds>:<samples>`. It reads only the samples that it holds."""
    positions = (np.arange(PROBES) + 0.5) * song.samples / PROBES
    samples = corpus.sum_at(song, positions.astype(np.int64)).mean(axis=0)
    scaled = np.rint(127 * samples / (np.abs(samples).max() or 1)).astype(np.int8)
    return f"{round(song.seconds * 1000)}:{base64.b64encode(scaled.tobytes()).decode()}"


class FingerprintIndex:
    """Fingerprints to look a song up in: `fingerprint in index`."""

    def __init__(self, fingerprints: Iterable[str]) -> None:
        parsed = [_parse(fingerprint) for fingerprint in fingerprints]
        self._lengths = np.array([length for length, _ in parsed])
        self._samples = np.array([samples for _, samples in parsed]).reshape(-1, PROBES)

    def __contains__(self, fingerprint: str) -> bool:
        length, samples = _parse(fingerprint)
        as_long = self._samples[np.abs(self._lengths - length) <= LENGTH_SLACK_MS]
        return bool((as_long @ samples > MIN_CORRELATION).any())


def _parse(fingerprint: str) -> tuple[int, np.ndarray]:
    """The length, and the samples with mean 0 and norm 1."""
    length, encoded = fingerprint.split(":")
    samples = np.frombuffer(base64.b64decode(encoded), np.int8).astype(np.float64)
    samples -= samples.mean()
    return int(length), samples / (np.linalg.norm(samples) or 1)
