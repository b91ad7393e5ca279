"""A stored Optuna study, and its results."""

import math
import time
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, Self

import optuna
from optuna import Trial as LiveTrial
from optuna.trial import FrozenTrial, TrialState

from svs.errors import UserError
from svs.models.provenance import SearchResult, Trial
from svs.search.attributes import StudyAttributes, TrialAttributes
from svs.search.coverage import coverage_of
from svs.search.space import Point, SearchSpace, possible_entries
from svs.settings.layers import with_overrides
from svs.settings.schema import StudySettings, fingerprint
from svs.storage import sqlite_files
from svs.storage.locks import confirm_leases, lock, lock_for_reading
from svs.storage.reconnect import engine_options, retry_on_disconnect
from svs.tracking.code_identity import code_identity
from svs.training.checkpoint import checkpoint_file
from svs.training.hardware import usable_gpus
from svs.training.job import TRAINING, UNUSED_IN_TRAINING
from svs.workspace import Workspace

MAX_ATTEMPTS = 3  # at a trial whose worker keeps dying, as one does when the system runs out of memory
STATES: dict[TrialState, Any] = {
    TrialState.COMPLETE: "complete",
    TrialState.PRUNED: "pruned",
    TrialState.FAIL: "failed",
}


def trial_settings(settings: StudySettings) -> StudySettings:
    """`settings` with a fixed search's trial budget in place of the full training's."""
    if settings.search.total_minutes:
        return settings
    budget = settings.search.model_dump(include={"steps", "minutes", "validations"}) | {"patience": None}
    return with_overrides(settings, {f"train.{name}": value for name, value in budget.items()})


def worker_count(settings: StudySettings) -> int:
    """By default, a trial runs on each GPU."""
    return settings.search.workers or max(usable_gpus(settings.device), 1)


def study_key(settings: StudySettings, data_version: str) -> str:
    """The same for two searches exactly when they have the same data and settings.

    In a fine-tuning's search, `train.init` is a model folder that is named after the model's digest.
    """
    included: dict[str, Any] = {
        "seed": True,
        "stems": True,
        "data": {"sample_rate", "channels"},
        "model": True,
        "separate": {"overlap"},
        "search": {"valid_tracks", "objectives", "space", "presets"},
    }
    recipe = trial_settings(settings).train.recipe() | {"init": None}
    if settings.train.init:
        recipe["init"] = Path(settings.train.init).name
        included["fine_tune"] = True
    if settings.cache_salt:
        included["cache_salt"] = True
    if settings.search.total_minutes:
        recipe["timed"] = True
    return fingerprint(data_version, settings.model_dump(include=included), recipe)


def study_code(settings: StudySettings) -> str:
    """The identity of the code that proposes, trains and scores the trials."""
    entries = possible_entries(settings, searching=True)
    return code_identity("svs.search.worker", TRAINING, *entries, without=UNUSED_IN_TRAINING)


def study_name(settings: StudySettings, data_version: str) -> str:
    name = settings.search.study
    if name:
        return f"{name}-{settings.cache_salt}" if settings.cache_salt else name
    return f"search-{study_key(settings, data_version)}-{study_code(settings)[:8]}"


@retry_on_disconnect
def stored_studies(workspace: Workspace) -> dict[str, StudyAttributes]:
    """Each study's attributes, by its name, the oldest first."""
    if sqlite_files.is_absent(workspace.study_url):
        return {}
    with lock_for_reading(workspace, "the study database"):
        studies = storage(workspace.study_url).get_all_studies()
    return {study.study_name: StudyAttributes.model_validate(study.user_attrs) for study in studies}


def stored_study_names(workspace: Workspace, settings: StudySettings, data_version: str) -> list[str]:
    """The unnamed studies of these data and settings, under any code."""
    prefix = f"search-{study_key(settings, data_version)}"
    return [name for name in stored_studies(workspace) if name.startswith(prefix)]


@cache
def storage(url: str) -> optuna.storages.RDBStorage:
    optuna.logging.set_verbosity(optuna.logging.ERROR)  # svs reports the trials itself
    with sqlite_files.opening(url):
        return optuna.storages.RDBStorage(url, engine_kwargs=engine_options(url))


def is_orphaned(trial: FrozenTrial) -> bool:
    """Whether it was failed with no reason and with attempts left. It is run again, so it does not count."""
    if trial.state != TrialState.FAIL:
        return False
    attributes = TrialAttributes.of(trial)
    return attributes.reason is None and attributes.attempt < MAX_ATTEMPTS


