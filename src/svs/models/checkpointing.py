"""Gradient checkpointing: a block's activations are computed again in the backward pass, and not kept."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint


class CheckpointedBlock(nn.Module, ABC):
    checkpointing = False

    @abstractmethod
    def compute(self, x: Tensor) -> Tensor:
        """What `forward` gives."""

    def forward(self, x: Tensor) -> Tensor:
        if not (self.checkpointing and torch.is_grad_enabled()):
            return self.compute(x)
        if torch.compiler.is_compiling():  # a compiled graph repeats no update of a buffer
            return checkpoint(self.compute, x, use_reentrant=False)
        return checkpoint(
            self.compute, x, use_reentrant=False, context_fn=lambda: (nullcontext(), _keeping_buffers(self))
        )


class CheckpointedSequential(CheckpointedBlock, nn.Sequential):
    def compute(self, x: Tensor) -> Tensor:
        return nn.Sequential.forward(self, x)


def outermost_blocks(module: nn.Module) -> Iterator[CheckpointedBlock]:
    """A block inside another would be computed a third time."""
    for child in module.children():
        if isinstance(child, CheckpointedBlock):
            yield child
        else:
            yield from outermost_blocks(child)


@contextmanager
def _keeping_buffers(block: nn.Module) -> Iterator[None]:
    """The second pass works on copies, or batch normalisation would count each batch twice."""
    buffers = [(layer, *named) for layer in block.modules() for named in layer.named_buffers(recurse=False)]
    for layer, name, buffer in buffers:
        setattr(layer, name, buffer.clone())
    try:
        yield
    finally:
        for layer, name, buffer in buffers:
            setattr(layer, name, buffer)
