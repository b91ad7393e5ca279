"""Checking a checkpoint's weights against the network that they are for, and putting them into it."""

import hashlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

from svs.errors import UserError
from svs.models.base import SeparationModel
from svs.models.exchange.state_dict import Weights
from svs.models.provenance import Provenance


def first_difference(stored: Weights, expected: Weights, network: str) -> str | None:
    """In their keys and shapes. `network` is what the message calls the owner of `expected`."""
    for key, tensor in stored.items():
        if key not in expected:
            return f"the checkpoint has {key}, of shape {list(tensor.shape)}, and {network} does not"
        if tensor.shape != expected[key].shape:
            return (
                f"{key} has shape {list(tensor.shape)} in the checkpoint, "
                f"and {list(expected[key].shape)} in {network}"
            )
    for key, tensor in expected.items():
        if key not in stored:
            return f"{network} has {key}, of shape {list(tensor.shape)}, and the checkpoint does not"
    return None


def check_values(stored: Weights, expected: Weights, checkpoint: Path) -> None:
    for key, tensor in stored.items():
        if expected[key].is_floating_point() and not tensor.is_floating_point():
            raise UserError(f"{key} in {checkpoint} is {tensor.dtype}. Give weights that are not quantised.")
        if not tensor.float().isfinite().all():
            raise UserError(f"{key} in {checkpoint} holds NaN or infinity. Fetch the file again.")


def imported(outline: SeparationModel[Any], weights: Weights, files: Sequence[Path]) -> SeparationModel[Any]:
    """The model that `outline` has the shapes of, with the `weights` of `files`, in float32."""
    with torch.random.fork_rng(devices=[]):  # initial weights must not use up the caller's random numbers
        model = type(outline)(outline.config, outline.signature)
    model.load_state_dict(weights)
    sources = ", ".join(f"{file.name} (SHA-256 {_digest(file)})" for file in files)
    model.provenance = Provenance(origin=f"imported as {model.family} from {sources}")
    return model.eval()


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
