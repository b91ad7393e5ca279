"""The copy of a model that a back end runs: its batch norms folded, and its int8 layers rounding."""

import copy
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils import fuse_conv_bn_eval

from svs.models.base import SeparationModel
from svs.models.blocks import Dense

MAX_ACTIVATION = 255
MAX_WEIGHT = 63  # seven bits: without VNNI, x86 adds two products in 16 bits, which eight would overflow


def inference_copy(model: SeparationModel[Any]) -> SeparationModel[Any]:
    """It can no longer be trained, and shares the weights that it does not change with `model`."""
    folded = fold_batch_norms(model)
    if model.int8_ranges:
        layers = quantizable_layers(folded)
        for name, (low, high) in model.int8_ranges.items():
            folded.set_submodule(name, Int8Convolution(layers[name], low, high))
    return folded


def fold_batch_norms(model: SeparationModel[Any]) -> SeparationModel[Any]:
    """A copy that computes the same in fewer passes over memory."""
    shared = {id(weight): nn.Parameter(weight.detach(), requires_grad=False) for weight in model.parameters()}
    model = copy.deepcopy(model, shared).eval()
    for layers in [module for module in model.modules() if isinstance(module, nn.Sequential)]:
        for index, (conv, norm) in enumerate(pairwise(list(layers))):
            if isinstance(conv, nn.Conv2d | nn.ConvTranspose2d) and isinstance(norm, nn.BatchNorm2d):
                layers[index] = fuse_conv_bn_eval(conv, norm, transpose=conv.transposed)
                layers[index + 1] = nn.Identity()
    return model.requires_grad_(False)


def quantizable_layers(folded: SeparationModel[Any]) -> dict[str, nn.Conv1d | nn.Conv2d]:
    """The convolutions of the compilable modules, by name. From now on each is called on its own."""
    inside = {layer for module in folded.compilable_modules().values() for layer in module.modules()}
    for block in inside:
        if isinstance(block, Dense):
            block.in_pairs = False
    layers = folded.named_modules()
    return {name: each for name, each in layers if each in inside and isinstance(each, nn.Conv1d | nn.Conv2d)}


class Int8Convolution(nn.Module):
    """A convolution whose input, from `low` to `high`, and whose weights are rounded to integers.

    PyTorch computes with the rounded values as floats. OpenVINO sees the rounding, and uses integers.
    """

    def __init__(self, layer: nn.Conv1d | nn.Conv2d, low: float, high: float) -> None:
        super().__init__()
        low = min(low, 0.0)  # zero must be exact, as the padding is zero
        high = max(high, 1e-6)
        self.layer = layer
        self.scale = (high - low) / MAX_ACTIVATION
        self.zero = round(-low / self.scale)

    def forward(self, x: Tensor) -> Tensor:
        layer = self.layer
        scales = layer.weight.flatten(1).abs().amax(1).clamp(min=1e-12) / MAX_WEIGHT
        zeros = torch.zeros_like(scales, dtype=torch.int32)
        # The scales keep the weights within MAX_WEIGHT. Converters know only int8's whole range.
        weight = torch.fake_quantize_per_channel_affine(layer.weight, scales, zeros, 0, -128, 127)
        rounded = torch.fake_quantize_per_tensor_affine(x, self.scale, self.zero, 0, MAX_ACTIVATION)
        convolve: Any = torch.conv2d if isinstance(layer, nn.Conv2d) else torch.conv1d
        return convolve(
            rounded, weight, layer.bias, layer.stride, layer.padding, layer.dilation, layer.groups
        )
