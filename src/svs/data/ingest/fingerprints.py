"""Finding the same recording in two songs, at any offset, level, polarity, rate or codec.

A fingerprint is a sample of the patterns that a spectrogram's peaks form, each with its time (after Wang,
"An Industrial-Strength Audio Search Algorithm", ISMIR 2003). Two recordings are the same if many patterns
recur at one offset. Patterns are looked up and songs never compared in pairs, so the work is linear.
"""

import base64
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from svs.audio import Samples
from svs.data.ingest.signal_checks import ANALYSIS_RATE, analysis_signal, is_silent

WINDOW, HOP = 512, 64  # 128 ms and 16 ms
BINS = slice(6, 230)  # from 47 Hz to where the resampler's filter begins
PEAK_REACH = 6  # frames and bins to each side, within which a peak is the highest
PEAK_RANGE_DB = 40  # below the loudest peak
NEIGHBOURS = 5  # later peaks, of which any three form a pattern with a peak
TIME_STEP = 8  # frames; a pattern's shape is this coarse, so that it survives a shift of the frames
PATTERNS = 512  # kept of a recording
MAX_HOLDERS = 8  # each holder of a pattern is matched with so many earlier ones, which bounds the work
OFFSET_SLACK = 2  # frames
MIN_MATCHES = 12
MIN_SHARE = 0.15  # of the patterns that both could have in common where they overlap


@dataclass(frozen=True)
class Match:
    """Two fingerprints, by their places in the list, with the same audio."""

    first: int
    second: int
    offset: float  # seconds by which it comes later in the second


def fingerprint_audio(samples: Samples, rate: int) -> str:
    """At most 5.5 kB of text for `(channels, samples)`. It is empty for silence."""
    signal = analysis_signal(samples, rate)
    if len(signal) < WINDOW or is_silent(signal):
        return ""
    frames = sliding_window_view(signal, WINDOW)[::HOP]
    levels = np.abs(fft.rfft(frames * np.hanning(WINDOW).astype(np.float32))[:, BINS])
    is_peak = levels == _highest_nearby(_highest_nearby(levels).T).T
    times, bins = np.nonzero(is_peak & (levels > levels.max() * 10 ** (-PEAK_RANGE_DB / 20)))
    # Peaks are paired within a part of the spectrum, where they seldom come so close as to change order.
    patterns = np.concatenate(
        [_patterns(times[bins // 56 == part], bins[bins // 56 == part]) for part in range(4)]
    )
    # The lowest hashes are a sample that any copy or excerpt shares. One that recurs tells no offset.
    _, first, counts = np.unique(patterns[:, 0], return_index=True, return_counts=True)
    return base64.b64encode(patterns[first[counts == 1][:PATTERNS]].astype("<u4").tobytes()).decode()


def _highest_nearby(levels: np.ndarray) -> np.ndarray:
    """The maximum within `PEAK_REACH` along the first axis. SciPy's filter takes three times as long."""
    padded = np.pad(levels, [(PEAK_REACH, PEAK_REACH), (0, 0)])
    return sliding_window_view(padded, len(levels), axis=0).max(axis=0).T


def _patterns(times: np.ndarray, bins: np.ndarray) -> np.ndarray:
    """`(patterns, 2)`: the hash and the frame of each group of four nearby peaks.

    With three, the songs of a large corpus would share so many patterns by chance as to hide the copies.
    """
    found = []
    for steps in combinations(range(1, NEIGHBOURS + 1), 3):
        first = np.arange(len(times) - steps[-1])
        hashes = ((times[first + steps[-1]] - times[first]) // TIME_STEP).astype(np.uint32)
        for step in (0, *steps):
            hashes = _scrambled(hashes) ^ bins[first + step].astype(np.uint32)
        found.append(np.stack([_scrambled(hashes), times[first]], axis=1))
    return np.concatenate(found)


def _scrambled(values: np.ndarray) -> np.ndarray:
    """A one-to-one mixing of 32 bits, so that low values favour no pitch."""
    values = values * np.uint32(0x9E3779B1)
    return (values ^ values >> 15) * np.uint32(0x9E3779B1)


def find_matches(fingerprints: Sequence[str]) -> Iterator[Match]:
    """The pairs that share audio, each once."""
    tables = [np.frombuffer(base64.b64decode(text), "<u4").reshape(-1, 2) for text in fingerprints]
    for (first, second), offsets in _shared_patterns(tables).items():
        ordered = np.sort(offsets)
        votes = np.searchsorted(ordered, ordered + 2 * OFFSET_SLACK, side="right") - np.arange(len(ordered))
        best = int(votes.argmax())
        offset = int(ordered[best + votes[best] // 2])
        if votes[best] >= max(MIN_MATCHES, MIN_SHARE * _comparable(tables[first], tables[second], offset)):
            yield Match(first, second, offset * HOP / ANALYSIS_RATE)


def _shared_patterns(tables: list[np.ndarray]) -> dict[tuple[int, int], list[int]]:
    """For each pair of tables with enough hashes in common, the offset in frames of each of those."""
    if not tables:
        return {}
    owners = np.repeat(np.arange(len(tables)), [len(table) for table in tables])
    hashes, times = np.concatenate(tables).T
    order = hashes.argsort(kind="stable")
    owners = owners[order]
    hashes = hashes[order]
    times = times[order].astype(np.int64)
    found = []
    for distance in range(1, MAX_HOLDERS + 1):
        earlier = np.flatnonzero(hashes[:-distance] == hashes[distance:])
        later = earlier + distance
        found.append([owners[earlier] * len(tables) + owners[later], times[later] - times[earlier]])
    pairs, offsets = np.concatenate(found, axis=1)
    _, group, counts = np.unique(pairs, return_inverse=True, return_counts=True)
    enough = counts[group] >= MIN_MATCHES
    shared = defaultdict(list)
    for pair, offset in zip(pairs[enough].tolist(), offsets[enough].tolist(), strict=True):
        shared[divmod(pair, len(tables))].append(offset)
    return shared


def _comparable(first: np.ndarray, second: np.ndarray, offset: int) -> int:
    """How many patterns an exact copy at this offset would share: those in the times and hashes of both."""
    highest = min(first[-1, 0], second[-1, 0])
    own = first[:, 1].astype(np.int64) + offset
    other = second[:, 1].astype(np.int64)
    start = max(own.min(), other.min())
    end = min(own.max(), other.max())
    return min(
        int(((table[:, 0] <= highest) & (times >= start) & (times <= end)).sum())
        for table, times in ((first, own), (second, other))
    )
