"""Demucs's bag of models: a YAML that names the files beside it, with a weight for each file and stem."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field, PositiveFloat

from svs.errors import UserError
from svs.models.base import SeparationModel
from svs.models.combined import MAX_NETWORKS
from svs.models.ensembles.build import average
from svs.models.exchange.htdemucs import import_htdemucs
from svs.settings.strict import LenientModel, validate
from svs.settings.yaml_reader import read_yaml

Name = Annotated[str, Field(pattern=r"^\w[\w.-]*$")]
Weight = Annotated[float, Field(ge=0, allow_inf_nan=False)]


class _Bag(LenientModel):
    models: list[Name] = Field(min_length=1, max_length=MAX_NETWORKS)
    weights: list[list[Weight]] | None = None  # a row for each model; None is a plain average
    segment: PositiveFloat | None = None


def import_bag(path: Path, locate: Callable[[str], Path] | None = None) -> SeparationModel[Any]:
    """Its one model, or an ensemble of its models. `locate` gives the file of each, by default beside it."""
    bag = _read_bag(path)
    files = [(locate or partial(_file_beside, path))(name) for name in bag.models]
    models = [import_htdemucs(file, bag.segment) for file in files]
    signature = models[0].signature
    if any(model.signature != signature for model in models):
        raise UserError(f"The models of {path} differ in their stems or their format. Import each by itself.")
    rows = bag.weights or [[1.0] * len(signature.stems)] * len(models)
    _check_weights(rows, len(models), signature.stems, path)
    counted = [(model, row) for model, row in zip(models, rows, strict=True) if any(row)]
    if len(counted) == 1:
        return counted[0][0]
    weights = {stem: [row[column] for _, row in counted] for column, stem in enumerate(signature.stems)}
    return average([model for model, _ in counted], weights)


def _check_weights(rows: list[list[float]], models: int, stems: list[str], path: Path) -> None:
    has_shape = [len(row) for row in rows] == [len(stems)] * models
    if not (has_shape and all(map(any, zip(*rows, strict=True)))):
        raise UserError(
            f"The weights in {path} do not fit its models. Give each model a row with a number for each of "
            f"{', '.join(stems)}, and each stem a weight above 0 in some row."
        )


def _read_bag(path: Path) -> _Bag:
    document = read_yaml(path)
    if not isinstance(document, dict) or "models" not in document:
        raise UserError(
            f"{path} is not a bag of Demucs's models. "
            "If it is of MSST, give the checkpoint, and this as --config."
        )
    try:
        return validate(_Bag, document)
    except UserError as error:
        raise UserError(f"The bag {path} cannot be used. {error}") from error


def _file_beside(bag: Path, name: str) -> Path:
    """A released `.th` file has a hash after its name."""
    for pattern in (f"{name}.safetensors", f"{name}.th", f"{name}-*.th"):
        found = sorted(bag.parent.glob(pattern))
        if len(found) > 1:
            raise UserError(
                f"Both {found[0]} and {found[1]} could be the model {name} of {bag}. Move one away."
            )
        if found:
            return found[0]
    raise UserError(f"{bag} names the model {name}. Put its .th or .safetensors file beside it.")
