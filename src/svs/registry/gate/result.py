"""The gate's result: the measurements behind a decision."""

import math
from collections.abc import Mapping, Sequence
from statistics import median
from typing import Literal

from pydantic import Field

from svs.evaluation import StemScores
from svs.settings import StrictModel
from svs.settings.schema import GateSettings

NO_DIFFERENCE_DB = 0.005  # less is shown as 0.00


class Check(StrictModel):
    name: Literal[
        "artifact", "champion", "stems", "tracks", "gain", "margin", "metric", "time", "rolled back"
    ]
    passed: bool
    detail: str  # a sentence


class TrackPair(StrictModel):
    """SDR in dB by stem, None where the stem or the rest of the song is silent."""

    name: str
    challenger: dict[str, float | None]
    baseline: dict[str, float | None]  # the champion's, or else the best-scaled mixture's
    group: str | None = None  # None is a group of its own
    chose_challenger: bool = False  # that model's search and best checkpoint were chosen on this track
    chose_baseline: bool = False
    # The challenger's ensemble weights were fitted on it. It is not stored, so older code reads the record.
    fitted_challenger: bool = Field(default=False, exclude=True)
    challenger_leak_db: float | None = None  # where the lead stem is silent; see `Leak`
    baseline_leak_db: float | None = None
    # The scores that `gate.metric_margins` asks for.
    challenger_metrics: StemScores = Field(default={}, exclude_if=lambda scores: not scores)
    baseline_metrics: StemScores = Field(default={}, exclude_if=lambda scores: not scores)

    def in_metric(self, key: str) -> "TrackPair":
        """The pair with that metric's scores in place of the SDR."""
        ours = {stem: scores.get(key) for stem, scores in self.challenger_metrics.items()}
        theirs = {stem: scores.get(key) for stem, scores in self.baseline_metrics.items()}
        return self.model_copy(update={"challenger": ours, "baseline": theirs})

    def gain(self, stem: str) -> float | None:
        ours = self.challenger.get(stem)
        theirs = self.baseline.get(stem)
        return None if ours is None or theirs is None else ours - theirs


def worst_first(tracks: Sequence[TrackPair], stem: str) -> list[TrackPair]:
    """In order of the gain in `stem`. Those that have none come last."""
    return sorted(tracks, key=lambda track: math.inf if (gain := track.gain(stem)) is None else gain)


class StemResult(StrictModel):
    """Means in dB over the groups that have a score, without those of the highest and the lowest gain.

    Which groups those are depends on both models. So a model's own score is `GateResult.validation_sdr`.
    """

    tracks: int
    challenger: float
    baseline: float
    gain: float


def past_margin(stems: Mapping[str, StemResult], gate: GateSettings) -> list[str]:
    """The stems that are worse by more than `gate.stem_margin_db`."""
    return [stem for stem, result in stems.items() if result.gain < -gate.stem_margin_db]


class Leak(StrictModel):
    """The median level of the estimated lead stem in songs that lack it, in dB relative to the mixture."""

    tracks: int
    challenger: float
    baseline: float | None  # None while there is no champion


class GateResult(StrictModel):
    """What could not be measured keeps its default."""

    checks: list[Check]
    thresholds: GateSettings
    data_version: str | None = None
    synthetic: bool = False
    tracks: list[TrackPair] = []
    left_out: list[str] = []  # validation tracks that either model trained on
    stems: dict[str, StemResult] = {}
    # Those of `gate.metric_margins`, each in its own unit, by metric and then by stem.
    metrics: dict[str, dict[str, StemResult]] = Field(default={}, exclude_if=lambda metrics: not metrics)
    lead_stem: str | None = None
    gain_db: float | None = None  # the lead stem's
    gain_low_db: float | None = None  # its interval, at a confidence of 1 - 2 * level
    gain_high_db: float | None = None
    groups: int | None = None  # those with a score for the lead stem, which the test counts
    test: Literal["trimmed-t", "t", "sign-flip"] | None = None  # only earlier releases used the last
    p_value: float | None = None
    level: float | None = None  # this decision's part of `thresholds.level`
    challenge: int | None = None  # one more than the champion's earlier challenges that spent budget
    challenge_key: str | None = None  # the same for a rerun of this challenge
    leak: Leak | None = None
    real_time_factor: float | None = None
    notes: list[str] = []

    @property
    def passed(self) -> bool:
        return all(check.passed for check in self.checks)

    @property
    def can_serve(self) -> bool:
        """Whether the stored artifact works: the one thing that force cannot overrule."""
        return all(check.passed for check in self.checks if check.name == "artifact")

    @property
    def tracks_worst_first(self) -> list[TrackPair]:
        return worst_first(self.tracks, self.lead_stem) if self.lead_stem else self.tracks

    @property
    def worst_track(self) -> TrackPair | None:
        """The one with the lowest gain in the lead stem."""
        return self.tracks_worst_first[0] if self.lead_stem in self.stems else None

    def validation_sdr(self, stem: str) -> tuple[float, float]:
        """The challenger's and the baseline's median over the tracks, as a training reports it."""
        pairs = [(track.challenger.get(stem), track.baseline.get(stem)) for track in self.tracks]
        scored = [(ours, theirs) for ours, theirs in pairs if ours is not None and theirs is not None]
        return median(ours for ours, _ in scored), median(theirs for _, theirs in scored)

    @property
    def statistics(self) -> str | None:
        """The test behind the gain, for a reader who wants to check it."""
        if self.level is None or self.gain_low_db is None:
            return None
        confidence = 100 - float(f"{200 * self.level:.2g}")
        budget = self.thresholds.level
        allowed = f"gate.level is {budget:g}"
        if self.challenge:
            share = f"{self.level:.2g} of gate.level's {budget:g}"
            allowed = f"challenge {self.challenge} of this champion gets {share}"
        return (
            f"The gain's {confidence:.10g}% confidence interval is {self.gain_low_db:+.2f} to "
            f"{self.gain_high_db:+.2f} dB, over {self.groups} groups of songs "
            f"(p = {self.p_value:.2g}, and {allowed})."
        )

    @property
    def explanation(self) -> str:
        """The checks that failed and then the gain, whether it passed or not; then the notes."""
        is_worse = (self.gain_db or 0) < 0  # then a stem that is past its margin is no news
        shown = [check for check in self.checks if not (is_worse and check.name == "margin")]
        failed = [check.detail for check in shown if not check.passed]
        gain = [check.detail for check in self.checks if check.name == "gain" and check.passed]
        return " ".join([*failed, *gain, *self.notes])


class Verdict(StrictModel):
    """A fine-tuned model against the one that it started from."""

    better: bool
    summary: str
    stem: str
    songs: int  # those on which both models have a score; none are scored if the weights did not change
    gain_db: float | None
    p_value: float | None
    start_digest: str
    start_sdr: float
    best_step: int
    diverged: str | None