@dataclass(frozen=True)
class Study:
    workspace: Workspace
    settings: StudySettings
    space: SearchSpace
    optuna: optuna.Study
    key: str

    @classmethod
    @retry_on_disconnect
    def open(
        cls, workspace: Workspace, settings: StudySettings, data_version: str, name: str | None = None
    ) -> Self:
        """The settings' study, or the one called `name`, made if new. Many processes may open it at once."""
        search = settings.search
        key = study_key(settings, data_version)
        space = SearchSpace.of(settings)
        with lock(workspace, "the study database"):  # the first to open it creates the tables
            study = optuna.create_study(
                storage=storage(workspace.study_url),
                study_name=name or study_name(settings, data_version),
                directions=["maximize"] if search.objectives == "sdr" else ["maximize", "minimize"],
                pruner=optuna.pruners.MedianPruner(
                    search.startup_trials, math.ceil(search.prune_from * search.validations)
                ),
                load_if_exists=True,
            )
            if StudyAttributes.of(study).key is None:
                code = study_code(settings)
                StudyAttributes(data_version=data_version, code=code, sdr_over_songs="mean", key=key).write(
                    study
                )
        stored = StudyAttributes.of(study)
        if stored.key != key:
            if stored.is_timed and not search.total_minutes:
                raise UserError(f"The study {study.study_name!r} is timed, so extend it with --minutes.")
            raise UserError(
                f"The study {study.study_name!r} was made with other data or settings, so its trials cannot "
                "be compared with these. Choose another name, or none."
            )
        return cls(workspace, settings, space, study, key)

    @property
    def name(self) -> str:
        return self.optuna.study_name

    @property
    def attributes(self) -> StudyAttributes:
        """As they are stored now."""
        return StudyAttributes.of(self.optuna)

    @property
    def weighs_time(self) -> bool:
        """Whether the time to separate is a second objective."""
        return len(self.optuna.directions) > 1

    @property
    def queue_lock(self) -> str:
        return f"the study {self.name}"

    def trial_lock(self, number: int) -> str:
        return f"trial {number} of {self.name}"

    def live(self, trial: FrozenTrial) -> LiveTrial:
        """A running trial, in the form that can be written to."""
        store = storage(self.workspace.study_url)
        study_id = store.get_study_id_from_name(self.name)
        trial_id = store.get_trial_id_from_study_id_trial_number(study_id, trial.number)
        return LiveTrial(self.optuna, trial_id)

    def begin_trial_at(self, point: Point) -> LiveTrial:
        return self.begin_trial(TrialAttributes(point=point, params=self.space.decode(point)))

    def begin_trial(self, attributes: TrialAttributes, curve: dict[int, float] | None = None) -> LiveTrial:
        """In one transaction, so that a worker's death leaves no trial without its settings."""
        trial = optuna.trial.create_trial(
            state=TrialState.RUNNING,
            params=attributes.point,
            distributions=self.space.distributions(attributes.point),
            user_attrs=attributes.stored(),
            intermediate_values=curve,
        )
        self.optuna.add_trial(trial)
        return self.live(self.optuna.get_trials(deepcopy=False)[-1])

    def report(self, trial: LiveTrial, sdr: float, step: int) -> None:
        """Add a point to the trial's curve in Optuna, unless a worker that died has already done so."""
        reported = self.optuna.get_trials(deepcopy=False)[trial.number].intermediate_values
        if not self.weighs_time and step not in reported:
            trial.report(sdr, step)

    def complete(self, trial: LiveTrial) -> FrozenTrial:
        """End a trial with the scores that it has recorded."""
        attributes = TrialAttributes.of(trial)
        values = [attributes.valid_sdr or 0.0]
        if self.weighs_time:
            values.append(attributes.real_time_factor or 0.0)
        confirm_leases()
        return self.optuna.tell(trial, values, skip_if_finished=True)

    def delete_checkpoint(self, trial: LiveTrial | FrozenTrial) -> None:
        key = TrialAttributes.of(trial).checkpoint
        if key:
            checkpoint_file(self.workspace, key).delete()

    def is_concluded(self) -> bool:
        """Whether a timed search has chosen its winner within the present limits."""
        return self.attributes.concluded == self._limits()

    def mark_concluded(self) -> None:
        StudyAttributes(concluded=self._limits()).write(self.optuna)

    def _limits(self) -> dict[str, Any]:
        return self.settings.search.model_dump(include={"total_minutes", "max_trials", "time_budget"})

    def finished(self) -> list[Trial]:
        """The trials that count against the budget and have ended."""
        return finished_trials(self.optuna)

    @retry_on_disconnect
    def result(self, synthetic: bool) -> SearchResult:
        """The trials and their winner: the best SDR among those within the time budget."""
        trials = self.finished()
        limit = self.settings.search.time_budget
        complete = [trial for trial in trials if trial.state == "complete"]
        if not complete:
            cause = trials[-1].reason if trials else "No combination of the search space can be built."
            raise UserError(f"No trial of the study {self.name!r} completed. The last cause: {cause}")
        eligible = [trial for trial in complete if limit is None or _cost(trial) <= limit]
        if not eligible:
            raise UserError(
                f"search.time_budget: the fastest trial needs {min(map(_cost, complete)):.3g} s for a second "
                f"of audio, which is over {limit:g}. Raise it, or search smaller models."
            )
        attributes = self.attributes
        if attributes.standings:  # scores at different rungs cannot be compared
            by_number = {trial.number: trial for trial in eligible}
            best = next(by_number[rank.number] for rank in attributes.standings if rank.number in by_number)
            front = sorted(rank.number for rank in attributes.standings if rank.on_front)
        else:
            best = max(eligible, key=_score)
            front = [t.number for t in self.optuna.best_trials] if self.weighs_time else []
        return SearchResult(
            study=self.name,
            best_trial=best.number,
            best_params=best.params,
            best_value=_score(best),
            trials=trials,
            pareto_front=front,
            synthetic=synthetic,
            coverage=coverage_of(self.settings, attributes, trials),
        )


