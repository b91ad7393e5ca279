"""The layers of an inference copy, rearranged for the AVX2 kernels so that each activation is written once.

All map `(batch, channels, frames, bins)` to the same, in the channels-last layout.
"""

from typing import Any

import torch
from torch import Tensor, nn

from svs.kernels.batch_norm import Normalized
from svs.kernels.winograd import Conv2d, Filters
from svs.models.blocks import TDF, Dense, paired_weights


def fuse_layers(folded: nn.Module) -> None:
    """Replace the layers that can be fused, in a copy whose batch norms are folded."""
    for name, child in folded.named_children():
        if type(child) is Dense:
            if FusedDense.can_replace(child.layers):
                setattr(folded, name, FusedDense(child.layers))
        elif type(child) is TDF:
            setattr(folded, name, FusedTDF(child))
        elif FusedDense.can_replace([child]):
            setattr(folded, name, FusedDense([child]))
        else:
            fuse_layers(child)


class FusedDense(nn.Module):
    """`Dense`, or one `conv_layer`. The weights are transformed once, and the kernel adds and rectifies."""

    def __init__(self, layers: Any) -> None:
        super().__init__()
        convolutions = [layer[0] for layer in layers]
        unpaired = len(convolutions) % 2
        self.first = Filters(convolutions[0].weight, convolutions[0].bias) if unpaired else None
        pairs = zip(convolutions[unpaired::2], convolutions[unpaired + 1 :: 2], strict=True)
        self.pairs = [_pair_filters(*pair) for pair in pairs]

    @staticmethod
    def can_replace(layers: Any) -> bool:
        return all(map(_is_convolution_with_relu, layers))

    def forward(self, x: Tensor) -> Tensor:
        outputs = [x]
        if self.first:
            outputs = [*self.first.convolve(outputs, rectified=1), x]
        for of_inputs, of_first in self.pairs:
            first, second = of_inputs.convolve(outputs, parts=2, rectified=1)
            of_first.add_and_rectify([first], second)
            outputs = [second, first, *outputs]
        return outputs[0]


def _is_convolution_with_relu(layer: nn.Module) -> bool:
    if type(layer) is not Normalized or [type(each) for each in layer] != [Conv2d, nn.Identity, nn.ReLU]:
        return False
    return bool(layer[0].has_kernel)


def _pair_filters(first: Any, second: Any) -> tuple[Filters, Filters]:
    weight, bias, weight_for_first = paired_weights(first, second)
    return Filters(weight, bias), Filters(weight_for_first)


class FusedTDF(nn.Module):
    """`TDF` with its weights on the left of each frame's `(bins, channels)`, which transposes nothing."""

    def __init__(self, tdf: Any) -> None:
        super().__init__()
        self.layers = [_folded_linear(linear, norm) for linear, norm, _ in tdf]

    def forward(self, x: Tensor) -> Tensor:
        frames = x.permute(0, 2, 3, 1).flatten(0, 1)
        for weight, scale, shift in self.layers:
            weights = weight.expand(len(frames), -1, -1)
            if len(weight) > frames.shape[1]:  # the scale goes where there are fewer bins
                frames = torch.baddbmm(shift, weights, frames * scale).relu_()
            else:
                frames = torch.addcmul(shift, torch.bmm(weights, frames), scale).relu_()
        return frames.unflatten(0, (len(x), -1)).permute(0, 3, 1, 2)


def _folded_linear(linear: Any, norm: Any) -> tuple[Tensor, Tensor, Tensor]:
    """The weight `(new_bins, bins)`, the norm's scale `(channels,)`, and the shift `(new_bins, channels)`."""
    scale = norm.weight * (norm.running_var + norm.eps).rsqrt()
    bias = 0 if linear.bias is None else linear.bias[:, None]
    return linear.weight, scale, (bias - norm.running_mean) * scale + norm.bias
