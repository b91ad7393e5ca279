"""The train step: a data version and settings in, a model folder out."""

import logging
import os
import sys
from pathlib import Path
from typing import Any, NamedTuple

import torch

from svs.compat.trainings import stopped_by_earlier_release
from svs.data.corpus import Corpus, Teacher
from svs.data.versions.index import open_manifest, open_version
from svs.errors import UserError
from svs.evaluation.training_songs import record_training_songs
from svs.models.base import SeparationModel
from svs.models.folder import check_model_folder, describe, save_model
from svs.models.new_stems import nearest_stem
from svs.models.provenance import Curves, FineTuning, Provenance, SearchResult, combine_licences
from svs.plan import Start, TrainingPlan, plan_training
from svs.plugins import records_of
from svs.registry.lineage import architecture_label
from svs.registry.reference import open_start
from svs.results import Trained
from svs.settings import Settings
from svs.settings.layers import flatten
from svs.settings.schema import JobSettings
from svs.steps.pod_sizes import with_node_sizes
from svs.steps.quantize import NoInt8Error, quantize
from svs.storage.locks import lock
from svs.tracking.mlflow_runs import TRAIN, DataSet, MlflowRun
from svs.training.checkpoint import TrainingState, checkpoint_file, stored_states
from svs.training.continuation import take_over_trial
from svs.training.distributed.request import Launcher, TrainingRequest
from svs.training.distributed.torchrun import local_processes, run_torchrun
from svs.training.job import training_code
from svs.training.loop import Trainer
from svs.training.ranks import Ranks, under_torchrun
from svs.training.recipe import recipe_entries
from svs.training.reuse import resumable_key, training_key
from svs.workspace import Workspace

log = logging.getLogger(__name__)


class _Fitted(NamedTuple):
    state: TrainingState  # the final one
    run_id: str  # in MLflow
    reused: bool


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
    # On a cluster, the nodes of Kubeflow's TrainJob pull the songs, and this process needs only their list.
    corpus = (open_manifest if _uses_trainjob() else open_version)(workspace, data_version)
    if settings.train.teacher and not corpus.manifest.teacher:
        raise UserError(
            "train.teacher: this data version was prepared without it. Prepare it with these settings."
        )
    plan = plan_training(settings, corpus, open_start(workspace, settings), search)
    _report_new_stems(plan)

    # A user's own torchrun runs this function on every rank. Otherwise this process is a group of one, which
    # needs no GPU: `_fit` picks the device, or starts ranks that enter at `training/distributed/node.py`.
    with Ranks.from_environment(settings.device if under_torchrun() else "cpu") as ranks:
        plan = stopped_by_earlier_release(workspace, plan, ranks) or plan
        if ranks.is_main:
            with lock(workspace, f"the training {plan.inputs}"):
                key = _choose_checkpoint(workspace, plan)
                ranks.broadcast(key.encode())  # to `_follow_main_rank`
                fitted = _fit(workspace, plan, key, ranks)
        else:
            _follow_main_rank(workspace, plan, ranks)
    if not ranks.is_main:
        sys.exit(0)  # only the main rank writes the model and the result

    model = plan.model
    model.provenance = _provenance(workspace, plan, fitted)
    if settings.quantize:
        model = _in_int8(model, open_version(workspace, data_version), plan.settings)
    save_model(model, out)
    state = fitted.state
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
        reused=fitted.reused,
        best_step=state.best_step,
        start_sdr=state.start_sdr,
        diverged=state.diverged,
    )


def can_resume(
    workspace: Workspace, settings: Settings, corpus: Corpus, search: SearchResult | None = None
) -> bool:
    """Whether `train`, with the same arguments, would go on with a stopped training."""
    plan = plan_training(settings, corpus, open_start(workspace, settings), search)
    plan = stopped_by_earlier_release(workspace, plan, Ranks(torch.device("cpu"))) or plan
    return resumable_key(workspace, plan.inputs) is not None


def _report_new_stems(plan: TrainingPlan[Settings]) -> None:
    if not plan.start:
        return
    stems = plan.model.signature.stems
    if set(stems) < set(plan.start.stems):
        log.warning(
            "The tuned model will give only %s. The starting model, %s, also gives %s, which the songs lack.",
            ", ".join(stems),
            plan.start.reference,
            ", ".join(stem for stem in plan.start.stems if stem not in stems),
        )
    for stem in stems:
        if stem not in plan.start.stems:
            log.warning(
                "The starting model has no %s, so that stem begins as its %s.",
                stem,
                nearest_stem(stem, plan.start.stems),
            )


def _choose_checkpoint(workspace: Workspace, plan: TrainingPlan[Settings]) -> str:
    """The key of the checkpoint that the training goes on from and saves to.

    A key is `plan.inputs`, and then a hash of the source code that trains. The checkpoint of this very code
    comes first, then a stopped one of other code, and then a new one. A new one begins as a copy of the
    search's winning trial, if that was a start of the same training.
    """
    code = training_code(plan.model, plan.settings.train)
    key = training_key(workspace, plan.inputs, code)
    if plan.search and not stored_states(workspace, key):
        checkpoint = checkpoint_file(workspace, key)
        take_over_trial(workspace, plan.search.study, plan.inputs, code, plan.settings.train, checkpoint)
    return key


