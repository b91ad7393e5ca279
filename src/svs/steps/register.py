"""The register step: a model folder and its evaluation in, a model version out."""

from pathlib import Path

from svs.errors import UserError
from svs.evaluation.results import read_evaluation
from svs.models.folder import load_model, model_digest
from svs.registry import DEFAULT_NAME, SYNTHETIC_NAME
from svs.registry.publish import publish
from svs.results import Registered
from svs.settings import Settings
from svs.workspace import Workspace


def register(
    workspace: Workspace, settings: Settings, model_folder: Path, evaluation_folder: Path | None = None
) -> Registered:
    """Add a model to MLflow's registry. One that is there keeps its version, and takes the new scores.

    Args:
        workspace: It names the MLflow server, or holds MLflow's files.
        settings: It reads `name`.
        model_folder: What `train` wrote.
        evaluation_folder: What `evaluate` wrote for this model, for its card and its report.

    Returns:
        The registered model's name and the version number, which `promote` takes.

    Example:
        register(workspace, settings, Path("model"), Path("scores")).version  # 3
    """
    model = load_model(model_folder)
    broken = [key for key, tensor in model.state_dict().items() if not tensor.isfinite().all()]
    if broken:
        raise UserError(
            f"{model_folder} has weights that are not numbers ({broken[0]}), so it is not registered. "
            "Train again, with a lower train.learning_rate."
        )
    if evaluation_folder and read_evaluation(evaluation_folder).model_digest != model_digest(model):
        raise UserError(
            f"{evaluation_folder} is not an evaluation of {model_folder}. "
            "Make one with `svs evaluate --model`, or register without it."
        )
    name = settings.name or (SYNTHETIC_NAME if model.provenance.synthetic else DEFAULT_NAME)
    return Registered(name=name, version=publish(workspace, name, model, evaluation_folder))
