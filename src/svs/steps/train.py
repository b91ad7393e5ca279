"""The train step: a data version and settings in, a model folder out."""

import logging
import os
import sys
from pathlib import Path
from typing import Any

import torch

from svs.data.corpus import Corpus, Teacher
from svs.data.versions.index import open_manifest, open_version
from svs.errors import UserError
from svs.evaluation.training_songs import record_training_songs
from svs.models.base import SeparationModel
from svs.models.factory import with_model_defaults
from svs.models.folder import check_model_folder, describe, model_digest, save_model
from svs.models.provenance import Curves, FineTuning, Provenance, SearchResult
from svs.registry.reference import open_model
from svs.search.space import apply_params
from svs.settings import Settings, StrictModel
from svs.settings.layers import flatten, with_overrides
from svs.settings.schema import DistributedSettings, JobSettings
from svs.steps.quantize import NoInt8Error, quantize
from svs.storage.locks import lock
from svs.tracking.mlflow_runs import MlflowRun
from svs.training.checkpoint import TrainingState, checkpoint_file, stored_states
from svs.training.continuation import take_over_trial
from svs.training.distributed.request import Launcher, TrainingRequest
from svs.training.distributed.torchrun import run_torchrun
from svs.training.fine_tuning import as_in_format_1, with_fine_tuning_recipe
from svs.training.format_1 import with_earlier_defaults
from svs.training.job import TrainingJob, initial_model, training_code
from svs.training.loop import Trainer
from svs.training.ranks import Ranks, under_torchrun
from svs.training.reuse import resumable_key, training_inputs, training_key
from svs.workspace import Workspace

log = logging.getLogger(__name__)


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


def train(
    workspace: Workspace, settings: Settings, data_version: str, out: Path, search: SearchResult | None = None
) -> Trained:
    """Train one model, and write the weights that validated best. Called again, it resumes.

    Args:
        workspace: Where the checkpoint and the MLflow run are stored.
        settings: It reads `model`, `train` and `distributed`. With `train.init`, it fine-tunes that model
            by the recipe of `fine_tune`, and the result never validates worse than that model.
        data_version: What `prepare` returned.
        out: The model folder to write.
        search: What `search` returned. Its best parameters override the settings, and the training continues
            from a timed search's winning trial.

    Returns:
        The folder, the number of steps and the validation SDR.

    Example:
        train(workspace, settings, version, Path("model")).valid_sdr
    """
    check_model_folder(out)
    # A TrainJob's nodes pull the songs for themselves.
    corpus = (open_manifest if _uses_trainjob() else open_version)(workspace, data_version)
    if settings.train.teacher and not corpus.manifest.teacher:
        raise UserError(
            "train.teacher: this data version was prepared without it. Prepare it with these settings."
        )
    start = open_start(workspace, settings)
    given = settings
    settings, model = _settings_and_model(given, corpus, start, search)
    inherited, start_digest = model.provenance, model_digest(model)
    inputs = training_inputs(settings.job, corpus.version, model)

    with Ranks.from_environment(settings.device if under_torchrun() else "cpu") as ranks:
        if start and not search and (earlier := as_in_format_1(given)):
            # Format 1 fine-tuned by the recipe of `train`, and its key was that of any other training.
            old = training_inputs(with_overrides(given.job, {"train.init": None}), corpus.version, model)
            if ranks.sum(ranks.is_main and resumable_key(workspace, old) is not None)[0]:
                inputs, settings = old, _settings_and_model(earlier, corpus, start, None)[0]
        if not start and (released := _stopped_in_format_1(workspace, settings, corpus, ranks)):
            settings, model, inputs = released
        if ranks.is_main:
            with lock(workspace, f"the training {inputs}"):
                key = training_key(workspace, inputs, model)
                if search and not stored_states(workspace, key):
                    code, first = training_code(type(model)), checkpoint_file(workspace, key)
                    take_over_trial(workspace, search.study, inputs, code, settings.train, first)
                ranks.broadcast(key.encode())
                state, run_id, reused = _train_on_main_rank(
                    TrainingRequest(workspace, key), settings.job, corpus, model, ranks
                )
        else:
            key = ranks.broadcast(b"").decode()
            job = TrainingJob.of(workspace, settings.job, corpus, model)
            Trainer(job, checkpoint_file(workspace, key), ranks=ranks).fit()
    if not ranks.is_main:
        sys.exit(0)  # only the main rank writes the model and the result

    fine_tuning = _fine_tuning(start_digest, state)
    teacher = corpus.manifest.teacher
    licences = [
        inherited.licence,
        teacher and teacher.licence,
        settings.data.licence or corpus.manifest.licence,
    ]
    model.provenance = Provenance(
        origin=_origin(settings.train.init, state, teacher),
        teacher_digest=teacher.digest if teacher else None,
        data_version=corpus.version,
        synthetic=corpus.manifest.synthetic,
        licence="; ".join(dict.fromkeys(part for each in licences if each for part in each.split("; ")))
        or None,
        **record_training_songs(workspace, corpus, inherited if start else None),
        settings=settings.model_dump(),
        search=search,
        code_version=state.code_version,
        run_id=run_id,
        steps=state.step,
        trial_steps=state.trial_steps,
        valid_sdr=state.best_sdr,
        curves=Curves(loss=state.loss_curve, valid_sdr=state.valid_curve),
        fine_tuning=fine_tuning,
    )
    if settings.quantize:
        model = _in_int8(model, open_version(workspace, data_version), settings)
    save_model(model, out)
    return Trained(
        model=out,
        key=key,
        steps=state.step,
        world_size=state.world_size,
        valid_sdr=state.best_sdr,
        parameters=model.count_parameters(),
        seconds=state.seconds,
        real_time_factor=state.real_time_factor,
        synthetic=corpus.manifest.synthetic,
        reused=reused,
        best_step=state.best_step,
        start_sdr=state.start_sdr,
        diverged=state.diverged,
    )