def _follow_main_rank(workspace: Workspace, plan: TrainingPlan[Settings], ranks: Ranks) -> None:
    """Train beside the main rank, from the checkpoint that it chooses."""
    key = ranks.broadcast(b"").decode()  # it receives; only the main rank's message counts
    Trainer(plan.job(workspace), checkpoint_file(workspace, key), ranks=ranks).fit()


def _fit(workspace: Workspace, plan: TrainingPlan[Settings], key: str, ranks: Ranks) -> _Fitted:
    """Train, here or through other processes, and load the checkpoint's best weights into `plan.model`.

    The trainer restores whatever the checkpoint holds, so a finished training takes no further step.
    """
    job_settings = plan.settings.job
    corpus = plan.corpus
    stored = stored_states(workspace, key).get(key)
    if stored and stored.code_identity != training_code(plan.model, plan.settings.train):
        log.warning(
            "The first %d steps of this training were taken by other code, and are kept. "
            "`svs run --fresh` trains from the start.",
            stored.step,
        )
    request = TrainingRequest(workspace, key)
    work = f"{TRAIN} {architecture_label(describe(plan.model).architecture)}"
    data = DataSet(corpus.version, corpus.manifest.synthetic)
    with MlflowRun.open(workspace, work, key, data=data).active() as run:
        run.set_tags({"data_version": corpus.version, "synthetic": corpus.manifest.synthetic})
        sections = {"seed", "stems", "model", "train"}
        if plan.start:
            sections.add("fine_tune")
        run.log_params(dict(flatten(job_settings.model_dump(include=sections))))
        launch = _launcher(job_settings)
        if _uses_trainjob():
            job_settings = with_node_sizes(job_settings, plan.model)
        if launch:
            state = request.run_until_done(job_settings, corpus.version, plan.model, run.id, launch)
        else:
            job = plan.job(workspace)
            state = Trainer(job, request.checkpoint, run, ranks=ranks if under_torchrun() else None).fit()
    reused = stored is not None and stored.finished
    if reused:
        log.info("This training already ended at step %d.", state.step)
    return _Fitted(state, run.id, reused)


def _provenance(workspace: Workspace, plan: TrainingPlan[Settings], fitted: _Fitted) -> Provenance:
    state = fitted.state
    manifest = plan.corpus.manifest
    inherited = plan.start.provenance if plan.start else None
    return Provenance(
        origin=_origin(plan.start, plan.model.signature.stems, state, manifest.teacher),
        teacher_digest=manifest.teacher.digest if manifest.teacher else None,
        data_version=plan.corpus.version,
        synthetic=manifest.synthetic,
        licence=combine_licences(
            inherited.licence if inherited else None,
            manifest.teacher.licence if manifest.teacher else None,
            plan.settings.data.licence or manifest.licence,
        ),
        **record_training_songs(workspace, plan.corpus, inherited),
        settings=plan.settings.model_dump(exclude={"plugins"}),  # a model names no code to import
        plugins=records_of(recipe_entries(plan.settings.train)),
        search=plan.search,
        code_version=state.code_version,
        run_id=fitted.run_id,
        steps=state.step,
        trial_steps=state.trial_steps,
        valid_sdr=state.best_sdr,
        curves=Curves(loss=state.loss_curve, valid_sdr=state.valid_curve),
        fine_tuning=_fine_tuning(plan.start.digest, state) if plan.start else None,
    )


def _origin(
    start: Start | None, stems: list[str], state: TrainingState, teacher: Teacher | None
) -> str | None:
    parts = []
    if start:
        unchanged = "" if state.best_step else ", whose weights it keeps"
        other_stems = "" if start.stems == stems else f", a model of {', '.join(start.stems)}"
        parts.append(f"fine-tuned from {start.reference}{other_stems}{unchanged}")
    if teacher:
        origin = f" ({teacher.origin})" if teacher.origin else ""
        parts.append(f"distilled from the model {teacher.digest}{origin}")
    return "; ".join(parts) or None


def _in_int8(model: SeparationModel[Any], corpus: Corpus, settings: Settings) -> SeparationModel[Any]:
    """The model in int8, or as it is if int8 would cost too much quality."""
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


def _uses_trainjob() -> bool:
    return os.environ.get("SVS_TRAINJOB") == "1" and not under_torchrun()


def _launcher(settings: JobSettings) -> Launcher | None:
    """What starts the ranks, unless this process is to train."""
    if under_torchrun():
        return None
    if _uses_trainjob():
        from svs.cluster.trainjob import run_trainjob  # local runs skip this slow import

        return run_trainjob
    return run_torchrun if local_processes(settings) > 1 else None
