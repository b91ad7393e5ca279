"""Every SDR that is known of a registered version, each with where it came from."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, Literal

from svs.data.stems import primary_stem
from svs.evaluation import StemScores
from svs.evaluation.measured_scores import Measurement, measurements
from svs.registry.gate.decision_rows import read_decisions
from svs.registry.listing import Version, list_versions
from svs.settings import StrictModel
from svs.workspace import Workspace


class KnownScore(StrictModel):
    source: Literal["published", "training", "register", "evaluate", "compare", "gate"]
    stem: str
    sdr: float
    conditions: str | None = None  # of a published score, which has none of the fields below
    data_version: str | None = None
    split: str | None = None
    tracks: int | None = None
    synthetic: bool = False


class ListedVersion(Version):
    known_scores: list[KnownScore]


def list_with_scores(workspace: Workspace, name: str) -> list[ListedVersion]:
    """Every version, the newest first."""
    versions = list_versions(workspace, name)
    measured = measurements(workspace, {each.lineage.digest for each in versions if each.lineage.digest})
    judged = _gate_scores(workspace, name)
    listed = []
    for version in versions:
        scores = [
            *_from_lineage(version),
            *_from_evaluations(version, measured.get(version.lineage.digest or "", [])),
            *judged[version.version].values(),
        ]
        listed.append(ListedVersion(**dict(version), known_scores=scores))
    return listed


def _from_lineage(version: Version) -> Iterator[KnownScore]:
    lineage = version.lineage
    if lineage.published:
        yield KnownScore(source="published", **lineage.published.model_dump())
    if lineage.valid_sdr is not None and lineage.stems:
        yield KnownScore(
            source="training",
            stem=primary_stem(lineage.stems),
            sdr=lineage.valid_sdr,
            data_version=lineage.data_version,
            split="valid",
            synthetic=lineage.synthetic,
        )


def _from_evaluations(version: Version, measured: Sequence[Measurement]) -> list[KnownScore]:
    """The evaluation that it was registered with counts only if it is not one of those measured here."""
    songs = {"data_version", "split", "tracks", "synthetic"}
    found = []
    for each in measured:
        found += _lead_score(each.scores, source=each.command, **each.model_dump(include=songs))
    if version.scores is None:
        return found
    registered = _lead_score(
        version.scores.stems, source="register", **version.scores.model_dump(include=songs)
    )
    known = [score.model_copy(update={"source": "register"}) for score in found]
    return [score for score in registered if score not in known] + found


def _lead_score(scores: StemScores, **fields: Any) -> list[KnownScore]:
    """Empty if no song had the lead stem."""
    stem = primary_stem(list(scores))
    sdr = scores[stem].get("SDR")
    return [] if sdr is None else [KnownScore(stem=stem, sdr=sdr, **fields)]


def _gate_scores(workspace: Workspace, name: str) -> dict[int, dict[str | None, KnownScore]]:
    """By version and then by data version, the latest score as challenger or as champion."""
    found: dict[int, dict[str | None, KnownScore]] = defaultdict(dict)
    for decision in read_decisions(workspace, name, figures=True):
        figures = decision.figures
        if figures is None or figures.lead_stem not in figures.stems:
            continue
        result = figures.stems[figures.lead_stem]
        ours, theirs = figures.validation_sdr(figures.lead_stem)
        for version, sdr in ((decision.version, ours), (decision.previous, theirs)):
            if version is not None:
                found[version][figures.data_version] = KnownScore(
                    source="gate",
                    stem=figures.lead_stem,
                    sdr=sdr,
                    data_version=figures.data_version,
                    split="valid",
                    tracks=result.tracks,
                    synthetic=figures.synthetic,
                )
    return found
