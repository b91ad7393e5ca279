"""The fast validation metrics used by training, the search and the gate."""

import time
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from svs.data.corpus import Corpus, Song
from svs.evaluation.metrics.sdr import track_sdr
from svs.separation.separator import Separator


@dataclass(frozen=True)
class SongScores:
    """Each score by stem, for all of the separator's stems."""

    song: Song
    sdr: dict[str, float | None]  # None where the reference is silent throughout
    mse: dict[str, float]
    mae: dict[str, float]
    seconds: float  # spent separating


def score_song(separator: Separator, corpus: Corpus, song: Song) -> SongScores:
    """Separate a whole song, at its own rate and channels, exactly as a user would."""
    mixture = corpus.mixture(song)
    started = time.perf_counter()
    estimates = separator.separate(mixture, song.sample_rate)
    scores = SongScores(song, {}, {}, {}, time.perf_counter() - started)
    for stem, estimate in estimates.items():
        reference = corpus.stem(song, stem)
        error = estimate - reference
        scores.sdr[stem] = track_sdr(reference, estimate, song.sample_rate)
        scores.mse[stem] = float(np.square(error).mean(dtype=np.float64))
        scores.mae[stem] = float(np.abs(error).mean(dtype=np.float64))
    return scores


def real_time_factor(scores: Sequence[SongScores]) -> float:
    """Seconds of compute per second of audio."""
    return sum(score.seconds for score in scores) / sum(score.song.seconds for score in scores)
