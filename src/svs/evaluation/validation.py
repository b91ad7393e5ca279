"""The fast validation metrics used by training, the search and the gate."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from svs.audio import Samples
from svs.data.corpus import Corpus, Song
from svs.evaluation import StemScores
from svs.evaluation.metrics.base import StemAudio
from svs.evaluation.metrics.sdr import audible_windows, best_scaled, relative_level, track_sdr
from svs.separation.separator import Separator


@dataclass(frozen=True)
class SongScores:
    """Each score by stem, for all of the separator's stems."""

    song: Song
    sdr: dict[str, float | None]  # None where there is nothing to separate; see `_separation_sdr`
    mse: dict[str, float]
    mae: dict[str, float]
    seconds: float  # spent separating
    leak_db: dict[str, float] = field(
        default_factory=dict
    )  # of each silent stem: its estimate over the mixture
    measured: StemScores = field(default_factory=dict)


def score_song(
    separator: Separator,
    corpus: Corpus,
    song: Song,
    measure: Callable[[StemAudio], dict[str, float | None]] | None = None,
) -> SongScores:
    """Separate a whole song, at its own rate and channels, exactly as a user would.

    `measure` gives further scores of each stem that has an SDR.
    """
    mixture = corpus.mixture(song)
    started = time.perf_counter()
    estimates = separator.separate(mixture, song.sample_rate)
    scores = SongScores(song, {}, {}, {}, time.perf_counter() - started)
    for stem, estimate in estimates.items():
        reference = corpus.stem(song, stem)
        error = estimate - reference
        scores.sdr[stem] = _separation_sdr(corpus, song, stem, mixture, reference, estimate)
        if measure and scores.sdr[stem] is not None:
            scores.measured[stem] = measure(StemAudio(stem, reference, estimate, mixture, song.sample_rate))
        if not audible_windows(reference, mixture, song.sample_rate).any():
            scores.leak_db[stem] = relative_level(estimate, mixture, song.sample_rate)
        scores.mse[stem] = float(np.square(error).mean(dtype=np.float64))
        scores.mae[stem] = float(np.abs(error).mean(dtype=np.float64))
    return scores


def scaled_mixture_sdr(corpus: Corpus, song: Song, stems: Sequence[str]) -> dict[str, float | None]:
    """What `score_song` would give the mixture, at the volume that is closest to each stem."""
    mixture = corpus.mixture(song)
    references = ((stem, corpus.stem(song, stem)) for stem in stems)
    return {
        stem: _separation_sdr(corpus, song, stem, mixture, reference, best_scaled(mixture, reference))
        for stem, reference in references
    }


def _separation_sdr(
    corpus: Corpus, song: Song, stem: str, mixture: Samples, reference: Samples, estimate: Samples
) -> float | None:
    """The SDR over the windows in which both the stem and the rest of the song are audible.

    Elsewhere the SDR measures how faint the silent side is, and runs to ±100 dB. So an instrumental and an
    a cappella song have none, for the vocals or for the accompaniment.
    """
    rate = song.sample_rate
    windows = audible_windows(reference, mixture, rate) & audible_windows(
        corpus.rest(song, stem), mixture, rate
    )
    return track_sdr(reference, estimate, rate, windows)


def real_time_factor(scores: Sequence[SongScores]) -> float:
    """Seconds of compute per second of audio."""
    return sum(score.seconds for score in scores) / sum(score.song.seconds for score in scores)
