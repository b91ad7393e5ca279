"""A checkpoint: one safetensors file, with the training state as JSON in its header."""

import json
import shutil
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, field
from typing import Any

import torch
from pydantic import TypeAdapter
from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file
from torch import Tensor

from svs.errors import UserError
from svs.models.folder import CHECKSUM, tensors_checksum
from svs.storage import bucket
from svs.storage.checksums import crc32_of
from svs.storage.files import atomic_file, check_format, usual_permissions
from svs.storage.locks import confirm_leases, lock
from svs.storage.shared_file import SharedFile
from svs.tracking.code_version import code_version
from svs.training.ranks import Ranks
from svs.workspace import Workspace

FORMAT = 1
SUFFIX = ".safetensors"
STATE_CHECKSUM = "state_crc32"
DTYPES = {
    "F32": torch.float32,
    "F64": torch.float64,
    "I64": torch.int64,
    "I32": torch.int32,
    "BOOL": torch.bool,
}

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
_CONTENTS = TypeAdapter(tuple[TrainingState, dict[str, tuple[str, list[int]]]])


def checkpoint_file(workspace: Workspace, key: str) -> SharedFile:
    return SharedFile.of(workspace, "checkpoints", f"{key}{SUFFIX}")


def stored_states(workspace: Workspace, prefix: str) -> dict[str, TrainingState]:
    """The state of each checkpoint whose key starts with `prefix`, by key. No weights are read."""
    if workspace.bucket:
        names = [file.name for file in bucket.list_files(f"{workspace.bucket}/checkpoints")]
    else:
        names = [path.name for path in workspace.folder("checkpoints").iterdir()]
    keys = [name.removesuffix(SUFFIX) for name in names if name.startswith(prefix) and name.endswith(SUFFIX)]
    files = {key: checkpoint_file(workspace, key) for key in sorted(keys)}
    return {key: read_state(file.first_bytes, str(file)) for key, file in files.items()}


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
        checksums = {
            f"{CHECKSUM}/{group}": _group_checksum(group, tensors, tensors.__getitem__) for group in groups
        }
        save_file(tensors, draft, _metadata(state) | checksums)
        confirm_leases()
    file.publish()


def _group_checksum(group: str, keys: Iterable[str], read: Callable[[str], Tensor]) -> str:
    return tensors_checksum(read(key) for key in sorted(keys) if key.startswith(f"{group}/"))


def _check_groups(stored: safe_open, only: str | None) -> None:
    """Earlier releases wrote no checksums."""
    for name, expected in (stored.metadata() or {}).items():
        kind, _, group = name.partition("/")
        is_wanted = kind == CHECKSUM and only in (None, group)
        if is_wanted and _group_checksum(group, stored.keys(), stored.get_tensor) != expected:
            raise SafetensorError("it does not match its checksum")


def stored_state(file: SharedFile) -> TrainingState:
    """That of the checkpoint, or a fresh one. No weights are read or fetched."""
    return read_state(file.first_bytes, str(file)) if file.exists() else TrainingState()


@dataclass(frozen=True)
class Checkpoint:
    """An open checkpoint. Its tensors are read one at a time, so reading needs no memory of its own."""

    state: TrainingState
    layout: dict[str, tuple[str, list[int]]]  # each tensor's type and shape, by `group/name`
    ranks: Ranks
    read: Callable[[str], Tensor] | None  # only the main rank has the file

    def shared(self, group: str) -> Iterator[tuple[str, Tensor]]:
        """A group's tensors by name, on every rank. All must go through them together."""
        for name in self._names(group):
            key = f"{group}/{name}"
            dtype, shape = self.layout[key]
            tensor = self.read(key) if self.read else torch.empty(shape, dtype=DTYPES[dtype])
            self.ranks.broadcast_tensors([tensor])
            yield name, tensor

    def on_main_rank(self, group: str) -> Tensors:
        """A group's tensors by name. The other ranks get none."""
        return {name: self.read(f"{group}/{name}") for name in self._names(group)} if self.read else {}

    def _names(self, group: str) -> list[str]:
        return [key.removeprefix(f"{group}/") for key in self.layout if key.startswith(f"{group}/")]


@contextmanager
def open_checkpoint(
    file: SharedFile, ranks: Ranks | None = None, only: str | None = None
) -> Iterator[Checkpoint | None]:
    """None if there is none. Only the main rank reads it, so that all `ranks` agree.

    A caller that needs `only` one group is spared the checking of the others.
    """
    ranks = ranks or Ranks(torch.device("cpu"))
    with ExitStack() as stack:
        read = None
        message = b""
        if ranks.is_main and file.fetch():
            try:
                # Mapped pages would count as this process's memory until the file is closed.
                stored = stack.enter_context(safe_open(file.path, "pt", backend="pread"))
                _check_groups(stored, only)
            except SafetensorError as error:
                raise _damaged(str(file), error) from error
            read = stored.get_tensor
            slices = {key: stored.get_slice(key) for key in stored.offset_keys()}
            layout = {key: (each.get_dtype(), each.get_shape()) for key, each in slices.items()}
            message = _CONTENTS.dump_json((_state_in(stored.metadata(), str(file)), layout))
        message = ranks.broadcast(message)
        yield Checkpoint(*_CONTENTS.validate_json(message), ranks, read) if message else None


def copy_checkpoint(source: SharedFile, target: SharedFile, state: TrainingState) -> None:
    """With another state. The tensors pass from file to file, and are never all in memory."""
    source.fetch()
    with source.path.open("rb") as old, atomic_file(target.path) as draft, draft.open("wb") as new:
        header = json.loads(old.read(int.from_bytes(old.read(8), "little")))
        header["__metadata__"] |= _metadata(state)
        encoded = json.dumps(header).encode()
        encoded += b" " * (-len(encoded) % 8)  # the tensors stay aligned
        new.write(len(encoded).to_bytes(8, "little") + encoded)
        shutil.copyfileobj(old, new)
        confirm_leases()
    target.publish()


def _metadata(state: TrainingState) -> dict[str, str]:
    stored = _STATE.dump_json(state)
    return {"format": str(FORMAT), "state": stored.decode(), STATE_CHECKSUM: crc32_of([stored])}


def _state_in(metadata: Any, name: str) -> TrainingState:
    try:
        check_format(int(metadata["format"]), FORMAT, f"The checkpoint {name}")
        if metadata.get(STATE_CHECKSUM) not in (None, crc32_of([metadata["state"].encode()])):
            raise ValueError("its state does not match its checksum")
        return _STATE.validate_json(metadata["state"])
    except (KeyError, TypeError, ValueError) as error:
        raise _damaged(name, error) from error


def read_state(first_bytes: Callable[[int], bytes], name: str) -> TrainingState:
    """A checkpoint's state, from its header alone: that is JSON, after eight bytes of length."""
    try:
        length = int.from_bytes(first_bytes(8), "little")
        metadata = json.loads(first_bytes(8 + length)[8:])["__metadata__"]
    except (KeyError, TypeError, ValueError) as error:
        raise _damaged(name, error) from error
    return _state_in(metadata, name)


def _damaged(name: str, error: Exception) -> UserError:
    return UserError(
        f"The checkpoint {name} is damaged ({error}). Restore it from a backup, or delete it to train afresh."
    )
