"""What the methods of `svs.Project` return. A result's fields are the keys of its command's `--json`.

Results are rebuilt in the user's process, so nothing here may import NumPy, torch or MLflow.
"""

from pathlib import Path
from typing import Any

from svs.data.versions.summary import VersionSummary
from svs.evaluation.results import Evaluation
from svs.models.provenance import SearchResult
from svs.plugins import PluginRecord
from svs.registry.gate.decision import Decision, Summary
from svs.registry.gate.result import Verdict
from svs.settings import StrictModel

__all__ = [
    "Chained",
    "Decision",
    "Ensembled",
    "Evaluated",
    "Outcome",
    "Prepared",
    "Registered",
    "SearchResult",
    "Started",
    "Trained",
]


class Prepared(VersionSummary):
    """A data version, with the rate and channels of most of its audio."""


class Trained(StrictModel):
    model: Path
    key: str  # of its checkpoint
    steps: int
    world_size: int
    valid_sdr: float | None
    parameters: int
    seconds: float
    real_time_factor: float | None
    synthetic: bool
    reused: bool  # an earlier run had already finished this training
    best_step: int  # of the weights that were kept; 0 is the model that a fine-tuning started from
    start_sdr: float | None  # that model's validation SDR
    diverged: str | None  # what ended a fine-tuning early


class Evaluated(Evaluation):
    plugins: list[PluginRecord] = []  # unlike `scores.json`, `--json` has the key when it is empty
    report: Path


class _CombinedModel(StrictModel):
    model: Path
    stems: list[str]
    licence: str | None
    synthetic: bool


class EnsembleMember(StrictModel):
    model: str  # as it was named
    weights: dict[str, float]  # by stem


class EnsembleFit(StrictModel):
    """The validation songs that chose an ensemble's weights, and the mean SDR of `stem` on them."""

    data_version: str
    tracks: int
    synthetic: bool
    stem: str
    sdr: float | None
    member_sdr: list[float | None]  # None for a member that does not give the stem


class Ensembled(_CombinedModel):
    members: list[EnsembleMember]
    fit: EnsembleFit | None = None


class Chained(_CombinedModel):
    stem: str  # of the first model: the second's input
    taken: list[str]  # the stems that come from the second


class Registered(StrictModel):
    name: str
    version: int


class Started(StrictModel):
    """A run that was left running."""

    run_id: str
    url: str | None  # its page in Kubeflow


class OfferedEnsemble(StrictModel):
    """What a run with `ensemble.offer` made of the champion and its own model."""

    summary: str
    version: int | None = None  # None if none was offered
    outcome: str | None = None  # as in a `Decision`
    scores: dict[str, dict[str, float | None]] = {}

    @property
    def promoted(self) -> bool:
        return self.outcome in ("promoted", "unchanged")


class Outcome(StrictModel):
    """A run that went through every step."""

    run_id: str
    data_version: str
    synthetic: bool
    best_params: dict[str, Any]
    name: str
    model_version: int
    split: str
    scores: dict[str, dict[str, float | None]]
    promoted: bool
    reason: str
    summary: Summary  # the parts of `reason`
    gate_notes: list[str] = []  # they are part of `reason` too
    champion: int | None
    fine_tuning: Verdict | None
    ensemble: OfferedEnsemble | None = None
    report: str
    warnings: list[str]
    seconds: float
