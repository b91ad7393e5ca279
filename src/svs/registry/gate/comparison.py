"""The gate: a challenger and the champion, from their stored artifacts, on the same validation tracks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from svs.data.corpus import Corpus
from svs.data.stems import primary_stem
from svs.evaluation.metrics.chosen import ChosenMetric
from svs.registry.artifacts import BrokenArtifactError
from svs.registry.gate.paired_scores import Contender, SongScorer, UnusableModelError
from svs.registry.gate.result import Check, GateResult
from svs.registry.gate.rules import apply_rules
from svs.registry.gate.significance import challenge_number
from svs.registry.gate.smoke_test import load_and_smoke_test
from svs.separation.separator import Separator
from svs.settings.schema import GateSettings, SeparateSettings, fingerprint
from svs.workspace import Workspace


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
    metrics: Sequence[ChosenMetric] = ()  # those of `settings.metric_margins`

    def against(self, champion: int | None, challenges: Mapping[str, bool]) -> GateResult:
        """`challenges` are the champion's earlier ones, as `DecisionLog.challenges` gives them."""
        artifact_check = Check(name="artifact", passed=True, detail="Its stored model loads and separates.")
        try:
            figures = self._compare(self._open(self.challenger), champion, challenges)
        except UnusableModelError as unusable:
            if unusable.label == _label(self.challenger):
                return self._failed(Check(name="artifact", passed=False, detail=str(unusable)))
            # The challenger does not win by default: a brief storage outage must not replace a good champion.
            figures = self._failed(Check(name="champion", passed=False, detail=str(unusable)))
        return figures.model_copy(update={"checks": [artifact_check, *figures.checks]})

    @cached_property
    def _scorer(self) -> SongScorer | None:
        return SongScorer(self.workspace, self.corpus, self.metrics) if self.corpus else None

    def _compare(
        self, challenger: Contender, champion: int | None, challenges: Mapping[str, bool]
    ) -> GateResult:
        if self._scorer is None:
            return self._failed(Check(name="tracks", passed=False, detail="It was scored on no data."))
        corpus = self._scorer.corpus
        baseline = self._open(champion) if champion else None
        stems = (baseline or challenger).separator.stems
        missing = [stem for stem in stems if stem not in challenger.separator.stems]
        if missing:
            detail = f"It lacks stems that version {champion} gives: {', '.join(missing)}."
            return self._failed(Check(name="stems", passed=False, detail=detail))

        scores = self._scorer.pair(challenger, baseline)
        # A rerun has the same scores, so it keeps its number: it neither spends more nor gets another try.
        key = fingerprint(
            self.challenger,
            sorted((song.digest, song.group_name) for song in scores.songs),
            self.separate.model_dump(include={"overlap", "shifts", "add_up"}),
        )
        figures = apply_rules(
            self.settings,
            scores.tracks,
            primary_stem(stems),
            champion,
            scores.real_time_factor,
            corpus.manifest.synthetic,
            challenge=challenge_number(challenges, key),
            device=challenger.separator.device.type,
            metrics=self.metrics,
        )
        more = {"data_version": corpus.version, "left_out": scores.left_out, "challenge_key": key}
        notes = [*figures.notes, *scores.notes]
        added = [stem for stem in challenger.separator.stems if stem not in stems]
        if added:
            notes.append(f"Not compared, as version {champion} does not give them: {', '.join(added)}.")
        return figures.model_copy(update=more | {"notes": notes})

    def _open(self, version: int) -> Contender:
        try:
            model = load_and_smoke_test(self.workspace, self.name, version)
        except BrokenArtifactError as error:
            raise UnusableModelError(_label(version), str(error)) from error
        return Contender(_label(version), Separator(model, self.separate, self.device, self.workspace))

    def _failed(self, check: Check) -> GateResult:
        version = self.corpus.version if self.corpus else None
        return GateResult(checks=[check], thresholds=self.settings, data_version=version)


def _label(version: int) -> str:
    return f"Version {version}"
