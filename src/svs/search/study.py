"""A stored Optuna study, and its results."""

import math
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, Self

import optuna
from optuna.trial import FrozenTrial, TrialState

from svs.errors import UserError
from svs.models.factory import check_model
from svs.models.provenance import SearchResult, Trial
from svs.search.space import PRESET, SearchSpace, apply_params
from svs.settings.layers import with_overrides
from svs.settings.schema import StudySettings, fingerprint
from svs.storage.locks import lock
from svs.storage.reconnect import engine_options, retry_on_disconnect
from svs.tracking.code_identity import code_identity
from svs.training.job import training_code
from svs.workspace import Workspace

MAX_ATTEMPTS = 3  # at a trial whose worker keeps dying, as one does when the system runs out of memory
STATES: dict[TrialState, Any] = {
    TrialState.COMPLETE: "complete",
    TrialState.PRUNED: "pruned",
    TrialState.FAIL: "failed",
}


def trial_settings(settings: StudySettings) -> StudySettings:
    """`settings` with a trial's budget in place of the full training's."""
    budget = settings.search.model_dump(include={"steps", "minutes", "validations"}) | {"patience": None}
    return with_overrides(settings, {f"train.{name}": value for name, value in budget.items()})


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
    recipe = trial_settings(settings).train.model_dump(exclude={"checkpoint_seconds", "compile"})
    if settings.train.init:
        recipe["init"], included["fine_tune"] = Path(settings.train.init).name, True
    if settings.cache_salt:
        included["cache_salt"] = True
    return fingerprint(data_version, settings.model_dump(include=included), recipe)


def study_code(settings: StudySettings) -> str:
    """The identity of the code that proposes, trains and scores the trials."""
    models = [apply_params(settings, {PRESET: preset}).model for preset in settings.search.presets]
    families = [check_model(model)[0] for model in models or [settings.model]]
    return fingerprint(code_identity("svs.search.worker"), training_code(*families))


def study_name(settings: StudySettings, data_version: str) -> str:
    if name := settings.search.study:
        return f"{name}-{settings.cache_salt}" if settings.cache_salt else name
    return f"search-{study_key(settings, data_version)}-{study_code(settings)[:8]}"


@retry_on_disconnect
def stored_study_names(workspace: Workspace, settings: StudySettings, data_version: str) -> list[str]:
    """The unnamed studies of these data and settings, under any code. Format 1's name has no last part."""
    with lock(workspace, "the study database"):
        names = optuna.get_all_study_names(storage(workspace.study_url))
    return [name for name in names if name.startswith(f"search-{study_key(settings, data_version)}")]


@cache
def storage(url: str) -> optuna.storages.RDBStorage:
    optuna.logging.set_verbosity(optuna.logging.ERROR)  # svs reports the trials itself
    return optuna.storages.RDBStorage(url, engine_kwargs=engine_options(url))


def is_orphaned(trial: FrozenTrial) -> bool:
    """Whether it failed with no recorded reason because its worker died, and is to be run again."""
    died = trial.state == TrialState.FAIL and "reason" not in trial.user_attrs
    return died and trial.user_attrs.get("attempt", 1) < MAX_ATTEMPTS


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
        search, key, space = settings.search, study_key(settings, data_version), SearchSpace.of(settings)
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
            if "key" not in study.user_attrs:
                study.set_user_attr("data_version", data_version)
                study.set_user_attr("code", study_code(settings))
                study.set_user_attr("key", key)
        if study.user_attrs["key"] != key:
            raise UserError(
                f"The study {study.study_name!r} was made with other data or settings, so its trials cannot "
                "be compared with these. Choose another name, or none."
            )
        return cls(workspace, settings, space, study, key)

    @property
    def name(self) -> str:
        return self.optuna.study_name

    def finished(self) -> list[Trial]:
        """The trials that count against the budget and have ended."""
        return finished_trials(self.optuna)

    @retry_on_disconnect
    def result(self, synthetic: bool) -> SearchResult:
        """The trials and their winner: the best SDR among those within the time budget."""
        trials, limit = self.finished(), self.settings.search.time_budget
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
        best = max(eligible, key=_score)
        front = self.optuna.best_trials if len(self.optuna.directions) > 1 else []
        return SearchResult(
            study=self.name,
            best_trial=best.number,
            best_params=best.params,
            best_value=_score(best),
            trials=trials,
            pareto_front=[trial.number for trial in front],
            synthetic=synthetic,
        )


@retry_on_disconnect
def finished_trials(study: optuna.Study) -> list[Trial]:
    return [_record(t) for t in study.get_trials(deepcopy=False) if t.state in STATES and not is_orphaned(t)]


def _record(trial: FrozenTrial) -> Trial:
    attrs = trial.user_attrs
    died = f"Its worker died {MAX_ATTEMPTS} times, perhaps out of memory. Search smaller models."
    return Trial(
        number=trial.number,
        state=STATES[trial.state],
        params=attrs.get("params", {}),
        valid_sdr=attrs.get("valid_sdr"),
        real_time_factor=attrs.get("real_time_factor"),
        seconds=attrs.get("seconds"),
        reason=attrs.get("reason", died if trial.state == TrialState.FAIL else None),
    )


def _score(trial: Trial) -> float:
    return float("-inf") if trial.valid_sdr is None else trial.valid_sdr


def _cost(trial: Trial) -> float:
    return trial.real_time_factor or 0.0
