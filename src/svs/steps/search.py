"""The search step: a data version in, the best settings out."""

import logging
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

from svs.compat.studies import earlier_studies, reopen_lost_trials
from svs.data.corpus import Corpus
from svs.data.versions.index import open_version
from svs.errors import UserError
from svs.models.folder import describe, model_digest, save_model
from svs.models.provenance import SearchResult
from svs.search.attributes import StudyAttributes
from svs.search.coverage import impossible_cells
from svs.search.fixed_policy import FixedPolicy
from svs.search.proposals import possibility_check
from svs.search.study import (
    Study,
    stored_studies,
    stored_study_names,
    study_code,
    study_key,
    study_name,
)
from svs.search.supervisor import start_workers
from svs.settings import Settings
from svs.settings.layers import with_overrides
from svs.settings.schema import StudySettings
from svs.storage.reconnect import retry_on_disconnect
from svs.training.job import check_trainable, initial_model, signature_for
from svs.workspace import Workspace

log = logging.getLogger(__name__)


def search(workspace: Workspace, settings: Settings, data_version: str) -> SearchResult | None:
    """Spend the search's budget, in minutes or in trials, on its Optuna study. Called again, it resumes.

    Args:
        workspace: Where the study and its MLflow runs are stored.
        settings: It reads `search`, and the model and recipe that the trials vary.
        data_version: What `prepare` returned. Trials train on `train` and are scored on `valid`.

    Returns:
        The trials and the best one's parameters, or None if the settings ask for no search.

    Example:
        search(workspace, settings, version).best_params  # {"model.block": "tfc-tdf", "model.depth": 7}
    """
    if not settings.searches:
        return None
    corpus = open_version(workspace, data_version)
    if settings.train.init is None:
        return _search(workspace, settings, corpus)
    with TemporaryDirectory(dir=workspace.folder("scratch")) as scratch:
        return _search(workspace, _with_saved_start(workspace, settings, corpus, Path(scratch)), corpus)


def has_stopped_study(workspace: Workspace, settings: Settings, corpus: Corpus) -> bool:
    """Whether a study of these settings has trials left, or its winner a stopped training."""
    key = study_key(settings.study, corpus.version)
    names = [name for name, attributes in stored_studies(workspace).items() if attributes.key == key]
    studies = (Study.open(workspace, settings.study, corpus.version, name) for name in names)
    return any(_has_work_left(reopen_lost_trials(study), settings, corpus) for study in studies)


def _with_saved_start(workspace: Workspace, settings: Settings, corpus: Corpus, scratch: Path) -> Settings:
    """Settings that describe the starting model, and name a copy of it: workers do not open the registry."""
    from svs.registry.reference import open_start  # it imports MLflow

    start = open_start(workspace, settings)
    assert start
    signature = initial_model(settings.job, corpus, start).signature
    folder = scratch / model_digest(start)
    save_model(start, folder)
    audio = {"data.sample_rate": signature.sample_rate, "data.channels": signature.channels}
    model = {"train.init": str(folder), "model": describe(start).architecture, "stems": signature.stems}
    return with_overrides(settings, audio | model | {"search.presets": {}})


def _search(workspace: Workspace, settings: Settings, corpus: Corpus) -> SearchResult:
    check_trainable(corpus, signature_for(settings.job, corpus).stems)
    study = _open_study(workspace, settings, corpus)
    if study.attributes.code != study_code(settings.study) and study.finished():
        log.warning(
            "The study %s was begun by other code, and its trials keep their scores. "
            "`svs run --fresh` searches anew.",
            study.name,
        )
    for where in study.space.whole_number_ranges(study.settings):
        log.warning("%s tries only whole numbers. For fractions, write its ends as 0.0 and 1.0 are.", where)
    synthetic = corpus.manifest.synthetic
    with start_workers(study, corpus.version, synthetic) as wait:
        _mark_impossible_cells(study, corpus)
        from svs.search.worker import study_run, tag_outcomes  # MLflow is imported while the workers start

        with study_run(study).active() as run:
            run.set_tags({"study": study.name, "data_version": corpus.version, "synthetic": synthetic})
            wait()
            result = study.result(synthetic)
            run.log_metrics({"best_valid_sdr": result.best_value}, len(result.trials))
            tag_outcomes(study, result)
    if not study.settings.search.total_minutes and len(result.trials) < study.settings.search.trials:
        log.info("The search space holds only %d combinations that can be built.", len(result.trials))
    elif study.settings.search.total_minutes and sum(bool(t.curve) for t in result.trials) == 1:
        log.warning(
            "The search compared nothing, as only one trial has a score. If it ran out of time, raise "
            "search.total_minutes, which is --minutes in `svs search`."
        )
    return result


@retry_on_disconnect
def _mark_impossible_cells(study: Study, corpus: Corpus) -> None:
    if study.attributes.impossible is None:
        is_possible = possibility_check(study.settings, study.space, signature_for(study.settings, corpus))
        cells = impossible_cells(study.settings, study.space, is_possible)
        StudyAttributes(impossible=cells).write(study.optuna)


def _open_study(workspace: Workspace, settings: Settings, corpus: Corpus) -> Study:
    """This code's study, unless one that other code began is named, or has work left."""
    code = study_code(settings.study)
    for study in map(reopen_lost_trials, _begun_by_other_code(workspace, settings.study, corpus.version)):
        is_chosen = settings.search.study or study.attributes.is_continued_by(code)
        if is_chosen or _has_work_left(study, settings, corpus):
            StudyAttributes.continued_by(code).write(study.optuna)  # so that a rerun chooses the same
            if settings.search.total_minutes and not study.settings.search.total_minutes:
                log.warning(
                    "The study %s has trials of a fixed length, so --trials is its budget.", study.name
                )
            return study
    return reopen_lost_trials(Study.open(workspace, settings.study, corpus.version))


def _begun_by_other_code(workspace: Workspace, settings: StudySettings, data_version: str) -> Iterator[Study]:
    yield from earlier_studies(workspace, settings, data_version)
    if settings.search.study:
        return
    names = stored_study_names(workspace, settings, data_version)
    if study_name(settings, data_version) not in names:
        for name in reversed(names):
            yield Study.open(workspace, settings, data_version, name)


def _has_work_left(study: Study, settings: Settings, corpus: Corpus) -> bool:
    """Trials, or its winner's training: a new study might choose another winner, and leave that behind."""
    from svs.steps.train import can_resume  # it imports MLflow

    if study.settings.search.total_minutes:
        has_trials_left = not study.is_concluded()
    else:
        has_trials_left = FixedPolicy(study, signature_for(settings.job, corpus)).has_trials_left()
    if has_trials_left:
        return True
    try:
        result = study.result(corpus.manifest.synthetic)
    except UserError:  # it has no winner
        return False
    return can_resume(study.workspace, settings, corpus, result)
