"""CPU seconds of the signal checks on 40 minutes of stems and on ten times as much.

Run `python benchmarks/signal_checks.py`. The stems are noise, as many and as long as those of `scale.py`.
They are made in memory at the checks' own rate, so reading and resampling are not counted.
"""

import time

import numpy as np
from scale import SECONDS, SONGS

from svs.data.ingest.fingerprints import find_matches, fingerprint_audio
from svs.data.ingest.signal_checks import ANALYSIS_RATE, find_overlap

REPEATS = 5


def cpu_seconds(songs: int) -> tuple[float, float, float]:
    """Within songs, across songs, and both. The last song repeats the first, and only that may be found."""
    fingerprints, within = [], 0.0
    for seed in [*range(songs - 1), 0]:
        rng = np.random.default_rng(seed)
        loudness = np.repeat(rng.uniform(0.02, 0.2, (2, SECONDS)), ANALYSIS_RATE, axis=1)
        stems = (loudness * rng.uniform(-1, 1, loudness.shape)).astype(np.float32)
        started = time.process_time()
        if find_overlap(*stems):
            raise RuntimeError("Two unrelated stems were taken to overlap.")
        fingerprints += [fingerprint_audio(stem[None], ANALYSIS_RATE) for stem in stems]
        within += time.process_time() - started
    started = time.process_time()
    for _ in range(REPEATS):
        pairs = {(match.first // 2, match.second // 2) for match in find_matches(fingerprints)}
    across = (time.process_time() - started) / REPEATS
    if pairs != {(0, songs - 1)}:
        raise RuntimeError(f"The first and the last song are the same, but these were found: {pairs}")
    return within, across, within + across


def main() -> None:
    cpu_seconds(4)  # first calls would flatter the ratio
    usual, tenfold = cpu_seconds(SONGS), cpu_seconds(10 * SONGS)
    print("| CPU seconds | 40 minutes | 400 minutes | Ratio |\n|---|--:|--:|--:|")
    labels = ["Comparing and fingerprinting each song's stems", "Matching the songs", "Both"]
    for label, first, second in zip(labels, usual, tenfold, strict=True):
        print(f"| {label} | {first:.3g} | {second:.3g} | {second / first:.1f} |")


if __name__ == "__main__":
    main()
