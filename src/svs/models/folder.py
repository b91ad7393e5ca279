"""The model folder: `model.json` describes the model, and `weights.safetensors` has its weights."""

import hashlib
import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import torch
from pydantic import Field
from safetensors import SafetensorError, safe_open
from safetensors.torch import load_file, save_file

from svs.errors import UserError, lookup
from svs.models import not_a_folder
from svs.models.base import SeparationModel, Signature
from svs.models.combined import KINDS, check_network_count, members_of
from svs.models.factory import build_model
from svs.models.families import FAMILIES
from svs.models.provenance import Provenance
from svs.models.unet_block import BLOCKS
from svs.plugins import PluginRecord
from svs.settings import StrictModel, validate
from svs.storage.checksums import crc32_of
from svs.storage.files import atomic_file, check_replaceable, read_document, usual_permissions, write_document

FORMAT = 3  # the newest that can be read; see `Description.format`
DESCRIPTION = "model.json"
WEIGHTS = "weights.safetensors"
CHECKSUM = "crc32"  # of the tensors, in the header. Earlier releases wrote none.


class Description(StrictModel):
    architecture: dict[str, Any]
    signature: Signature
    provenance: Provenance
    int8_ranges: dict[str, list[float]] = Field(default={}, exclude_if=lambda ranges: not ranges)
    # Only to say what is missing: a class is found by its name in `architecture`, among those installed.
    plugins: list[PluginRecord] = Field(default=[], exclude_if=lambda plugins: not plugins)
    members: list["Description"] = Field(default=[], exclude_if=lambda members: not members)

    @property
    def format(self) -> int:
        """The oldest format that holds it: 2 added `int8_ranges`, and 3 `members`."""
        if self.members:
            return 3
        return 2 if self.int8_ranges else 1

    @property
    def network_count(self) -> int:
        return sum(member.network_count for member in self.members) or 1


def check_model_folder(folder: Path) -> None:
    """Refuse, before any work, a folder that holds something other than a model."""
    check_replaceable(folder, WEIGHTS)


def save_model(model: SeparationModel[Any], folder: Path) -> None:
    """Write the folder. The description goes last, so an interrupted write is never mistaken for a model."""
    check_model_folder(folder)
    with atomic_file(folder / WEIGHTS) as draft, usual_permissions(draft):
        weights = _weights(model)
        save_file(weights, draft, {CHECKSUM: tensors_checksum(weights[name] for name in sorted(weights))})
        (folder / DESCRIPTION).unlink(missing_ok=True)
    description = describe(model)
    write_document(folder / DESCRIPTION, description.format, description.model_dump())


def load_model(folder: Path) -> SeparationModel[Any]:
    """The folder's model, on the CPU and ready to separate."""
    description = read_description(folder)
    check_network_count(description.network_count)
    require_plugins(description)
    with torch.random.fork_rng(devices=[]):  # initial weights must not use up the caller's random numbers
        model = _build(description)
    try:
        with (folder / WEIGHTS).open("rb"):  # safetensors would say that an unreadable file is missing
            model.load_state_dict(_read_weights(folder / WEIGHTS))
    except PermissionError:
        raise
    except (OSError, SafetensorError, RuntimeError) as error:
        cause = str(error).partition("\n")[0]
        raise UserError(
            f"{folder / WEIGHTS} is damaged or belongs to another model ({cause}). Restore it or train again."
        ) from error
    return model.eval()


def _build(description: Description) -> SeparationModel[Any]:
    """The model with its first weights."""
    if description.members:
        settings = dict(description.architecture)
        kind = lookup(KINDS, str(settings.pop("family", None)), f"{DESCRIPTION}: architecture.family")
        config = validate(kind.config_type, settings, f"{DESCRIPTION}: architecture")
        members = [_build(member) for member in description.members]
        model: SeparationModel[Any] = kind(config, description.signature, members)
    else:
        model = build_model(description.architecture, description.signature)
    model.provenance = description.provenance
    model.int8_ranges = description.int8_ranges
    return model


def _read_weights(path: Path) -> dict[str, torch.Tensor]:
    weights = load_file(path)
    with safe_open(path, "pt") as stored:
        expected = (stored.metadata() or {}).get(CHECKSUM)
    if expected and tensors_checksum(weights[name] for name in sorted(weights)) != expected:
        raise SafetensorError("it does not match its checksum")
    return weights


def tensors_checksum(tensors: Iterable[torch.Tensor]) -> str:
    return crc32_of(tensor.numpy() for tensor in tensors)


def read_description(folder: Path) -> Description:
    if not (folder / DESCRIPTION).is_file():
        raise UserError(_not_a_model(folder))
    return validate(Description, read_document(folder / DESCRIPTION, "model", FORMAT), DESCRIPTION)


def require_plugins(description: Description) -> None:
    for record in description.plugins:
        for kind in (FAMILIES, BLOCKS):
            if record.kind == kind.noun:
                kind.require(record, "This model")


def _not_a_model(path: Path) -> str:
    if (path / WEIGHTS).is_file():  # an interrupted write, which no import could mend
        return f"{path} is not a model folder: it has no {DESCRIPTION}. Restore that file, or train again."
    cause = f": it has no {DESCRIPTION}" if path.is_dir() else ""
    return f"{path} is not a model folder{cause}. {not_a_folder.remedy(path, DESCRIPTION, WEIGHTS)}"


def describe(model: SeparationModel[Any]) -> Description:
    architecture = {"family": model.family, **model.config.stored()}
    return Description(
        architecture=architecture,
        signature=model.signature,
        provenance=model.provenance,
        int8_ranges=model.int8_ranges,
        plugins=[entry.record() for entry in model.entries() if not entry.is_builtin],
        members=[describe(member) for member in members_of(model)],
    )


def model_digest(model: SeparationModel[Any]) -> str:
    """The same for two models exactly when they compute the same, wherever they came from."""
    digest = hashlib.sha256(json.dumps(_computation(describe(model)), sort_keys=True).encode())
    for _, tensor in sorted(_weights(model).items()):
        digest.update(tensor.numpy().tobytes())
    return digest.hexdigest()[:16]


def _computation(description: Description) -> dict[str, Any]:
    fields = description.model_dump(include={"architecture", "signature", "int8_ranges"})
    if description.members:
        fields["members"] = [_computation(member) for member in description.members]
    return fields


def _weights(model: SeparationModel[Any]) -> dict[str, torch.Tensor]:
    return {name: tensor.detach().cpu().contiguous() for name, tensor in model.state_dict().items()}
