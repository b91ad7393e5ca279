"""Scoring two models on the gate's songs. It needs no registry, so either may be a plain model folder.

Example:
    songs = SongScorer(workspace, corpus).pair(tuned, start)
    gains = [ours - theirs for ours, theirs in group_means(songs.tracks, "vocals")]
    tuned_is_better = paired_test(gains, 0.05).p_value <= 0.05
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

from svs import progress
from svs.data.corpus import Corpus, Song
from svs.data.stems import primary_stem
from svs.evaluation.metrics.chosen import ChosenMetric, measure
from svs.evaluation.training_songs import selecting_songs, trained_songs
from svs.evaluation.validation import SongScores, real_time_factor, scaled_mixture_sdr, score_song
from svs.registry.gate.result import TrackPair
from svs.separation.separator import NonFiniteOutputError, Separator
from svs.workspace import Workspace


@dataclass(frozen=True)
class Contender:
    label: str  # such as "Version 3"; it begins a sentence, and differs from the other model's
    separator: Separator


class UnusableModelError(Exception):
    def __init__(self, label: str, cause: str) -> None:
        super().__init__(cause)
        self.label = label


@dataclass(frozen=True)
class PairedScores:
    songs: list[Song]
    tracks: list[TrackPair]  # one for each of `songs`
    left_out: list[str]  # the songs that either model was trained on
    real_time_factor: float | None  # the challenger's
    notes: list[str]


@dataclass
class SongScorer:
    """Scores are kept by label, so that a challenger is not scored again when its opponent changes."""

    workspace: Workspace
    corpus: Corpus
    metrics: Sequence[ChosenMetric] = ()  # to compute beside the SDR
    _scores: dict[tuple[str, str], SongScores] = field(default_factory=dict)

    def pair(self, challenger: Contender, baseline: Contender | None) -> PairedScores:
        """Score both on the songs that neither trained on. No `baseline` means the best-scaled mixture."""
        corpus = self.corpus
        candidates = self.corpus.gate_songs()
        models = {one.label: one.separator.model.provenance for one in (challenger, baseline) if one}
        trained = {
            song.digest
            for provenance in models.values()
            for song in trained_songs(corpus, candidates, provenance, self.workspace)
        }
        # The same audio under two names counts once.
        songs = list({song.digest: song for song in candidates if song.digest not in trained}.values())
        selecting = {
            label: {song.digest for song in selecting_songs(self.workspace, songs, provenance)}
            for label, provenance in models.items()
        }
        with progress.part(0, 0.5 if baseline else 1):
            ours = self._score(challenger, songs)
        with progress.part(0.5 if baseline else 1, 1):
            theirs = self._score(baseline, songs) if baseline else [None] * len(songs)
        stems = (baseline or challenger).separator.stems
        lead = primary_stem(stems)
        tracks = [
            TrackPair(
                name=song.name,
                group=song.group_name,
                challenger=score.sdr,
                baseline=other.sdr if other else scaled_mixture_sdr(corpus, song, stems),
                chose_challenger=song.digest in selecting[challenger.label],
                chose_baseline=baseline is not None and song.digest in selecting[baseline.label],
                fitted_challenger=song.digest in models[challenger.label].fitted_on,
                challenger_leak_db=score.leak_db.get(lead),
                baseline_leak_db=other.leak_db.get(lead) if other else None,
                challenger_metrics=score.measured,
                baseline_metrics=other.measured if other else {},
            )
            for song, score, other in zip(songs, ours, theirs, strict=True)
        ]
        left_out = [song.name for song in candidates if song.digest in trained]
        notes = _left_out_notes(left_out) + [
            f"{label} {'began from a model that ' if provenance.trained_on else ''}does not record its "
            "training songs, so it may have heard these songs."
            for label, provenance in models.items()
            if not provenance.knows_training_songs
        ]
        return PairedScores(songs, tracks, left_out, real_time_factor(ours) if ours else None, notes)

    def _score(self, model: Contender, songs: list[Song]) -> list[SongScores]:
        for song in progress.counted(songs, len(songs), f"{model.label.lower()}, track"):
            try:
                if (model.label, song.digest) not in self._scores:
                    more = partial(measure, self.metrics, song=song.name) if self.metrics else None
                    scores = score_song(model.separator, self.corpus, song, more)
                    self._scores[model.label, song.digest] = scores
            except NonFiniteOutputError as error:
                cause = f"{model.label} gives samples that are not numbers for {song.name!r}."
                raise UnusableModelError(model.label, cause) from error
        return [self._scores[model.label, song.digest] for song in songs]


def _left_out_notes(names: Sequence[str]) -> list[str]:
    count = "1 validation song was" if len(names) == 1 else f"{len(names)} validation songs were"
    return [f"{count} left out, having been trained on."] if names else []
