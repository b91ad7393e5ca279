"""The intermediate blocks of Choi et al. (ISMIR 2020).

Each maps `(batch, channels, frames, bins)` to `(batch, width, frames, bins)`.
"""

from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn

from svs.kernels.batch_norm import Normalized
from svs.kernels.winograd import Conv2d, convolve
from svs.models.checkpointing import CheckpointedBlock, CheckpointedSequential
from svs.models.recurrent import GRU

MIN_HIDDEN_UNITS = 16


def conv_layer(channels: int, width: int, kernel: tuple[int, int]) -> nn.Sequential:
    padding = (kernel[0] // 2, kernel[1] // 2)
    return Normalized(Conv2d(channels, width, kernel, padding=padding), nn.BatchNorm2d(width), nn.ReLU())


def linear_layer(channels: int, bins: int, new_bins: int, bias: bool = True) -> nn.Sequential:
    return nn.Sequential(nn.Linear(bins, new_bins, bias), nn.BatchNorm2d(channels), nn.ReLU())


def hidden_units(bins: int, bottleneck: int) -> int:
    return max(bins // bottleneck, MIN_HIDDEN_UNITS)


class Dense(CheckpointedBlock):
    """Densely connected convolutions: TFC, or TDC when the kernel spans one frame.

    Each layer's input is the block's input and all earlier outputs, the latest first. Layers run in
    pairs, with one convolution over their shared input. That halves the copying, and the wider output
    fills vector units.
    """

    in_pairs = True

    def __init__(self, channels: int, width: int, layers: int, kernel: tuple[int, int]) -> None:
        super().__init__()
        self.layers = nn.ModuleList(conv_layer(channels + i * width, width, kernel) for i in range(layers))

    def compute(self, x: Tensor) -> Tensor:
        unpaired = len(self.layers) % 2 if self.in_pairs else len(self.layers)
        outputs = [x]
        for layer in self.layers[:unpaired]:
            outputs.insert(0, layer(torch.cat(outputs, dim=1) if len(outputs) > 1 else x))
        for index in range(unpaired, len(self.layers), 2):
            outputs = [*_two_layers(self.layers[index], self.layers[index + 1], outputs), *outputs]
        return outputs[0]


def paired_weights(first: Any, second: Any) -> tuple[Tensor, Tensor, Tensor]:
    """Two convolutions' weight and bias for their shared input, and the second's for the first's output."""
    width = first.out_channels
    weight = torch.cat([first.weight, second.weight[:, width:]])
    return weight, torch.cat([first.bias, second.bias]), second.weight[:, :width]


def _two_layers(first: Any, second: Any, inputs: list[Tensor]) -> list[Tensor]:
    """With `x = cat(inputs)`: `second(cat([first(x), x]))` and `first(x)`, for two of `conv_layer`."""
    weight, bias, weight_for_y = paired_weights(first[0], second[0])
    own, shared = convolve(inputs, weight, bias, parts=2)
    y = first.finish(own.contiguous(memory_format=torch.channels_last))
    (from_y,) = convolve([y], weight_for_y, None)
    return [second.finish(from_y + shared), y]


class TDF(CheckpointedSequential):
    """Fully connected along frequency: one layer, or two around a `bottleneck`. It keeps the channels."""

    def __init__(self, channels: int, bins: int, bottleneck: int | None, bias: bool = True) -> None:
        sizes = [bins, bins] if bottleneck is None else [bins, hidden_units(bins, bottleneck), bins]
        super().__init__(*(linear_layer(channels, a, b, bias) for a, b in pairwise(sizes)))


class Residual(nn.Module):
    def __init__(self, inner: nn.Module) -> None:
        super().__init__()
        self.inner = inner

    def forward(self, x: Tensor) -> Tensor:
        return x + self.inner(x)


class Recurrent(CheckpointedBlock):
    """A GRU over time, shared by all channels, projected back to the bins. It keeps the channels."""

    def __init__(
        self, channels: int, bins: int, bottleneck: int, layers: int, bidirectional: bool, two_layer: bool
    ) -> None:
        super().__init__()
        units = hidden_units(bins, bottleneck)
        self.gru = GRU(bins, units, layers, batch_first=True, bidirectional=bidirectional)
        outputs = units * (2 if bidirectional else 1)
        self.project = (
            nn.Sequential(linear_layer(channels, outputs, units), linear_layer(channels, units, bins))
            if two_layer
            else linear_layer(channels, outputs, bins)
        )

    def compute(self, x: Tensor) -> Tensor:
        states, _ = self.gru(x.flatten(0, 1))
        return self.project(states.unflatten(0, x.shape[:2]))
