"""A checkpoint: one safetensors file, with the training state as JSON in its header."""

import json
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter
from safetensors import SafetensorError
from safetensors.torch import load, save_file
from torch import Tensor

from svs.errors import UserError
from svs.storage.files import atomic_file, check_format, usual_permissions
from svs.storage.locks import confirm_leases, lock
from svs.storage.shared_file import SharedFile
from svs.tracking.code_version import code_version
from svs.training.ranks import Ranks
from svs.workspace import Workspace

FORMAT = 1
SUFFIX = ".safetensors"

Tensors = dict[str, Tensor]


@dataclass
class TrainingState:
    """All but the tensors. The schedule and the random numbers are functions of it, and need no more."""

    step: int = 0
    seconds: float = 0.0
    validations: int = 0
    stale_validations: int = 0  # since the best
    plateaus: int = 0
    best_score: float | None = None
    best_sdr: float | None = None
    best_step: int = 0
    trial_steps: int = 0  # the first so many were taken by the search's winning trial
    start_sdr: float | None = None  # of the model that a fine-tuning started from
    diverged: str | None = None  # what ended a fine-tuning early
    real_time_factor: float | None = None
    finished: bool = False
    world_size: int = 1  # the number of ranks that took the last step
    recent_losses: list[float] = field(default_factory=list)  # since the loss curve's last point
    loss_curve: list[list[float]] = field(default_factory=list)
    valid_curve: list[list[float]] = field(default_factory=list)
    loss_scaler: dict[str, Any] = field(default_factory=dict)
    code_version: str = field(default_factory=code_version)  # that began the training
    code_identity: str | None = None  # of the code that worked on it last


_STATE = TypeAdapter(TrainingState)


def checkpoint_file(workspace: Workspace, key: str) -> SharedFile:
    return SharedFile.of(workspace, "checkpoints", f"{key}{SUFFIX}")


def stored_states(workspace: Workspace, prefix: str) -> dict[str, TrainingState]:
    """The state of each checkpoint whose key starts with `prefix`, by key. No weights are read."""
    readers: dict[str, Callable[[int], bytes]]
    if workspace.bucket:
        from svs.storage import gcs  # slow to import, and most laptops never need it

        folder = f"{workspace.bucket}/checkpoints"
        readers = {f.name: partial(gcs.read_bytes, f"{folder}/{f.name}") for f in gcs.list_files(folder)}
    else:
        folder = str(workspace.folder("checkpoints"))
        readers = {path.name: partial(_first_bytes, path) for path in Path(folder).iterdir()}
    return {
        name.removesuffix(SUFFIX): read_state(readers[name], f"{folder}/{name}")
        for name in sorted(readers)
        if name.startswith(prefix) and name.endswith(SUFFIX)
    }


def _first_bytes(path: Path, count: int) -> bytes:
    with path.open("rb") as file:
        return file.read(min(count, path.stat().st_size))  # a damaged header may claim any length


def sole_writer(file: SharedFile) -> AbstractContextManager[None]:
    """Take the right to save `file` from whoever has it.

    Ranks can outlive the process that started them and holds the training's lock. This stops them saving.
    """
    if file.workspace is None:
        return nullcontext()
    confirm_leases()
    return lock(file.workspace, f"the checkpoint {file.path.stem}", take_over=True)


def save_checkpoint(file: SharedFile, state: TrainingState, groups: dict[str, Tensors]) -> None:
    tensors = {
        f"{group}/{name}": tensor.detach().cpu().contiguous()
        for group, members in groups.items()
        for name, tensor in members.items()
    }
    with atomic_file(file.path) as draft, usual_permissions(draft):
        save_file(tensors, draft, {"format": str(FORMAT), "state": _STATE.dump_json(state).decode()})
        confirm_leases()
    file.publish()


def load_checkpoint(file: SharedFile, ranks: Ranks | None = None) -> tuple[TrainingState, dict[str, Tensors]]:
    """The stored state, or a fresh one. Only the main rank reads it, so that all `ranks` agree."""
    found = (ranks is None or ranks.is_main) and file.fetch()
    content = file.path.read_bytes() if found else b""
    if ranks:
        found = bool(ranks.sum(found)[0])
        content = ranks.broadcast(content)
    if not found:
        return TrainingState(), {}
    groups: dict[str, Tensors] = {}
    try:
        for key, tensor in load(content).items():
            group, _, name = key.partition("/")
            groups.setdefault(group, {})[name] = tensor
    except (SafetensorError, KeyError, TypeError, ValueError) as error:
        raise _damaged(str(file), error) from error
    return read_state(lambda count: content[:count], str(file)), groups


def read_state(first_bytes: Callable[[int], bytes], name: str) -> TrainingState:
    """A checkpoint's state, from its header alone: that is JSON, after eight bytes of length."""
    try:
        header = json.loads(first_bytes(8 + int.from_bytes(first_bytes(8), "little"))[8:])["__metadata__"]
        check_format(int(header["format"]), FORMAT, f"The checkpoint {name}")
        return _STATE.validate_json(header["state"])
    except (KeyError, TypeError, ValueError) as error:
        raise _damaged(name, error) from error


def _damaged(name: str, error: Exception) -> UserError:
    return UserError(f"The checkpoint {name} is damaged ({error}). Delete it to train afresh.")
