"""A search worker: it trains one rung of a trial after another, until the study is done."""

import time
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import median

import optuna
from optuna.exceptions import UpdateFinishedTrialError
from optuna.trial import TrialState

from svs.data.corpus import Corpus, Song
from svs.data.versions.index import open_manifest
from svs.errors import LeaseLostError, UserError
from svs.models.factory import apply_params
from svs.models.folder import load_model
from svs.models.provenance import SearchResult
from svs.plan import TrainingPlan, plan_training
from svs.search.attributes import RungScore, StudyAttributes, TrialAttributes
from svs.search.fixed_policy import FixedPolicy, report_or_prune
from svs.search.queue import Policy, Rung, claim_rung
from svs.search.study import Study, trial_settings
from svs.search.timed_policy import TimedPolicy
from svs.settings.layers import with_overrides
from svs.settings.schema import StudySettings, fingerprint
from svs.storage.locks import confirm_leases
from svs.storage.reconnect import retry_on_disconnect
from svs.storage.shared_file import SharedFile
from svs.tracking.mlflow_runs import DataSet, MlflowRun
from svs.training.checkpoint import checkpoint_file
from svs.training.continuation import trial_key
from svs.training.errors import TrainingError
from svs.training.job import TrainingJob, signature_for
from svs.training.loop import Trainer

# Weights that are averaged over the last tenth of their steps score as if the learning rate had been lowered.
AVERAGE = 0.999
TAKEN_OVER = (LeaseLostError, UpdateFinishedTrialError)  # by another worker, after a long silence


@retry_on_disconnect
def study_run(study: Study) -> MlflowRun:
    """The MLflow run that the trials are children of."""
    work = f"search {study.settings.search.study}" if study.settings.search.study else "search"
    return MlflowRun.open(study.workspace, work, fingerprint(study.name, study.key), data=_data_set(study))


def _data_set(study: Study) -> DataSet | None:
    version = StudyAttributes.of(study.optuna).data_version
    return DataSet(version, open_manifest(study.workspace, version).manifest.synthetic) if version else None


def tag_outcomes(study: Study, result: SearchResult) -> None:
    """Say in each MLflow run of a timed search how its trial ended, which only the scheduler knew."""
    run_ids = {
        trial.number: TrialAttributes.of(trial).run_id for trial in study.optuna.get_trials(deepcopy=False)
    }
    for trial in result.trials:
        run_id = run_ids[trial.number]
        if trial.curve and run_id and MlflowRun(study.workspace, run_id).exists():
            outcome = "winner" if trial.number == result.best_trial else trial.reason or trial.state
            MlflowRun(study.workspace, run_id).set_tags({"outcome": outcome})


def run_trials(study: Study, corpus: Corpus) -> None:
    parent = study_run(study)
    policy = policy_of(study, corpus)
    while run_next_rung(study, policy, corpus, parent):
        pass


def policy_of(study: Study, corpus: Corpus) -> Policy:
    signature = signature_for(study.settings, corpus)
    if study.settings.search.total_minutes:
        return TimedPolicy(study, signature)
    return FixedPolicy(study, signature)


@retry_on_disconnect  # an interrupted rung is resumed, like a dead worker's
def run_next_rung(study: Study, policy: Policy, corpus: Corpus, parent: MlflowRun) -> bool:
    """False if there was none, because the search is over."""
    with suppress(*TAKEN_OVER), claim_rung(study, policy) as rung:
        if rung is None:
            return False
        run = _trial_run(study, corpus, rung.trial, parent)
        train = _train_and_pause if study.settings.search.total_minutes else _train_and_complete
        try:
            with run.active(expected=optuna.TrialPruned):
                train(study, corpus, rung, run)
        except (optuna.TrialPruned, TrainingError) as cause:
            _end_early(study, rung.trial, run, cause)
    return True


def _train_and_complete(study: Study, corpus: Corpus, rung: Rung, run: MlflowRun) -> None:
    """A fixed search's only rung: a short training, whose score is that of its best validation."""
    trial = rung.trial
    job = _job(study, _plan(study, corpus, trial), study.settings.search.valid_tracks)
    on_validation = partial(report_or_prune, study, trial)
    trainer = Trainer(job, _checkpoint(study, trial, _key(study, trial)), run, on_validation)
    if trainer.state.finished:  # its worker died between the last step and the result
        on_validation(trainer.state)
    state = trainer.fit()
    if state.diverged:
        raise TrainingError(state.diverged)
    study.complete(trial)
    study.delete_checkpoint(trial)


