"""A version as `mlflow.pyfunc.load_model` runs it: the model folder, and the code that reads it."""

import logging
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import mlflow.pyfunc
from mlflow.models import Model, ModelSignature
from mlflow.types import ParamSchema, ParamSpec
from numpy.typing import ArrayLike

from svs.audio import Samples
from svs.models.base import SeparationModel
from svs.models.folder import load_model, save_model
from svs.plugins import records_of
from svs.separation.separator import Separator

log = logging.getLogger(__name__)

PACKAGE = Path(__file__).parents[1]
LIGHT = PACKAGE / "requirements-light.txt"
FOR_PYFUNC = ("mlflow-skinny", "pandas")  # what `mlflow.pyfunc` itself imports


class SeparatorFunction:
    def __init__(self, separator: Separator) -> None:
        self.separator = separator

    def predict(self, model_input: ArrayLike, params: Mapping[str, Any] | None = None) -> dict[str, Samples]:
        """Float `(samples,)` or `(channels, samples)`, of any length, to stems of the same shape."""
        rate = (params or {}).get("sample_rate", self.separator.model.signature.sample_rate)
        return self.separator.separate(model_input, rate)


def _load_pyfunc(data_path: str) -> SeparatorFunction:
    """MLflow's entry point."""
    return SeparatorFunction(Separator(load_model(Path(data_path))))


def save_pyfunc(model: SeparationModel[Any], folder: Path) -> None:
    """Write an MLflow model, which holds the model folder as `data/model`."""
    rate = ParamSpec("sample_rate", "long", model.signature.sample_rate)
    with TemporaryDirectory(prefix="svs-") as scratch:
        save_model(model, Path(scratch, "model"))
        mlflow.pyfunc.save_model(
            str(folder),
            loader_module=__name__,
            data_path=str(Path(scratch, "model")),
            code_paths=[str(PACKAGE)],
            # No input schema: MLflow's tensors have one free dimension, and audio has two.
            mlflow_model=Model(signature=ModelSignature(params=ParamSchema([rate]))),
            pip_requirements=[*requirements(), *_plugin_requirements(model)],
        )


def _plugin_requirements(model: SeparationModel[Any]) -> list[str]:
    """The packages of its network. Those of its loss and its augmentations are not needed to run it."""
    records = records_of(model.entries())
    for record in records:
        if not record.package:
            log.warning(
                "This version needs %s, so it opens only where `plugins` names that module. To run it "
                "elsewhere, or through MLflow, make the module a package: see docs/guides/plugins.md.",
                record,
            )
    return sorted({f"{record.package}=={record.version}" for record in records if record.package})


def requirements() -> list[str]:
    """The light set, at the versions that are installed. The svs package is bundled with the model."""
    names = [*(line for line in LIGHT.read_text().splitlines() if not line.startswith("#")), *FOR_PYFUNC]
    return [f"{name}=={version(name).partition('+')[0]}" for name in names]
