"""The gate: a challenger and the champion, from their stored artifacts, on the same validation tracks."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from svs import progress
from svs.data.corpus import Corpus, Song
from svs.data.stems import primary_stem
from svs.evaluation.metrics.sdr import best_scaled, track_sdr
from svs.evaluation.validation import SongScores, real_time_factor, score_song
from svs.registry.artifacts import BrokenArtifactError
from svs.registry.gate.result import Check, GateResult, TrackPair
from svs.registry.gate.rules import apply_rules
from svs.registry.gate.smoke_test import load_and_smoke_test
from svs.separation.separator import NonFiniteOutputError, Separator
from svs.settings.schema import GateSettings, SeparateSettings
from svs.workspace import Workspace


class _UnusableVersionError(Exception):
    def __init__(self, version: int, cause: str) -> None:
        self.version, self.cause = version, cause


@dataclass
class Gate:
    """One challenger's evaluation. Scores are cached, since the champion may change while it runs."""

    workspace: Workspace
    settings: GateSettings
    separate: SeparateSettings
    device: str
    name: str
    challenger: int
    corpus: Corpus | None
    _scores: dict[tuple[int, str], SongScores] = field(default_factory=dict)

    def against(self, champion: int | None) -> GateResult:
        artifact_check = Check(name="artifact", passed=True, detail="Its stored model loads and separates.")
        try:
            figures = self._compare(self._open(self.challenger), champion)
        except _UnusableVersionError as unusable:
            if unusable.version == self.challenger:
                return self._failed(Check(name="artifact", passed=False, detail=unusable.cause))
            # The challenger does not win by default: a brief storage outage must not replace a good champion.
            remedy = (
                "A broken champion cannot be compared with: to replace it, run `svs models rollback` "
                f"or `svs models promote {self.challenger} --force --reason TEXT`."
            )
            figures = self._failed(Check(name="champion", passed=False, detail=f"{unusable.cause} {remedy}"))
        return figures.model_copy(update={"checks": [artifact_check, *figures.checks]})

    def _compare(self, challenger_separator: Separator, champion: int | None) -> GateResult:
        if self.corpus is None:
            return self._failed(Check(name="tracks", passed=False, detail="It was scored on no data."))
        corpus, champion_separator = self.corpus, self._open(champion) if champion else None
        stems = (champion_separator or challenger_separator).stems
        if missing := [stem for stem in stems if stem not in challenger_separator.stems]:
            detail = f"It lacks stems that version {champion} gives: {', '.join(missing)}."
            return self._failed(Check(name="stems", passed=False, detail=detail))

        trained_digests = {
            digest
            for one in (challenger_separator, champion_separator)
            if one
            for digest in one.model.provenance.trained_on
        }
        # The same audio under two names counts once.
        songs = list({s.digest: s for s in corpus.songs("valid") if s.digest not in trained_digests}.values())
        with progress.part(0, 0.5 if champion_separator else 1):
            scores = self._score(self.challenger, challenger_separator, corpus, songs)
        if champion and champion_separator:
            with progress.part(0.5, 1):
                baselines = [score.sdr for score in self._score(champion, champion_separator, corpus, songs)]
        else:
            baselines = [_scaled_mixture(corpus, song, stems) for song in songs]
        tracks = [
            TrackPair(name=score.song.name, challenger=score.sdr, baseline=baseline)
            for score, baseline in zip(scores, baselines, strict=True)
        ]
        speed = real_time_factor(scores) if scores else None
        figures = apply_rules(
            self.settings, tracks, primary_stem(stems), champion, speed, corpus.manifest.synthetic
        )
        left_out = [song.name for song in corpus.songs("valid") if song.digest in trained_digests]
        notes = [
            *figures.notes,
            *_caveats(left_out, {self.challenger: challenger_separator, champion: champion_separator}),
        ]
        return figures.model_copy(
            update={"data_version": corpus.version, "left_out": left_out, "notes": notes}
        )

    def _open(self, version: int) -> Separator:
        try:
            model = load_and_smoke_test(self.workspace, self.name, version)
        except BrokenArtifactError as error:
            raise _UnusableVersionError(version, str(error)) from error
        return Separator(model, self.separate, self.device, self.workspace)

    def _score(self, version: int, model: Separator, corpus: Corpus, songs: list[Song]) -> list[SongScores]:
        for song in progress.counted(songs, len(songs), f"version {version}, track"):
            try:
                if (version, song.digest) not in self._scores:
                    self._scores[version, song.digest] = score_song(model, corpus, song)
            except NonFiniteOutputError as error:
                cause = f"Version {version} gives samples that are not numbers for {song.name!r}."
                raise _UnusableVersionError(version, cause) from error
        return [self._scores[version, song.digest] for song in songs]

    def _failed(self, check: Check) -> GateResult:
        version = self.corpus.version if self.corpus else None
        return GateResult(checks=[check], thresholds=self.settings, data_version=version)


def _scaled_mixture(corpus: Corpus, song: Song, stems: Sequence[str]) -> dict[str, float | None]:
    mixture = corpus.mixture(song)
    references = ((stem, corpus.stem(song, stem)) for stem in stems)
    return {stem: track_sdr(ref, best_scaled(mixture, ref), song.sample_rate) for stem, ref in references}


def _caveats(left_out: list[str], models: dict[int | None, Separator | None]) -> list[str]:
    notes = [
        f"Version {version} does not record its training songs, so it may have heard these tracks."
        for version, separator in models.items()
        if separator and not separator.model.provenance.trained_on
    ]
    if left_out:
        count = "1 validation track was" if len(left_out) == 1 else f"{len(left_out)} validation tracks were"
        notes.insert(0, f"{count} left out, having been trained on.")
    return notes