def _train_and_pause(study: Study, corpus: Corpus, rung: Rung, run: MlflowRun) -> None:
    """A timed search's rung: a part of the full training, scored where it stops."""
    started = time.monotonic()
    trial = rung.trial
    share = 0.5**rung.number
    is_final = rung.number == 0  # the whole training, whose own weights are scored on every song
    plan = _plan(study, corpus, trial)
    job = _job(study, plan, None if is_final else study.settings.search.valid_tracks)
    train = job.settings.train
    if not (is_final or train.average):
        job = replace(job, settings=with_overrides(job.settings, {"train.average": AVERAGE}))

    checkpoint = _checkpoint(study, trial, trial_key(study.name, plan.inputs))
    trainer = Trainer(job, checkpoint, run, share=share)
    state = trainer.state
    seconds_before = state.seconds
    if trainer.fit_until(rung.deadline):
        sdr = trainer.valid_sdr(is_final)
        confirm_leases()
        run.log_metrics({"valid_sdr": sdr}, state.step)
        study.report(trial, sdr, state.step)
        speed = state.real_time_factor or 0.0
        score = RungScore(rung=rung.number, step=state.step, sdr=sdr, real_time_factor=speed)
        curve = [*TrialAttributes.of(trial).curve, score]
        full_seconds = state.seconds * train.steps / state.step if train.steps else state.seconds / share
        TrialAttributes(
            valid_sdr=sdr,
            real_time_factor=median(score.real_time_factor for score in curve),
            seconds=state.seconds,
            full_seconds=min(full_seconds, 60 * (train.minutes or float("inf"))),
            overhead=time.monotonic() - started - (state.seconds - seconds_before),
            curve=curve,
        ).write(trial)
    TrialAttributes(rung=None).write(trial)


def _checkpoint(study: Study, trial: optuna.Trial, key: str) -> SharedFile:
    """The key follows from the trial's settings, so it resumes on any machine."""
    TrialAttributes(checkpoint=key).write(trial)
    return checkpoint_file(study.workspace, key)


def _key(study: Study, trial: optuna.Trial) -> str:
    return fingerprint(study.name, study.key, TrialAttributes.of(trial).params)


def _trial_run(study: Study, corpus: Corpus, trial: optuna.Trial, parent: MlflowRun) -> MlflowRun:
    """One MLflow run for the trial's settings, however often it is paused or retried."""
    run_id = TrialAttributes.of(trial).run_id
    if run_id and MlflowRun(study.workspace, run_id).exists():
        return MlflowRun(study.workspace, run_id)
    data = DataSet(corpus.version, corpus.manifest.synthetic)
    run = MlflowRun.open(study.workspace, f"trial {trial.number}", _key(study, trial), parent, data)
    run.log_params(TrialAttributes.of(trial).params)
    run.set_tags({"study": study.name, "trial": trial.number, "synthetic": corpus.manifest.synthetic})
    TrialAttributes(run_id=run.id).write(trial)
    return run


def _plan(study: Study, corpus: Corpus, trial: optuna.Trial) -> TrainingPlan[StudySettings]:
    settings = trial_settings(apply_params(study.settings, TrialAttributes.of(trial).params))
    start = load_model(Path(settings.train.init)) if settings.train.init else None
    return plan_training(settings, corpus, start)


def _job(study: Study, plan: TrainingPlan[StudySettings], valid_tracks: int | None) -> TrainingJob:
    job = plan.job(study.workspace)
    # All trials are scored on the same songs, so two means differ by the mean paired difference.
    songs = evenly_spaced(job.valid_songs, valid_tracks)
    return replace(job, valid_songs=songs, sdr_over_songs=study.attributes.sdr_over_songs)


def _end_early(study: Study, trial: optuna.Trial, run: MlflowRun, cause: Exception) -> None:
    confirm_leases()
    TrialAttributes(reason=str(cause)).write(trial)
    run.set_tags({"reason": cause})
    study.optuna.tell(trial, state=TrialState.FAIL if isinstance(cause, UserError) else TrialState.PRUNED)
    study.delete_checkpoint(trial)


def evenly_spaced(songs: list[Song], count: int | None) -> list[Song]:
    """`count` evenly spaced songs, since neighbours in the list tend to share a singer."""
    count = min(count or len(songs), len(songs))
    return [songs[index * len(songs) // count] for index in range(count)]
