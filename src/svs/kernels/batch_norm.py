"""Batch normalisation and the ReLU after it, in four passes over memory where a PyTorch step takes eight."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable

from svs.kernels import library
from svs.kernels.library import LANES, channels_last


class Normalized(nn.Sequential):
    """A layer, its `nn.BatchNorm2d` and perhaps an `nn.ReLU`."""

    def forward(self, x: Tensor) -> Tensor:
        return self.finish(self[0](x))

    def finish(self, x: Tensor) -> Tensor:
        """What follows the layer, on its output `(batch, channels, rows, columns)`."""
        norm = self[1]
        relu = len(self) > 2
        # The norm may have been frozen, folded into the layer, or replaced by one that spans GPUs.
        if type(norm) is nn.BatchNorm2d and norm.training and x.stride(1) == 1 and library.takes(x):
            return _Normalize.apply(x, norm.weight, norm.bias, norm, relu)
        return self[2](norm(x)) if relu else norm(x)


class _Normalize(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor, bias: Tensor, norm: Any, relu: bool) -> Tensor:
        x = channels_last(x)
        pixels, groups = _sizes(x)
        sample = x[0, :, x.shape[2] // 2].mean(1)  # near the mean, so that the squares do not cancel
        offset, square = _sums(x, None, sample, None, None, relu) / pixels
        mean = (sample + offset).float()
        variance = (square - offset**2).clamp(min=0).float()
        share = _count_batch(norm)
        norm.running_mean.lerp_(mean, share)
        norm.running_var.lerp_(variance * pixels / max(pixels - 1, 1), share)

        inverse_deviation = (variance + norm.eps).rsqrt()
        out = torch.empty_like(x)
        scale = weight * inverse_deviation
        library.call("normalize", x, mean, scale, bias, relu, pixels, groups, out, torch.get_num_threads())
        ctx.save_for_backward(x, mean, scale, bias, inverse_deviation)
        ctx.relu = relu
        return out

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        x, mean, scale, bias, inverse_deviation = ctx.saved_tensors
        given = (x, channels_last(gradient), mean, scale, bias)
        out = torch.empty_like(x)
        pixels, groups = _sizes(x)
        by_bias, weighted = _sums(*given, ctx.relu).float()
        by_weight = weighted * inverse_deviation
        through_statistics = by_bias / pixels, by_weight * inverse_deviation / pixels
        sizes = pixels, groups, out, torch.get_num_threads()
        library.call("normalize_backward", *given, *through_statistics, ctx.relu, *sizes)
        return out, by_weight, by_bias, None, None


def _sizes(x: Tensor) -> tuple[int, int]:
    return x.numel() // x.shape[1], x.shape[1] // LANES


def _sums(x: Tensor, *arguments: Tensor | bool | None) -> Tensor:
    """`(2, channels)`, as `sum_channels` in batch_norm.c says."""
    threads = torch.get_num_threads()
    sums = x.new_zeros(threads, 2, x.shape[1], dtype=torch.float64)
    library.call("sum_channels", x, *arguments, *_sizes(x), sums, threads)
    return sums.sum(0)


def _count_batch(norm: Any) -> float:
    """This batch's share in the running statistics."""
    norm.num_batches_tracked += 1
    return 1 / int(norm.num_batches_tracked) if norm.momentum is None else norm.momentum
