"""The model folder: `model.json` describes the model, and `weights.safetensors` has its weights."""

import hashlib
import json
from pathlib import Path
from typing import Any

import torch
from pydantic import Field
from safetensors import SafetensorError
from safetensors.torch import load_file, save_file

from svs.errors import UserError
from svs.models.base import SeparationModel, Signature
from svs.models.factory import build_model
from svs.models.families import FAMILIES
from svs.models.provenance import Provenance
from svs.models.unet_block import BLOCKS
from svs.plugins import PluginRecord
from svs.settings import StrictModel, validate
from svs.storage.files import atomic_file, check_replaceable, read_document, usual_permissions, write_document

FORMAT = 2  # the newest that can be read; it added `int8_ranges`, and is written only for those
DESCRIPTION = "model.json"
WEIGHTS = "weights.safetensors"


class Description(StrictModel):
    architecture: dict[str, Any]
    signature: Signature
    provenance: Provenance
    int8_ranges: dict[str, list[float]] = Field(default={}, exclude_if=lambda ranges: not ranges)
    # Only to say what is missing: a class is found by its name in `architecture`, among those installed.
    plugins: list[PluginRecord] = Field(default=[], exclude_if=lambda plugins: not plugins)


def check_model_folder(folder: Path) -> None:
    """Refuse, before any work, a folder that holds something other than a model."""
    check_replaceable(folder, WEIGHTS)


def save_model(model: SeparationModel[Any], folder: Path) -> None:
    """Write the folder. The description goes last, so an interrupted write is never mistaken for a model."""
    check_model_folder(folder)
    with atomic_file(folder / WEIGHTS) as draft, usual_permissions(draft):
        save_file(_weights(model), draft)
        (folder / DESCRIPTION).unlink(missing_ok=True)
    write_document(folder / DESCRIPTION, FORMAT if model.int8_ranges else 1, describe(model).model_dump())


def load_model(folder: Path) -> SeparationModel[Any]:
    """The folder's model, on the CPU and ready to separate."""
    description = read_description(folder)
    require_plugins(description)
    with torch.random.fork_rng(devices=[]):  # initial weights must not use up the caller's random numbers
        model = build_model(description.architecture, description.signature)
    try:
        with (folder / WEIGHTS).open("rb"):  # safetensors would say that an unreadable file is missing
            model.load_state_dict(load_file(folder / WEIGHTS))
    except PermissionError:
        raise
    except (OSError, SafetensorError, RuntimeError) as error:
        cause = str(error).partition("\n")[0]
        raise UserError(
            f"{folder / WEIGHTS} is damaged or belongs to another model ({cause}). Restore it or train again."
        ) from error
    model.provenance = description.provenance
    model.int8_ranges = description.int8_ranges
    return model.eval()


def read_description(folder: Path) -> Description:
    if not (folder / DESCRIPTION).is_file():
        raise UserError(f"{folder} is not a model folder: it has no {DESCRIPTION}. `svs train` writes one.")
    return validate(Description, read_document(folder / DESCRIPTION, "model", FORMAT), DESCRIPTION)


def require_plugins(description: Description) -> None:
    for record in description.plugins:
        for kind in (FAMILIES, BLOCKS):
            if record.kind == kind.noun:
                kind.require(record, "This model")


def describe(model: SeparationModel[Any]) -> Description:
    architecture = {"family": model.family, **model.config.stored()}
    return Description(
        architecture=architecture,
        signature=model.signature,
        provenance=model.provenance,
        int8_ranges=model.int8_ranges,
        plugins=[entry.record() for entry in model.entries() if not entry.is_builtin],
    )


def model_digest(model: SeparationModel[Any]) -> str:
    """The same for two models exactly when they compute the same, wherever they came from."""
    digest = hashlib.sha256(
        json.dumps(describe(model).model_dump(exclude={"provenance", "plugins"}), sort_keys=True).encode()
    )
    for _, tensor in sorted(_weights(model).items()):
        digest.update(tensor.numpy().tobytes())
    return digest.hexdigest()[:16]


def _weights(model: SeparationModel[Any]) -> dict[str, torch.Tensor]:
    return {name: tensor.detach().cpu().contiguous() for name, tensor in model.state_dict().items()}
