"""Where a model came from. It is stored in the model folder, so the folder is self-describing."""

from collections.abc import Iterable, Mapping
from itertools import product
from typing import Any, Literal

from pydantic import Field

from svs.plugins import PluginRecord
from svs.settings import StrictModel


class Trial(StrictModel):
    number: int
    state: Literal["complete", "pruned", "failed", "running", "paused"]  # a result has the first three
    params: dict[str, Any]  # by setting, such as "model.depth"; "preset" in a search across families
    valid_sdr: float | None = None
    real_time_factor: float | None = None  # seconds of compute per second of audio
    seconds: float | None = None
    reason: str | None = None  # why it was pruned or failed
    # A timed search adds these. The curve has `[share of the full training, validation SDR]` pairs.
    curve: list[list[float]] = Field(default=[], exclude_if=lambda curve: not curve)
    chance: float | None = Field(default=None, exclude_if=lambda chance: chance is None)  # of ending best


def has_values(params: Mapping[str, Any], wanted: Mapping[str, Any]) -> bool:
    return all(path in params and params[path] == value for path, value in wanted.items())


class Coverage(StrictModel):
    """A search's grid: every choice of one or two of its settings, whether it was tried or not."""

    axes: dict[str, list[Any]]  # the choices by setting, the rows' first
    impossible: list[dict[str, Any]] = []  # the cells whose models cannot be built
    varies_more: bool = False  # the space has settings that the grid does not show
    minutes_to_fill: float | None = None  # an estimate for the untried cells
    total_minutes: float | None = None  # the budget with which a timed search would try them,
    total_trials: int | None = None  # or a fixed one

    def cells(self) -> list[dict[str, Any]]:
        """Those that can be tried."""
        every = (dict(zip(self.axes, values, strict=True)) for values in product(*self.axes.values()))
        return [cell for cell in every if cell not in self.impossible]

    def untried(self, trials: Iterable[Trial]) -> list[dict[str, Any]]:
        """The cells in which no trial has a score, or has failed."""
        tried = [trial.params for trial in trials if trial.valid_sdr is not None or trial.state == "failed"]
        return [cell for cell in self.cells() if not any(has_values(params, cell) for params in tried)]


class SearchResult(StrictModel):
    study: str
    best_trial: int
    best_params: dict[str, Any]
    best_value: float
    trials: list[Trial]
    pareto_front: list[int] = []  # trial numbers, when time is an objective too
    synthetic: bool = False
    coverage: Coverage | None = Field(default=None, exclude_if=lambda coverage: coverage is None)
    # The studies that it learnt from. Only a search of an earlier release has any.
    seeded_by: list[str] = Field(default=[], exclude_if=lambda studies: not studies)


class Curves(StrictModel):
    """`[step, value]` pairs."""

    loss: list[list[float]] = []
    valid_sdr: list[list[float]] = []


class FineTuning(StrictModel):
    """The model that a training started from, and what came of it."""

    start_digest: str
    start_sdr: float
    best_step: int  # 0 if no weights validated better than the starting ones
    diverged: str | None = None


class PublishedScore(StrictModel):
    """What others measured. It is quoted, and was never checked."""

    stem: str
    sdr: float
    conditions: str  # the songs that it was measured on


class Provenance(StrictModel):
    origin: str | None = None  # for a model that was not trained here: what it was imported from
    data_version: str | None = None
    synthetic: bool = False
    licence: str | None = None  # of the data
    trained_on: list[str] = []  # the songs' digests, with those of any model it started from
    # By digest, the fingerprints of their mixtures, which recognise them however the stems are divided.
    trained_on_mixes: dict[str, str] = Field(default={}, exclude_if=lambda mixes: not mixes)
    # It began from a model whose training songs are unknown.
    trained_on_incomplete: bool = Field(default=False, exclude_if=lambda incomplete: not incomplete)
    settings: dict[str, Any] = {}
    search: SearchResult | None = None
    code_version: str | None = None
    run_id: str | None = None  # the MLflow run of its training
    steps: int | None = None
    # The first so many were taken by the search's winning trial.
    trial_steps: int = Field(default=0, exclude_if=lambda steps: not steps)
    valid_sdr: float | None = None
    curves: Curves = Curves()
    fine_tuning: FineTuning | None = None
    # Of the model whose stems it was trained on.
    teacher_digest: str | None = Field(default=None, exclude_if=lambda digest: digest is None)
    published: PublishedScore | None = Field(default=None, exclude_if=lambda score: score is None)
    # The losses and augmentations of its training that were not svs's own.
    plugins: list[PluginRecord] = Field(default=[], exclude_if=lambda plugins: not plugins)
    # In an ensemble or a chain: its members' data, and the digests of the songs that fitted its weights.
    member_data_versions: list[str] = Field(default=[], exclude_if=lambda versions: not versions)
    fitted_on: list[str] = Field(default=[], exclude_if=lambda digests: not digests)

    @property
    def data_versions(self) -> list[str]:
        """All whose songs trained or chose it."""
        return list(dict.fromkeys(filter(None, [self.data_version, *self.member_data_versions])))

    @property
    def knows_training_songs(self) -> bool:
        return bool(self.trained_on) and not self.trained_on_incomplete


def combine_licences(*licences: str | None) -> str | None:
    """Each may itself be a list of terms, and a term that several have is given once."""
    terms = [term for licence in licences if licence for term in licence.split("; ")]
    return "; ".join(dict.fromkeys(terms)) or None
