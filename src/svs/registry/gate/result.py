"""The gate's result: the measurements behind a decision."""

from typing import Literal

from svs.settings import StrictModel
from svs.settings.schema import GateSettings


class Check(StrictModel):
    name: Literal["artifact", "champion", "stems", "tracks", "gain", "margin", "time", "rolled back"]
    passed: bool
    detail: str  # a sentence


class TrackPair(StrictModel):
    """SDR in dB by stem, None where the stem is silent."""

    name: str
    challenger: dict[str, float | None]
    baseline: dict[str, float | None]  # the champion's, or else the best-scaled mixture's


class StemResult(StrictModel):
    """Means in dB, over the tracks where the stem is not silent."""

    tracks: int
    challenger: float
    baseline: float
    gain: float


class GateResult(StrictModel):
    """What could not be measured keeps its default."""

    checks: list[Check]
    thresholds: GateSettings
    data_version: str | None = None
    synthetic: bool = False
    tracks: list[TrackPair] = []
    left_out: list[str] = []  # validation tracks that either model trained on
    stems: dict[str, StemResult] = {}
    lead_stem: str | None = None
    gain_db: float | None = None  # the lead stem's
    test: Literal["sign-flip", "t"] | None = None
    p_value: float | None = None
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
    def explanation(self) -> str:
        """The checks that failed, or else the gain; then the notes."""
        failed = [check.detail for check in self.checks if not check.passed]
        return " ".join([*(failed or [c.detail for c in self.checks if c.name == "gain"]), *self.notes])
