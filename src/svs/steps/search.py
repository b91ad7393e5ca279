"""The search step: a data version in, the best settings out."""

import logging

from svs.data.versions.index import open_version
from svs.models.provenance import SearchResult
from svs.search.study import Study
from svs.search.supervisor import start_workers
from svs.settings import Settings
from svs.training.job import check_trainable, signature_for
from svs.workspace import Workspace

log = logging.getLogger(__name__)


def search(workspace: Workspace, settings: Settings, data_version: str) -> SearchResult | None:
    """Bring the settings' Optuna study up to `search.trials` trials. Called again, it resumes the study.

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
    check_trainable(corpus, signature_for(settings.job, corpus).stems)
    study, budget = Study.open(workspace, settings.study, corpus.version), settings.search.trials
    synthetic = corpus.manifest.synthetic
    with start_workers(study, corpus.version, synthetic) as wait:
        from svs.search.worker import study_run  # MLflow is imported while the workers start

        with study_run(study).active() as run:
            run.set_tags({"study": study.name, "data_version": corpus.version, "synthetic": synthetic})
            wait()
            result = study.result(synthetic)
            run.log_metrics({"best_valid_sdr": result.best_value}, len(result.trials))
    if len(result.trials) < budget:
        log.info("The search space holds only %d combinations that can be built.", len(result.trials))
    return result
