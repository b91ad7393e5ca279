"""An evaluation's scores in MLflow. A score has the same name in the training's run and in the version's."""

import logging

from mlflow.exceptions import MlflowException

from svs.evaluation.results import Evaluation
from svs.models.provenance import Provenance
from svs.tracking.mlflow_runs import DataSet, MlflowRun, client
from svs.workspace import Workspace

log = logging.getLogger(__name__)


def training_data(provenance: Provenance) -> DataSet | None:
    return DataSet(provenance.data_version, provenance.synthetic) if provenance.data_version else None


def log_scores(run: MlflowRun, evaluation: Evaluation, provenance: Provenance) -> None:
    """Each as `[synthetic_][<data>_]<split>_<stem>_<metric>`, such as `test_vocals_SDR`."""
    data = DataSet(evaluation.data_version, evaluation.synthetic)
    prefix = "synthetic_" if data.synthetic else ""
    # Scores on other data must not replace those on the model's own. An imported model has none of its own.
    if provenance.data_version not in (None, data.version):
        prefix += f"{data.short_version}_"
    run.log_data(data, "evaluation")
    run.log_metrics(
        {
            f"{prefix}{evaluation.split}_{stem}_{metric}": score
            for stem, scores in evaluation.scores.items()
            for metric, score in scores.items()
        }
    )


def add_to_training_run(workspace: Workspace, evaluation: Evaluation, provenance: Provenance) -> None:
    """Nothing is added if that run was deleted, or belongs to another workspace."""
    run_id = str(provenance.run_id)
    try:
        is_active = client(workspace).get_run(run_id).info.lifecycle_stage == "active"
    except MlflowException as error:
        if error.error_code != "RESOURCE_DOES_NOT_EXIST":
            log.warning("The scores were not added to the MLflow run %s: %s", run_id, error.message)
        return
    if is_active:
        log_scores(MlflowRun(workspace, run_id), evaluation, provenance)
