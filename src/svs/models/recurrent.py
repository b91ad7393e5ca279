"""Recurrent layers that keep learning in bf16 on a GPU. Every family uses these in place of PyTorch's.

CUDA's autocast runs cuDNN's recurrent layers in fp16, whatever type it was asked for (PyTorch 2.13,
`aten/src/ATen/cudnn/AutocastRNN.cpp`; ROCm's `miopen/AutocastRNN.cpp` does the same). A training in bf16
scales no loss, so their gradients would round to zero. Every other operation that autocast lowers takes the
type that was asked for (`aten/src/ATen/autocast_mode.h`).
"""

from typing import Any

import torch
from torch import nn


class _OutsideBf16Autocast(nn.RNNBase):
    def forward(self, sequences: Any, state: Any = None) -> Any:
        """`sequences` is a tensor or a packed sequence. They run in fp32, which is TF32 on such a GPU."""
        forward: Any = super().forward
        if not torch.is_autocast_enabled("cuda") or torch.get_autocast_dtype("cuda") == torch.float16:
            return forward(sequences, state)
        with torch.autocast("cuda", enabled=False):
            return forward(sequences.float(), state)


class LSTM(_OutsideBf16Autocast, nn.LSTM):
    def forward(self, sequences: Any, state: Any = None) -> Any:
        # PyTorch picks its CPU kernel by the input's type before autocast changes it, and then fails on a
        # processor that has no bf16 instructions.
        if torch.is_autocast_enabled("cpu"):
            sequences = sequences.to(torch.get_autocast_dtype("cpu"))
        return super().forward(sequences, state)


class GRU(_OutsideBf16Autocast, nn.GRU):
    pass
