"""Reading the weights in a checkpoint without running any code that it holds."""

import warnings
import zipfile
from pathlib import Path
from typing import Any, ClassVar

import torch
from safetensors.torch import load_file
from torch import Tensor
from torch.serialization import get_unsafe_globals_in_checkpoint, safe_globals

from svs.errors import UserError

Weights = dict[str, Tensor]

WRAPPERS = ("state", "state_dict", "model_state_dict")
PREFIXES = ("module.", "model.", "_orig_mod.")  # of DataParallel, Lightning and torch.compile
REMEDY = (
    "Fetch it again, or give the bare weights: `torch.save(model.state_dict(), path)` in the program that "
    "trained them."
)


def read_state_dict(path: Path) -> Weights:
    """The tensors of a PyTorch or safetensors file, out of their wrappers and without a common prefix."""
    return weights_in(read_checkpoint(path), path)


def is_safetensors(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(9)[8:] == b"{"  # its header's length, then the header as JSON


def read_checkpoint(path: Path) -> Any:
    """All that the file holds, with a `Skipped` for each class or object that is not plain data."""
    if not path.is_file():
        raise UserError(f"{path} is not a file. Give a checkpoint, such as model.ckpt.")
    load = load_file if is_safetensors(path) else _load_tensors_only
    try:
        return load(path)
    except Exception as error:  # the unpickler fails in any way at all on bytes that are not a checkpoint
        raise UserError(f"{path} is damaged, or cannot be read without running its code. {REMEDY}") from error


def weights_in(stored: Any, path: Path) -> Weights:
    for wrapper in WRAPPERS:
        if isinstance(stored, dict) and isinstance(stored.get(wrapper), dict):
            stored = stored[wrapper]
    is_table = isinstance(stored, dict) and all(
        isinstance(key, str) and isinstance(tensor, Tensor) for key, tensor in stored.items()
    )
    if not is_table or not stored:
        raise UserError(f"{path} holds no table of named tensors. {REMEDY}")
    while prefix := next((p for p in PREFIXES if all(key.startswith(p) for key in stored)), None):
        stored = {key.removeprefix(prefix): tensor for key, tensor in stored.items()}
    return dict(stored)


class Skipped:
    """Replaces a class or function that a checkpoint names. It keeps its arguments, but not its state."""

    name: ClassVar[str]  # as the checkpoint has it, with its module

    def __init__(self, *arguments: Any) -> None:
        self.arguments = arguments

    def __setstate__(self, state: Any) -> None:
        pass


def _plain_dict(*arguments: Any) -> dict[Any, Any]:
    """Takes the place of a `defaultdict`: PyTorch's restricted unpickler puts items in plain ones only."""
    return {}


def _substitute(name: str) -> Any:
    return _plain_dict if name == "collections.defaultdict" else type("Skipped", (Skipped,), {"name": name})


def _load_tensors_only(path: Path) -> Any:
    """PyTorch's `weights_only` loading, with any other object, such as a scheduler, skipped and not built."""
    names = get_unsafe_globals_in_checkpoint(path) if zipfile.is_zipfile(path) else []
    substitutes: list[Any] = [(_substitute(name), name) for name in names]
    with path.open("rb") as file, safe_globals(substitutes), warnings.catch_warnings(action="ignore"):
        return torch.load(file, map_location="cpu", weights_only=True)
