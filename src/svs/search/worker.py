"""A search worker: it trains one trial, or one rung of a trial, after another until the study is done."""

import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from statistics import median

import optuna
from optuna.exceptions import UpdateFinishedTrialError
from optuna.trial import TrialState

from svs.data.corpus import Corpus, Song
from svs.errors import LeaseLostError, UserError
from svs.models.folder import load_model
from svs.models.provenance import SearchResult
from svs.search.attributes import RungScore, TrialAttributes
from svs.search.fixed_queue import claim_trial, is_behind_faster_trials
from svs.search.space import apply_params
from svs.search.study import Study, trial_settings
from svs.search.timed_queue import Rung, TimedQueue
from svs.separation.device import pick_device
from svs.settings.layers import with_overrides
from svs.settings.schema import fingerprint
from svs.storage.locks import confirm_leases
from svs.storage.reconnect import retry_on_disconnect
from svs.storage.shared_file import SharedFile
from svs.tracking.mlflow_runs import MlflowRun
from svs.training.checkpoint import TrainingState, checkpoint_file
from svs.training.continuation import trial_key
from svs.training.fine_tuning import with_fine_tuning_recipe
from svs.training.job import TrainingJob, signature_for
from svs.training.loop import Trainer, TrainingError
from svs.training.reuse import training_inputs
from svs.training.speedups import should_compile

# Weights that are averaged over the last tenth of their steps score as if the learning rate had been lowered.
AVERAGE = 0.999
TAKEN_OVER = (LeaseLostError, UpdateFinishedTrialError)  # by another worker, after a long silence


@retry_on_disconnect
def study_run(study: Study) -> MlflowRun:
    """The MLflow run that the trials are children of."""
    return MlflowRun.open(study.workspace, study.name, fingerprint(study.name, study.key))


def tag_outcomes(study: Study, result: SearchResult) -> None:
    """Say in each MLflow run of a timed search how its trial ended, which only the scheduler knew."""
    run_ids = {
        trial.number: TrialAttributes.of(trial).run_id for trial in study.optuna.get_trials(deepcopy=False)
    }
    for trial in result.trials:
        if trial.curve and (run_id := run_ids[trial.number]):
            outcome = "winner" if trial.number == result.best_trial else trial.reason or trial.state
            MlflowRun(study.workspace, run_id).set_tags({"outcome": outcome})


def run_trials(study: Study, corpus: Corpus) -> None:
    parent = study_run(study)
    if study.settings.search.total_minutes:
        queue = TimedQueue(study, signature_for(study.settings, corpus), corpus.manifest.synthetic)
        while _run_next_rung(queue, corpus, parent):
            pass
    else:
        while _run_next_trial(study, corpus, parent):
            pass


@retry_on_disconnect  # an interrupted rung is resumed, like a dead worker's
def _run_next_rung(queue: TimedQueue, corpus: Corpus, parent: MlflowRun) -> bool:
    with suppress(*TAKEN_OVER), queue.claim() as rung:
        if rung is None:
            return False
        study = queue.study
        trial = rung.trial
        run = _trial_run(study, corpus, trial, parent)
        try:
            with run.active():
                _run_rung(study, corpus, rung, run)
        except TrainingError as error:
            _end_early(study, trial, run, error)
    return True


def _run_rung(study: Study, corpus: Corpus, rung: Rung, run: MlflowRun) -> None:
    started = time.monotonic()
    trial = rung.trial
    share = 0.5**rung.number
    # The last rung is the whole training, and is scored as that is.
    job = _job(study, corpus, trial, study.settings.search.valid_tracks if rung.number else None)
    key = trial_key(study.name, training_inputs(job.settings, corpus.version, job.model))
    TrialAttributes(checkpoint=key).write(trial)
    train = job.settings.train
    length = {
        "steps": train.steps and train.steps * share,
        "minutes": train.minutes and train.minutes * share,
    }
    compiles = should_compile(train.model_copy(update=length), pick_device(job.settings.device), job.model)
    changes = {
        "train.average": train.average or (AVERAGE if rung.number else 0),
        "train.compile": "always" if compiles else "never",
    }
    job = replace(job, settings=with_overrides(job.settings, changes))

    trainer = Trainer(job, checkpoint_file(study.workspace, key), run)
    state = trainer.state
    before = trainer.state.seconds
    curve = TrialAttributes.of(trial).curve
    if trainer.fit_until(share, rung.deadline):
        sdr = trainer.valid_sdr(is_final=not rung.number)
        confirm_leases()
        run.log_metrics({"valid_sdr": sdr}, state.step)
        if len(study.optuna.directions) == 1 and all(score.step != state.step for score in curve):
            trial.report(sdr, state.step)
        speed = state.real_time_factor or 0.0
        curve = [*curve, RungScore(rung=rung.number, step=state.step, sdr=sdr, real_time_factor=speed)]
        full_seconds = state.seconds * train.steps / state.step if train.steps else state.seconds / share
        TrialAttributes(
            valid_sdr=sdr,
            real_time_factor=median(score.real_time_factor for score in curve),
            seconds=state.seconds,
            full_seconds=min(full_seconds, 60 * (train.minutes or float("inf"))),
            overhead=time.monotonic() - started - (state.seconds - before),
            curve=curve,
        ).write(trial)
    TrialAttributes(rung=None).write(trial)