class Clock:
    """A timed search's clock. It runs while any process works on the study, however many do."""

    def __init__(self, study: Study) -> None:
        self._study = study
        self._started = time.monotonic() - self._stored(study)

    @staticmethod
    @retry_on_disconnect
    def _stored(study: Study) -> float:
        return study.attributes.seconds or 0.0

    @retry_on_disconnect
    def tick(self) -> float:
        """Record the time that is spent, and return the seconds that are left."""
        self._started = min(self._started, time.monotonic() - self._stored(self._study))
        spent = time.monotonic() - self._started
        StudyAttributes(seconds=spent).write(self._study.optuna)
        return 60 * (self._study.settings.search.total_minutes or 0) - spent


def latest_trials(study: optuna.Study) -> list[FrozenTrial]:
    """The trials, without those that a later one takes the place of."""
    trials = study.get_trials(deepcopy=False)
    continued = {TrialAttributes.of(trial).continues for trial in trials}
    return [trial for trial in trials if trial.number not in continued and not is_orphaned(trial)]


@retry_on_disconnect
def finished_trials(study: optuna.Study) -> list[Trial]:
    chances = chances_of(study)
    ended = [trial for trial in latest_trials(study) if trial.state in STATES]
    return [record_of(trial, STATES[trial.state], chances) for trial in ended]


@retry_on_disconnect
def leading_trial(study: optuna.Study) -> tuple[int, float | None]:
    """How many trials a timed search has begun, and the latest score of the one that it expects to win."""
    trials = {trial.number: trial for trial in latest_trials(study)}
    leader = next((trials[number] for number in chances_of(study) if number in trials), None)
    return len(trials), TrialAttributes.of(leader).valid_sdr if leader else None


def chances_of(study: optuna.Study) -> dict[int, float]:
    """In a timed search, each scored trial's chance of ending best, in the order of the ranking."""
    return {rank.number: rank.chance for rank in StudyAttributes.of(study).standings}


def record_of(trial: FrozenTrial, state: Any, chances: dict[int, float]) -> Trial:
    """A trial that was compared with no other has no chance of ending best."""
    attributes = TrialAttributes.of(trial)
    reason = attributes.reason
    if reason is None and trial.state == TrialState.FAIL:
        reason = f"Its worker died {MAX_ATTEMPTS} times, perhaps out of memory. Search smaller models."
    return Trial(
        number=trial.number,
        state=state,
        params=attributes.params,
        valid_sdr=attributes.valid_sdr,
        real_time_factor=attributes.real_time_factor,
        seconds=attributes.seconds,
        reason=reason,
        curve=[[0.5**score.rung, score.sdr] for score in attributes.curve],
        chance=chances.get(trial.number) if len(chances) > 1 else None,
    )


def _score(trial: Trial) -> float:
    return float("-inf") if trial.valid_sdr is None else trial.valid_sdr


def _cost(trial: Trial) -> float:
    return trial.real_time_factor or 0.0
