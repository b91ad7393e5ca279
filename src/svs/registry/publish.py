"""Adding a version to the registry: its files, its lineage, its scores and its card."""

import logging
import shutil
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from mlflow.entities.model_registry import ModelVersion

from svs.evaluation.logged_scores import log_scores, training_data
from svs.evaluation.results import REPORT, SCORES, read_evaluation
from svs.models.base import SeparationModel
from svs.models.combined import members_of
from svs.models.folder import WEIGHTS, describe, model_digest
from svs.plugins import records_of
from svs.registry.artifacts import ARTIFACT, CARD, DOCUMENTS, MODEL_FOLDER, BrokenArtifactError, checksum
from svs.registry.card import write_card
from svs.registry.lineage import SCORES_TAG, Lineage, Scores
from svs.registry.listing import model_names, search_versions
from svs.registry.pyfunc import save_pyfunc
from svs.registry.versions import open_version_model, verify_documents, verify_model_files
from svs.settings.layers import flatten
from svs.settings.schema import fingerprint
from svs.storage.checksums import write_checksums
from svs.storage.locks import confirm_leases, lock
from svs.tracking.mlflow_runs import MlflowRun, client, run_name
from svs.workspace import Workspace

log = logging.getLogger(__name__)


def publish(workspace: Workspace, name: str, model: SeparationModel[Any], evaluated: Path | None) -> int:
    """The model's version under `name`, made if it has none. `evaluated` is the folder of its evaluation."""
    digest = model_digest(model)
    with lock(workspace, f"the versions of {name}"):
        known = search_versions(workspace, name, digest)
        if known:
            log.info("This very model is already in the registry, so it keeps its version.")
            return _refresh(workspace, known[0], model, evaluated)
        key = fingerprint("register", name, digest)
        data = training_data(model.provenance)
        with MlflowRun.open(workspace, f"register {name}", key, data=data).active() as run:
            source, weights = _store_model(run, model)
            lineage = _lineage(model, weights)
            run.log_params(dict(flatten(model.provenance.settings)))
            tags = lineage.tags() | _store_documents(run, name, model, lineage, evaluated)
        # The version comes last, so that none is ever seen without its files.
        mlflow = client(workspace)
        if name not in model_names(workspace):
            mlflow.create_registered_model(name)
        confirm_leases()
        version = mlflow.create_model_version(name, source, run.id, tags, description=lineage.label).version
        run.rename(run_name(f"register {lineage.label}", data, f"{name} version {version}"))
        return int(version)


def _refresh(
    workspace: Workspace, entry: ModelVersion, model: SeparationModel[Any], evaluated: Path | None
) -> int:
    """Restore a known version's files if they are damaged, and attach its latest evaluation."""
    version = int(entry.version)
    lineage = Lineage.from_tags(entry.tags)
    tags: dict[str, str] = {}
    run = MlflowRun(workspace, str(entry.run_id))
    with suppress(BrokenArtifactError):
        model = open_version_model(workspace, entry.name, version)  # keep its original provenance
    if not _is_whole(verify_model_files, workspace, entry):
        lineage = _lineage(model, _store_model(run, model)[1])
        tags |= lineage.tags()
        log.warning("The stored files of %s version %d were damaged, and are restored.", entry.name, version)
    has_only_a_card = SCORES_TAG not in entry.tags
    if evaluated or (has_only_a_card and (tags or not _is_whole(verify_documents, workspace, entry))):
        tags |= _store_documents(run, entry.name, model, lineage, evaluated)
    confirm_leases()
    for key, value in tags.items() - entry.tags.items():
        client(workspace).set_model_version_tag(entry.name, entry.version, key, value)
    return version


def _is_whole(
    verify: Callable[[Workspace, ModelVersion], None], workspace: Workspace, entry: ModelVersion
) -> bool:
    try:
        verify(workspace, entry)
    except BrokenArtifactError:
        return False
    return True


def _store_model(run: MlflowRun, model: SeparationModel[Any]) -> tuple[str, str]:
    """The stored model's URI, and the checksum of its weights."""
    with TemporaryDirectory(prefix="svs-") as scratch:
        save_pyfunc(model, Path(scratch))
        write_checksums(Path(scratch, MODEL_FOLDER))  # which is also downloaded alone
        write_checksums(Path(scratch))
        confirm_leases()
        return run.log_folder(Path(scratch), ARTIFACT), checksum(Path(scratch, MODEL_FOLDER, WEIGHTS))


def _store_documents(
    run: MlflowRun, name: str, model: SeparationModel[Any], lineage: Lineage, evaluated: Path | None
) -> dict[str, str]:
    """Store the card, the scores and the report. Returns the tags that summarise the scores."""
    evaluation = read_evaluation(evaluated) if evaluated else None
    with TemporaryDirectory(prefix="svs-") as scratch:
        Path(scratch, CARD).write_text(write_card(name, model, lineage, evaluation), encoding="utf-8")
        for file in (SCORES, REPORT):
            if evaluated and (evaluated / file).is_file():
                shutil.copyfile(evaluated / file, Path(scratch, file))
        write_checksums(Path(scratch))
        confirm_leases()
        run.log_folder(Path(scratch), DOCUMENTS)
    if evaluation is None:
        return {}
    log_scores(run, evaluation, model.provenance)
    fields = evaluation.model_dump(include={"data_version", "split", "tracks", "synthetic", "plugins"})
    return {SCORES_TAG: Scores(stems=evaluation.scores, **fields).model_dump_json()}


def _lineage(model: SeparationModel[Any], weights_checksum: str) -> Lineage:
    source = model.provenance
    shared = {"origin", "data_version", "synthetic", "code_version", "steps", "trial_steps", "valid_sdr"}
    return Lineage(
        digest=model_digest(model),
        checksum=weights_checksum,
        architecture=describe(model).architecture,
        parameters=model.count_parameters(),
        stems=model.signature.stems,
        start_digest=source.fine_tuning.start_digest if source.fine_tuning else None,
        teacher_digest=source.teacher_digest,
        members=[model_digest(member) for member in members_of(model)],
        member_data_versions=source.member_data_versions,
        int8=bool(model.int8_ranges),
        study=source.search.study if source.search else None,
        trial=source.search.best_trial if source.search else None,
        training_run=source.run_id,
        published=None if model.int8_ranges else source.published,  # rounding changes the score
        plugins=[*records_of(model.entries()), *source.plugins],
        **source.model_dump(include=shared),
    )
