"""A search worker: it trains one short trial after another, until the study is done."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import optuna
from optuna.exceptions import UpdateFinishedTrialError
from optuna.trial import TrialState

from svs.data.corpus import Corpus, Song
from svs.errors import UserError
from svs.models.folder import load_model
from svs.search.space import apply_params
from svs.search.study import Study, trial_settings
from svs.search.trial_queue import claim_trial
from svs.settings.schema import fingerprint
from svs.storage.locks import LeaseLostError, confirm_leases
from svs.storage.reconnect import retry_on_disconnect
from svs.storage.shared_file import SharedFile
from svs.tracking.mlflow_runs import MlflowRun
from svs.training.checkpoint import TrainingState, checkpoint_file
from svs.training.fine_tuning import with_fine_tuning_recipe
from svs.training.job import TrainingJob, signature_for
from svs.training.loop import Trainer, TrainingError


@retry_on_disconnect
def study_run(study: Study) -> MlflowRun:
    """The MLflow run that the trials are children of."""
    return MlflowRun.open(study.workspace, study.name, fingerprint(study.name, study.key))


def run_trials(study: Study, corpus: Corpus) -> None:
    parent = study_run(study)
    while _run_next_trial(study, corpus, parent):
        pass


@retry_on_disconnect  # an interrupted trial is queued again, like a dead worker's
def _run_next_trial(study: Study, corpus: Corpus, parent: MlflowRun) -> bool:
    taken_over = suppress(LeaseLostError, UpdateFinishedTrialError)  # by another worker, after a long silence
    with taken_over, claim_trial(study, signature_for(study.settings, corpus)) as trial:
        if trial is None:
            return False
        key = fingerprint(study.name, study.key, trial.user_attrs["params"])
        # A retried trial has the same key, so it resumes from its checkpoint, on any machine.
        checkpoint = checkpoint_file(study.workspace, key)
        run = MlflowRun.open(study.workspace, f"trial {trial.number}", key, parent)
        _run_trial(study, corpus, trial, run, checkpoint)
        checkpoint.delete()
    return True


def _run_trial(
    study: Study, corpus: Corpus, trial: optuna.Trial, run: MlflowRun, checkpoint: SharedFile
) -> None:
    params, single = trial.user_attrs["params"], len(study.optuna.directions) == 1

    def on_validation(state: TrainingState) -> None:
        confirm_leases()
        for name, value in [
            ("valid_sdr", state.best_sdr),
            ("real_time_factor", state.real_time_factor),
            ("seconds", state.seconds),
        ]:
            trial.set_user_attr(name, value)
        if single:  # Optuna cannot prune on two objectives
            trial.report(state.valid_curve[-1][1], state.validations)
            if not state.finished and trial.should_prune():
                raise optuna.TrialPruned(f"After {state.step} steps it was behind the median of the others.")

    trial.set_user_attr("run_id", run.id)
    run.log_params(params)
    run.set_tags({"study": study.name, "trial": trial.number, "synthetic": corpus.manifest.synthetic})
    try:
        with run.active(expected=optuna.TrialPruned):
            settings = trial_settings(apply_params(study.settings, params))
            start = load_model(Path(settings.train.init)) if settings.train.init else None
            job = TrainingJob.of(study.workspace, with_fine_tuning_recipe(settings, start), corpus, start)
            job = replace(job, valid_songs=evenly_spaced(job.valid_songs, study.settings.search.valid_tracks))
            trainer = Trainer(job, checkpoint, run, on_validation)
            if trainer.state.finished:  # its worker died between the last step and the result
                on_validation(trainer.state)
            if (state := trainer.fit()).diverged:
                raise TrainingError(state.diverged)
    except (optuna.TrialPruned, TrainingError) as stop:
        confirm_leases()
        trial.set_user_attr("reason", str(stop))
        run.set_tags({"reason": stop})
        study.optuna.tell(trial, state=TrialState.FAIL if isinstance(stop, UserError) else TrialState.PRUNED)
    else:
        confirm_leases()
        values = [state.best_sdr] if single else [state.best_sdr, state.real_time_factor]
        study.optuna.tell(trial, [float(value or 0) for value in values], skip_if_finished=True)


def evenly_spaced(songs: list[Song], count: int | None) -> list[Song]:
    """`count` evenly spaced songs, since neighbours in the list tend to share a singer."""
    count = min(count or len(songs), len(songs))
    return [songs[index * len(songs) // count] for index in range(count)]
