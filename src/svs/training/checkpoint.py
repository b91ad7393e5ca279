"""A checkpoint: one safetensors file, with the training state as JSON in its header."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter
from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file
from torch import Tensor

from svs.errors import UserError
from svs.storage.files import atomic_file, check_format
from svs.tracking.code import code_version

FORMAT = 1

Tensors = dict[str, Tensor]


@dataclass
class State:
    """All but the tensors. The schedule and the random numbers are functions of it, and need no more."""

    step: int = 0
    seconds: float = 0.0
    validations: int = 0
    stale_validations: int = 0  # since the best
    plateaus: int = 0
    best_score: float | None = None
    best_sdr: float | None = None
    best_step: int = 0
    real_time_factor: float | None = None
    finished: bool = False
    recent_losses: list[float] = field(default_factory=list)  # since the loss curve's last point
    loss_curve: list[list[float]] = field(default_factory=list)
    valid_curve: list[list[float]] = field(default_factory=list)
    loss_scaler: dict[str, Any] = field(default_factory=dict)
    code_version: str = field(default_factory=code_version)


_STATE = TypeAdapter(State)


def save_checkpoint(path: Path, state: State, groups: dict[str, Tensors]) -> None:
    tensors = {
        f"{group}/{name}": tensor.detach().cpu().contiguous()
        for group, members in groups.items()
        for name, tensor in members.items()
    }
    with atomic_file(path) as draft:
        save_file(tensors, draft, {"format": str(FORMAT), "state": _STATE.dump_json(state).decode()})


def load_checkpoint(path: Path) -> tuple[State, dict[str, Tensors]]:
    groups: dict[str, Tensors] = {}
    try:
        with safe_open(path, "pt") as stored:
            header = stored.metadata()
            check_format(int(header["format"]), FORMAT, f"The checkpoint {path}")
            for key in stored.keys():  # noqa: SIM118 (not a mapping)
                group, _, name = key.partition("/")
                groups.setdefault(group, {})[name] = stored.get_tensor(key).clone()
        return _STATE.validate_json(header["state"]), groups
    except (SafetensorError, KeyError, TypeError, ValueError) as error:
        raise UserError(f"The checkpoint {path} is damaged ({error}). Delete it to train afresh.") from error