@retry_on_disconnect  # an interrupted trial is queued again, like a dead worker's
def _run_next_trial(study: Study, corpus: Corpus, parent: MlflowRun) -> bool:
    with suppress(*TAKEN_OVER), claim_trial(study, signature_for(study.settings, corpus)) as trial:
        if trial is None:
            return False
        # A retried trial has the same key, so it resumes from its checkpoint, on any machine.
        checkpoint = checkpoint_file(study.workspace, _key(study, trial))
        _run_trial(study, corpus, trial, _trial_run(study, corpus, trial, parent), checkpoint)
        checkpoint.delete()
    return True


def _run_trial(
    study: Study, corpus: Corpus, trial: optuna.Trial, run: MlflowRun, checkpoint: SharedFile
) -> None:
    single = len(study.optuna.directions) == 1

    def on_validation(state: TrainingState) -> None:
        confirm_leases()
        TrialAttributes(
            valid_sdr=state.best_sdr, real_time_factor=state.real_time_factor, seconds=state.seconds
        ).write(trial)
        if single:
            trial.report(state.valid_curve[-1][1], state.validations)
        else:  # Optuna cannot prune on two objectives
            TrialAttributes(scores=[sdr for step, sdr in state.valid_curve if step]).write(trial)
        if not state.finished and (trial.should_prune() if single else is_behind_faster_trials(study, trial)):
            others = "the others" if single else "the faster trials"
            raise optuna.TrialPruned(f"After {state.step} steps it was behind the median of {others}.")

    try:
        with run.active(expected=optuna.TrialPruned):
            job = _job(study, corpus, trial, study.settings.search.valid_tracks)
            trainer = Trainer(job, checkpoint, run, on_validation)
            if trainer.state.finished:  # its worker died between the last step and the result
                on_validation(trainer.state)
            state = trainer.fit()
            if state.diverged:
                raise TrainingError(state.diverged)
    except (optuna.TrialPruned, TrainingError) as stop:
        _end_early(study, trial, run, stop)
    else:
        confirm_leases()
        values = [state.best_sdr] if single else [state.best_sdr, state.real_time_factor]
        study.optuna.tell(trial, [float(value or 0) for value in values], skip_if_finished=True)


def _key(study: Study, trial: optuna.Trial) -> str:
    return fingerprint(study.name, study.key, TrialAttributes.of(trial).params)


def _trial_run(study: Study, corpus: Corpus, trial: optuna.Trial, parent: MlflowRun) -> MlflowRun:
    """One MLflow run for the trial's settings, however often it is paused or retried."""
    run_id = TrialAttributes.of(trial).run_id
    if run_id:
        return MlflowRun(study.workspace, run_id)
    run = MlflowRun.open(study.workspace, f"trial {trial.number}", _key(study, trial), parent)
    run.log_params(TrialAttributes.of(trial).params)
    run.set_tags({"study": study.name, "trial": trial.number, "synthetic": corpus.manifest.synthetic})
    TrialAttributes(run_id=run.id).write(trial)
    return run


def _job(study: Study, corpus: Corpus, trial: optuna.Trial, valid_tracks: int | None) -> TrainingJob:
    settings = trial_settings(apply_params(study.settings, TrialAttributes.of(trial).params))
    start = load_model(Path(settings.train.init)) if settings.train.init else None
    job = TrainingJob.of(study.workspace, with_fine_tuning_recipe(settings, start), corpus, start)
    return replace(job, valid_songs=evenly_spaced(job.valid_songs, valid_tracks))


def _end_early(study: Study, trial: optuna.Trial, run: MlflowRun, cause: Exception) -> None:
    confirm_leases()
    TrialAttributes(reason=str(cause)).write(trial)
    run.set_tags({"reason": cause})
    study.optuna.tell(trial, state=TrialState.FAIL if isinstance(cause, UserError) else TrialState.PRUNED)


def evenly_spaced(songs: list[Song], count: int | None) -> list[Song]:
    """`count` evenly spaced songs, since neighbours in the list tend to share a singer."""
    count = min(count or len(songs), len(songs))
    return [songs[index * len(songs) // count] for index in range(count)]
