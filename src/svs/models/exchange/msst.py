"""Importing and exporting the checkpoints of MSST (ZFTurbo/Music-Source-Separation-Training)."""

import re
from pathlib import Path
from typing import Any

import torch

from svs.errors import UserError
from svs.models.base import SeparationModel
from svs.models.exchange.msst_config import outline_from_config, read_config
from svs.models.exchange.msst_config_writer import config_of, write_config
from svs.models.exchange.msst_keys import FAMILY_KEYS, family_of, msst_keys
from svs.models.exchange.state_dict import Weights, read_state_dict
from svs.models.exchange.weights import check_values, first_difference, imported
from svs.models.msst_model import AS_PUBLISHED, MSSTModel
from svs.storage.files import atomic_file

SUFFIX = ".ckpt"
ROTARY_KEY = re.compile(r"layers\.\d+\.(?P<axis>\d)\.layers\.\d+\.0\.rotary_embed\.freqs")


def import_msst(checkpoint: Path, config: Path) -> SeparationModel[Any]:
    """The model in a checkpoint and its YAML, in float32 and ready to separate."""
    document = read_config(config)
    stored = read_state_dict(checkpoint)
    outline = outline_from_config(family_of(stored, checkpoint), document, config)
    return fill_outline(outline, stored, checkpoint, str(config))


def fill_outline(
    outline: SeparationModel[Any], stored: Weights, checkpoint: Path, described_by: str
) -> SeparationModel[Any]:
    """The model that `outline` has the shapes of, with the weights that were read from `checkpoint`."""
    keys = msst_keys(outline)
    expected = msst_state_dict(outline)
    stored = _with_shared_frequencies(stored, expected)
    difference = first_difference(stored, expected, "the YAML's network")
    if difference:
        raise UserError(
            f"{described_by} does not describe {checkpoint}: {difference}. "
            "Give the YAML that came with the checkpoint."
        )
    check_values(stored, expected, checkpoint)
    return imported(outline, {ours: stored[theirs] for ours, theirs in keys.items()}, [checkpoint])


def export_msst(model: SeparationModel[Any], checkpoint: Path) -> Path:
    """Write the model as a bare state dict, with its YAML beside it. Returns the YAML's path."""
    exportable = _check_exportable(model)
    config = checkpoint.with_suffix(".yaml")
    if checkpoint.is_dir() or config.is_dir() or (config.exists() and not checkpoint.exists()):
        taken = checkpoint if checkpoint.is_dir() else config
        raise UserError(f"{taken} exists, and is not from an earlier export. Choose another name.")
    weights = {key: tensor.cpu().contiguous() for key, tensor in msst_state_dict(model).items()}
    with atomic_file(config) as config_draft, atomic_file(checkpoint) as draft:
        write_config(config_of(exportable), config_draft)
        with draft.open("wb") as file:
            torch.save(weights, file)
    return config


def msst_state_dict(model: SeparationModel[Any]) -> Weights:
    """The model's state dict under MSST's keys."""
    keys = msst_keys(model)
    return {keys[ours]: tensor for ours, tensor in model.state_dict().items()}


def _check_exportable(model: SeparationModel[Any]) -> MSSTModel[Any]:
    if model.int8_ranges:
        raise UserError("MSST has no int8. Export it as .onnx, or give the model that it was made from.")
    if not isinstance(model, MSSTModel):
        raise UserError(
            f"MSST has no {model.family} network. Export it as .onnx, or give a model of one of "
            f"{', '.join(FAMILY_KEYS)}."
        )
    settings = model.config.model_dump()
    needed = AS_PUBLISHED | {"block": "lstm" if model.family == "scnet" else "attention"}
    changes = [
        f"model.{key}={value}".lower() for key, value in needed.items() if settings.get(key, value) != value
    ]
    if changes:
        raise UserError(
            "This model uses additions that MSST does not compute. Export it as .onnx, or train it with "
            f"--set {' --set '.join(changes)}."
        )
    return model


def _with_shared_frequencies(stored: Weights, expected: Weights) -> Weights:
    """The layers of an axis share their rotary frequencies, and a safetensors file keeps one copy of them."""
    shared = {found["axis"]: tensor for key, tensor in stored.items() if (found := ROTARY_KEY.fullmatch(key))}
    matches = filter(None, map(ROTARY_KEY.fullmatch, expected))
    return stored | {found[0]: shared[found["axis"]] for found in matches if found["axis"] in shared}
