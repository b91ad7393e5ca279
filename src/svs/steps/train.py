"""The train step: a data version and settings in, a model folder out."""

import logging
from pathlib import Path

from svs.data.versions import open_version
from svs.models.catalog import complete_section
from svs.models.folder import check_model_folder, describe, model_digest, save_model
from svs.models.provenance import Curves, Provenance, SearchResult
from svs.registry.reference import open_model
from svs.search.space import apply_params
from svs.settings import Settings, Strict
from svs.settings.layers import changed, flatten
from svs.settings.schema import fingerprint
from svs.storage.locks import lock
from svs.tracking.runs import Run
from svs.training.job import Job
from svs.training.loop import Trainer
from svs.workspace import Workspace

log = logging.getLogger(__name__)


class Trained(Strict):
    model: Path
    steps: int
    world_size: int
    valid_sdr: float | None
    parameters: int
    seconds: float
    real_time_factor: float | None
    synthetic: bool
    reused: bool  # an earlier run had already finished this training


def train(
    workspace: Workspace, settings: Settings, data_version: str, out: Path, search: SearchResult | None = None
) -> Trained:
    """Train the winner of `search`, or else the settings' model. The same training resumes where it was."""
    check_model_folder(out)
    corpus = open_version(workspace, data_version)
    if search:
        settings = apply_params(settings, search.best_params)
    start = open_model(workspace, settings.train.init, settings.name) if settings.train.init else None
    architecture = describe(start).architecture if start else complete_section(settings.model)
    job = Job.of(workspace, changed(settings, {"model": architecture}), corpus, start)
    model, inherited = job.model, job.model.provenance
    # The initial weights stand for the architecture, the stems and the audio format.
    recipe = settings.train.model_dump(exclude={"init", "checkpoint_seconds"})
    key = fingerprint(corpus.version, model_digest(model), settings.seed, recipe, settings.separate.overlap)

    with lock(workspace, f"the training {key}"), Run.open(workspace, "train", key).active() as run:
        run.set_tags({"data_version": corpus.version, "synthetic": corpus.manifest.synthetic})
        run.log_params(dict(flatten(job.settings.model_dump(include={"seed", "stems", "model", "train"}))))
        trainer = Trainer(job, workspace.folder("checkpoints") / f"{key}.safetensors", run)
        reused = trainer.state.finished
        if trainer.state.step:
            log.info(
                "This training %s step %d.",
                "already ended at" if reused else "resumes from",
                trainer.state.step,
            )
        state = trainer.fit()

    licences = [inherited.licence, settings.data.licence or corpus.manifest.licence]
    model.provenance = Provenance(
        origin=f"fine-tuned from {settings.train.init}" if start else None,
        data_version=corpus.version,
        synthetic=corpus.manifest.synthetic,
        licence="; ".join(dict.fromkeys(filter(None, licences))) or None,
        trained_on=sorted({*inherited.trained_on, *(song.digest for song in corpus.songs("train"))}),
        settings=job.settings.model_dump(),
        search=search,
        code_version=state.code_version,
        run_id=run.id,
        steps=state.step,
        valid_sdr=state.best_sdr,
        curves=Curves(loss=state.loss_curve, valid_sdr=state.valid_curve),
    )
    save_model(model, out)
    return Trained(
        model=out,
        steps=state.step,
        world_size=1,
        valid_sdr=state.best_sdr,
        parameters=model.count_parameters(),
        seconds=state.seconds,
        real_time_factor=state.real_time_factor,
        synthetic=corpus.manifest.synthetic,
        reused=reused,
    )
