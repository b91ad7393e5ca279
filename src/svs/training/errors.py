"""The ways in which a training fails because of its settings."""

import torch

from svs.errors import UserError
from svs.training.execution import Split


class TrainingError(UserError):
    """Training with these settings diverged, or did not fit in memory."""


class DivergedError(TrainingError):
    """The loss or the model's output is no longer finite."""


class OutOfMemoryError(TrainingError):
    """`smaller` is the split to try next, if there is one."""

    def __init__(self, message: str, smaller: Split | None = None) -> None:
        super().__init__(message)
        self.smaller = smaller


def step_down_notice(split: Split) -> str:
    checkpointing = ", and gradient checkpointing" if split.gradient_checkpointing else ""
    return (
        f"Training ran out of memory, and goes on with {split.micro_batches} micro-batches a step"
        f"{checkpointing}. The batch stays the same."
    )


def is_out_of_memory(error: Exception) -> bool:
    """PyTorch has an exception only for CUDA's own allocator. Elsewhere the message is matched."""
    phrases = ("can't allocate memory", "out of memory", "bad_alloc", "_ALLOC_FAILED")
    is_typed = isinstance(error, MemoryError | torch.OutOfMemoryError)
    return is_typed or any(phrase in str(error) for phrase in phrases)
