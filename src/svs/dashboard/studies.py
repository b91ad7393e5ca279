"""What a run's page shows of its search and its training, read from Optuna and MLflow while they work."""

import threading
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache

import optuna
from mlflow.exceptions import MlflowException
from optuna.importance import MeanDecreaseImpurityImportanceEvaluator, get_param_importances
from optuna.trial import FrozenTrial, TrialState

from svs.compat.stored_settings import read_stored_settings
from svs.dashboard import charts
from svs.errors import UserError
from svs.evaluation.report.search import Grid, describe_coverage, grid_of, outcome
from svs.models.provenance import Trial
from svs.registry.versions import get_version
from svs.runs.records import RunRecord
from svs.search.attributes import StudyAttributes, TrialAttributes
from svs.search.coverage import coverage_of
from svs.search.study import chances_of, finished_trials, record_of, storage, study_name
from svs.storage.locks import lock_for_reading
from svs.tracking.mlflow_runs import client, trainings_of_pipeline_run
from svs.workspace import Workspace

CURVES = 5  # trials drawn together
FOR_IMPORTANCE = 3  # complete trials needed to estimate parameter importance

_study_lock = threading.Lock()  # the pages' threads share a study's cache of trials


@dataclass(frozen=True)
class StudyView:
    name: str
    id: int
    ranked: list[Trial]  # those that have ended, the best first
    running: list[Trial]  # or paused at a rung
    best: Trial | None
    counts: str  # of the trials in each state
    scored: int
    tracked: dict[int, str]  # each trial's MLflow run
    grid: Grid | None
    coverage: str
    importance: dict[str, float]
    progress: charts.Chart | None
    pareto: charts.Chart | None
    is_timed: bool
    favourites: list[Trial]  # of a timed search: those most likely to end best
    rungs: charts.Chart | None


def view_study(workspace: Workspace, run: RunRecord) -> StudyView | None:
    """The run's study, once it has one. Runs with the same data and settings share it."""
    data_version = run.result("prepare").get("version")
    name = run.result("search").get("study")
    if not (name or (data_version and "search" in run.steps)):
        return None
    settings = read_stored_settings(run.settings)
    if not (name or settings.searches):
        return None
    name = name or study_name(settings.study, str(data_version))
    with _study_lock:
        try:
            study = _open(workspace, workspace.study_url, name)
        except KeyError:
            return None
        trials = study.get_trials(deepcopy=False)
        finished = finished_trials(study)
        attributes = StudyAttributes.of(study)
        is_timed = attributes.is_timed or bool(settings.search.total_minutes and not trials)
        importance = {} if is_timed else _importance(study, len(finished))
        chances = chances_of(study)
    places = {number: place for place, number in enumerate(chances)}
    ranked = sorted(finished, key=lambda t: (t.state != "complete", t.valid_sdr is None, -(t.valid_sdr or 0)))
    ranked.sort(key=lambda trial: places.get(trial.number, len(places)))
    is_searching = run.state == "running" and not run.result("search")
    running = [
        record_of(trial, "running" if is_searching and _has_worker(trial, is_timed) else "paused", chances)
        for trial in trials
        if trial.state == TrialState.RUNNING
    ]
    every = [*running, *ranked]
    scored = sorted((t for t in every if t.curve), key=lambda t: places.get(t.number, len(places)))
    coverage = coverage_of(settings.study, attributes, every)
    run_ids = {trial.number: TrialAttributes.of(trial).run_id for trial in trials}
    has_winner = not (is_timed and running)
    return StudyView(
        name=name,
        id=storage(workspace.study_url).get_study_id_from_name(name),
        ranked=ranked,
        running=running,
        best=next((trial for trial in ranked if has_winner and trial.state == "complete"), None),
        counts=", ".join(f"{count:,} {word}" for word, count in Counter(map(outcome, every)).items()),
        scored=len(scored),
        tracked={number: run_id for number, run_id in run_ids.items() if run_id},
        grid=grid_of(every, coverage),
        coverage=describe_coverage(every, coverage),
        importance=importance,
        progress=charts.progress(finished),
        pareto=charts.pareto(finished) if len(study.directions) > 1 else None,
        is_timed=is_timed,
        favourites=[trial for trial in scored if trial.chance][:CURVES],
        rungs=charts.rungs([(t.number, t.state, t.params, t.curve) for t in scored]),
    )


def _has_worker(trial: FrozenTrial, is_timed: bool) -> bool:
    return not is_timed or TrialAttributes.of(trial).rung is not None


@lru_cache(maxsize=8)
def _open(workspace: Workspace, url: str, name: str) -> optuna.Study:
    """Cached, because a study object reads each finished trial only once."""
    with lock_for_reading(workspace, "the study database"):  # a search may be creating its tables
        return optuna.load_study(study_name=name, storage=storage(url))


@lru_cache(maxsize=8)
def _importance(study: optuna.Study, finished: int) -> dict[str, float]:
    """Each parameter's importance, which changes only when more trials have `finished`."""
    if len(study.get_trials(deepcopy=False, states=[TrialState.COMPLETE])) < FOR_IMPORTANCE:
        return {}
    # Optuna's default looks at the best tenth alone, which in a small search is a single trial.
    forest = MeanDecreaseImpurityImportanceEvaluator(n_trees=16, max_depth=8, seed=0)
    return get_param_importances(study, evaluator=forest, target=lambda trial: trial.values[0])


def trial_curves(workspace: Workspace, study: StudyView) -> charts.Chart | None:
    """The trials that are running, then the best."""
    if study.is_timed:  # its curves are in the study
        return None
    numbers = [*(trial.number for trial in study.running), *(trial.number for trial in study.ranked)][:CURVES]
    shown = {f"trial {n}": study.tracked[n] for n in numbers if n in study.tracked}
    return charts.curves(
        charts.VALID_SDR, {n: curve(workspace, run, "valid_sdr") for n, run in shown.items()}
    )


def training_run(workspace: Workspace, run: RunRecord) -> str | None:
    """The MLflow run of the full training: the one it is working on, or else its model's."""
    if "train" not in run.steps:
        return None
    trainings = trainings_of_pipeline_run(workspace, run.id)
    if trainings:
        return trainings[0].info.run_id
    registered = run.result("register")
    with suppress(UserError):  # the version may have been deleted in MLflow
        if registered:
            return get_version(workspace, registered["name"], registered["version"]).lineage.training_run
    return None


def curve(workspace: Workspace, run_id: str, metric: str) -> charts.Curve:
    """A resumed training logs some steps twice, and the later value is used."""
    try:
        logged = sorted(client(workspace).get_metric_history(run_id, metric), key=lambda m: m.timestamp)
    except MlflowException as error:
        if error.error_code != "RESOURCE_DOES_NOT_EXIST":
            raise
        return []
    return sorted({entry.step: entry.value for entry in logged}.items())
