"""Scoring one song: its estimates, its floor and ceiling, its scores for each window, and their caveats."""

import json
import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cache, partial
from pathlib import Path

import numpy as np

from svs.audio import Samples
from svs.data.corpus import Corpus, Song, Split
from svs.data.stems import ACCOMPANIMENT, BACKING, KARAOKE, LEAD, VOCALS, parts_of
from svs.evaluation.estimates import Files, read_estimates
from svs.evaluation.metrics.base import StemAudio
from svs.evaluation.metrics.bss_eval import bss_eval
from svs.evaluation.metrics.chosen import ChosenMetric, measure
from svs.evaluation.metrics.names import BSS_METRICS, GNSDR, StemScores
from svs.evaluation.metrics.sdr import (
    best_scaled,
    is_silent,
    median_over_windows,
    non_silent_windows,
    window_sdr,
)
from svs.evaluation.metrics.spectra import ideal_ratio_mask
from svs.evaluation.metrics.whole_track import nsdr
from svs.settings import StrictModel


class TrackResult(StrictModel):
    scores: StemScores
    frames: dict[str, dict[str, list[float | None]]]  # {stem: {metric: one score per window}}
    skipped_windows: int  # windows left out because an estimate is silent, though its reference is not


class TrackBounds(StrictModel):
    floor: StemScores
    ceiling: StemScores


def stem_groups(stems: Sequence[str]) -> list[list[str]]:
    """The stems that are scored against each other. A stem in two groups takes its score from the last.

    As in SiSEC: the instruments with the vocals, then the vocals with the accompaniment. Likewise the
    lead is scored with the karaoke stem. No stem of a group holds another.
    """
    pairs = [pair for pair in ([VOCALS, ACCOMPANIMENT], [LEAD, KARAOKE]) if set(pair) <= set(stems)]
    if set(stems) <= {stem for pair in pairs for stem in pair}:
        return pairs
    sums = {rest for _, rest in pairs}
    if LEAD in stems and BACKING in stems:
        sums.add(VOCALS)
    return [[stem for stem in stems if stem not in sums], *pairs]


def score_track(
    corpus: Corpus,
    song: Song,
    stems: Sequence[str],
    files: Files,
    engine: str,
    metrics: Sequence[ChosenMetric],
) -> TrackResult:
    mixture = corpus.mixture(song)
    rate = song.sample_rate
    estimates = read_estimates(files, stems, song, mixture)
    reference_of = cache(partial(corpus.stem, song))
    frames: dict[str, np.ndarray] = {}
    for group in stem_groups(stems):
        targets = [reference_of(stem) for stem in group]
        outputs = [estimates[stem] for stem in group]
        rest = _rest(corpus, song, group)
        if rest is not None:
            targets, outputs = [*targets, rest], [*outputs, rest]  # its estimate affects no other score
        frames.update(zip(group, bss_eval(targets, outputs, rate, engine).swapaxes(0, 1), strict=False))

    gaps = [
        non_silent_windows(reference_of(stem), rate) & ~non_silent_windows(estimate, rate)
        for stem, estimate in estimates.items()
        if not is_silent(estimate)
    ]
    scored = TrackResult(scores={}, frames={}, skipped_windows=int(np.any(gaps, axis=0).sum()))
    for stem in stems:
        rows = dict(zip(BSS_METRICS, frames[stem], strict=True))
        audio = StemAudio(stem, reference_of(stem), estimates[stem], mixture, rate)
        whole = {GNSDR: nsdr(audio.reference, audio.estimate, mixture), **measure(metrics, audio, song.name)}
        scored.scores[stem] = {metric: median_over_windows(row) for metric, row in rows.items()} | whole
        scored.frames[stem] = {
            metric: [None if np.isnan(score) else round(score, 5) for score in row.tolist()]
            for metric, row in rows.items()
        }
    return scored


def score_bounds(
    corpus: Corpus, song: Song, stems: Sequence[str], metrics: Sequence[ChosenMetric]
) -> TrackBounds:
    """Every metric that needs none of BSS Eval v4's filters, over the windows that museval would score."""
    mixture = corpus.mixture(song)
    rate = song.sample_rate
    references = {stem: corpus.stem(song, stem) for stem in stems}
    windows = _scored_windows(corpus, song, references)
    bounds = TrackBounds(floor={}, ceiling={})

    def scores(stem: str, estimate: Samples, gain: float | None) -> dict[str, float | None]:
        audio = StemAudio(stem, references[stem], estimate, mixture, rate)
        sdr = median_over_windows(window_sdr(audio.reference, estimate, rate)[windows[stem]])
        return {"SDR": sdr, GNSDR: gain, **measure(metrics, audio, song.name)}

    for stem, reference in references.items():
        masked = ideal_ratio_mask(mixture, reference, rate)
        gain = nsdr(reference, masked, mixture)
        bounds.ceiling[stem] = scores(stem, masked, gain)
        # GNSDR is the gain over this very mixture.
        bounds.floor[stem] = scores(stem, best_scaled(mixture, reference), None if gain is None else 0.0)
    return bounds


def _scored_windows(corpus: Corpus, song: Song, references: Mapping[str, Samples]) -> dict[str, np.ndarray]:
    """For each stem, the windows in which it and every non-silent stem of its group are active."""
    windows = {}
    for group in stem_groups(list(references)):
        members = [*(references[stem] for stem in group), _rest(corpus, song, group)]
        active = [
            non_silent_windows(one, song.sample_rate)
            for one in members
            if one is not None and not is_silent(one)
        ]
        for stem in group:
            windows[stem] = np.all([non_silent_windows(references[stem], song.sample_rate), *active], axis=0)
    return windows


def _rest(corpus: Corpus, song: Song, group: Sequence[str]) -> Samples | None:
    """The sum of the song's stems that `group` leaves out, if any: they still count as interference."""
    covered = {part for stem in group for part in parts_of(stem, song.stems)}
    others = [corpus.part(song, stem) for stem in song.stems if stem not in covered]
    return np.sum(others, axis=0) if others else None


def write_frames(path: Path, scored: TrackResult) -> None:
    """An undefined score is a bare NaN, as in museval's own files."""
    targets = []
    for stem, rows in scored.frames.items():
        windows = (dict(zip(rows, scores, strict=True)) for scores in zip(*rows.values(), strict=True))
        frames = [
            {
                "time": float(second),
                "duration": 1.0,
                "metrics": {name: math.nan if score is None else score for name, score in window.items()},
            }
            for second, window in enumerate(windows)
        ]
        targets.append({"name": stem, "frames": frames})
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps({"targets": targets}, indent=2) + "\n", encoding="utf-8")


def split_notes(scored: Split, asked: Split | None) -> list[str]:
    if asked is None and scored != "test":
        return [f"The data has no test tracks, so its {scored} tracks are scored."]
    return []


def evaluation_notes(
    estimated: Sequence[str], results: Sequence[TrackResult], trained_on: int
) -> Iterator[str]:
    unscored = [stem for stem in estimated if stem not in results[0].scores]
    if unscored:
        yield f"Not scored, because the data has no such stem: {', '.join(unscored)}."
    if trained_on:
        yield f"The model was trained on {trained_on} of these {len(results)} tracks, which flatters it."
    skipped_windows = sum(scored.skipped_windows for scored in results)
    if skipped_windows:
        yield (
            f"BSS Eval leaves out {skipped_windows} one-second window(s) in which an estimate is silent "
            "though its reference is not, which flatters SDR, SIR, SAR and ISR. GNSDR and SI-SNR count them."
        )