def open_start(workspace: Workspace, settings: Settings) -> SeparationModel[Any] | None:
    """The model that `train.init` names. An int8 one is trained in its fp32 weights."""
    if not settings.train.init:
        return None
    start = open_model(workspace, settings.train.init, settings.name)
    start.int8_ranges = {}
    return start


def _stopped_in_format_1(
    workspace: Workspace, settings: Settings, corpus: Corpus, ranks: Ranks
) -> tuple[Settings, SeparationModel[Any], str] | None:
    """The settings, model and inputs of a training that format 1 began with its own default network."""
    if settings.model.get("bands") != "auto" and settings.train.keep != "last":
        return None
    settings = with_earlier_defaults(settings)
    model = initial_model(settings.job, corpus)
    inputs = training_inputs(settings.job, corpus.version, model)
    is_stopped = ranks.is_main and resumable_key(workspace, inputs) == inputs  # later keys have a suffix
    return (settings, model, inputs) if ranks.sum(is_stopped)[0] else None


def _origin(start: str | None, state: TrainingState, teacher: Teacher | None) -> str | None:
    parts = []
    if start:
        parts.append(f"fine-tuned from {start}" + ("" if state.best_step else ", whose weights it keeps"))
    if teacher:
        parts.append(
            f"distilled from the model {teacher.digest}" + (f" ({teacher.origin})" if teacher.origin else "")
        )
    return "; ".join(parts) or None


def _in_int8(model: SeparationModel[Any], corpus: Corpus, settings: Settings) -> SeparationModel[Any]:
    """A training is not thrown away for its rounding."""
    try:
        return quantize(model, corpus, settings.separate, settings.device).model
    except NoInt8Error as error:
        log.warning("The model is not an int8 one. %s", error)
        return model


def _fine_tuning(start_digest: str, state: TrainingState) -> FineTuning | None:
    """The record of a fine-tuning, with a warning if it did not go well."""
    if state.start_sdr is None:
        return None
    if state.diverged:
        log.warning("%s", state.diverged)
    if not state.best_step:
        tried = [f"{sdr:.2f}" for step, sdr in state.valid_curve if step]
        log.warning(
            "Fine-tuning did not improve on the starting model, so the result is the starting model. "
            "Its validation SDR is %.2f dB%s. Try a lower fine_tune.learning_rate, or more songs.",
            state.start_sdr,
            f", and the last of the tuned weights gave {tried[-1]} dB" if tried else "",
        )
    elif state.diverged:
        log.warning("The result is the weights of step %d, which validated best.", state.best_step)
    return FineTuning(
        start_digest=start_digest,
        start_sdr=state.start_sdr,
        best_step=state.best_step,
        diverged=state.diverged,
    )


def can_resume(workspace: Workspace, settings: Settings, corpus: Corpus, search: SearchResult) -> bool:
    """Whether `train` would go on with a stopped training of this search's winner."""
    settings, model = _settings_and_model(settings, corpus, open_start(workspace, settings), search)
    if resumable_key(workspace, training_inputs(settings.job, corpus.version, model)):
        return True
    return _stopped_in_format_1(workspace, settings, corpus, Ranks(torch.device("cpu"))) is not None


def _settings_and_model(
    settings: Settings, corpus: Corpus, start: SeparationModel[Any] | None, search: SearchResult | None
) -> tuple[Settings, SeparationModel[Any]]:
    """The settings that the training really has, and its model with the initial weights."""
    if search:
        settings = apply_params(settings, search.best_params)
    architecture = describe(start).architecture if start else with_model_defaults(settings.model)
    settings = with_fine_tuning_recipe(with_overrides(settings, {"model": architecture}), start)
    return settings, initial_model(settings.job, corpus, start)


def _train_on_main_rank(
    request: TrainingRequest, settings: JobSettings, corpus: Corpus, model: SeparationModel[Any], ranks: Ranks
) -> tuple[TrainingState, str, bool]:
    """The final state, the MLflow run's id, and whether the training had already ended."""
    workspace, key = request.workspace, request.key
    earlier = stored_states(workspace, key).get(key)
    if earlier and earlier.code_identity != training_code(type(model)):
        log.warning(
            "The first %d steps of this training were taken by other code, and are kept. "
            "`svs run --fresh` trains from the start.",
            earlier.step,
        )
    with MlflowRun.open(workspace, "train", key).active() as run:
        run.set_tags({"data_version": corpus.version, "synthetic": corpus.manifest.synthetic})
        sections = {"seed", "stems", "model", "train", *(["fine_tune"] if settings.train.init else [])}
        run.log_params(dict(flatten(settings.model_dump(include=sections))))
        if launch := _launcher(settings.distributed):
            state = request.run_until_done(settings, corpus.version, model, run.id, launch)
        else:
            job = TrainingJob.of(workspace, settings, corpus, model)
            state = Trainer(job, request.checkpoint, run, ranks=ranks if under_torchrun() else None).fit()
    if reused := bool(earlier and earlier.finished):
        log.info("This training already ended at step %d.", state.step)
    return state, run.id, reused


def _uses_trainjob() -> bool:
    return os.environ.get("SVS_TRAINJOB") == "1" and not under_torchrun()


def _launcher(settings: DistributedSettings) -> Launcher | None:
    """What starts the ranks, unless this process is to train."""
    if under_torchrun():
        return None
    if _uses_trainjob():
        from svs.cluster.trainjob import run_trainjob  # local runs skip this slow import

        return run_trainjob
    return run_torchrun if (settings.processes or 1) > 1 else None
