"""3 × 3 and 1 × 3 convolutions in a quarter and a half of the multiplications. `winograd.c` has the method.

With AVX2, PyTorch's forward pass is near the processor's peak, so only less arithmetic is faster. Its
gradient by the weights is several times slower than that in the channels-last layout.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable

from svs.kernels import library
from svs.kernels.compiler import compiled
from svs.kernels.library import LANES

TILES = 32  # as in winograd.c
FILTERS = {(3, 3), (1, 3)}
MAX_WEIGHTS = 256 * 256  # inputs times outputs; more would be read from memory again for every few tiles

# G in the paper: from a filter's three taps to its six places.
_G = (
    torch.tensor([[6, 0, 0], [-4, -4, -4], [-4, 4, -4], [1, 2, 4], [1, -2, 4], [0, 0, 24]], device="cpu") / 24
)
_TO_PLACES = {1: _G, 3: torch.kron(_G, _G)}  # by the filter's rows


class Conv2d(nn.Conv2d):
    """`nn.Conv2d`, by Winograd's method where the kernels are enabled and the layer fits."""

    @property
    def has_kernel(self) -> bool:
        is_plain = (self.stride, self.dilation, self.groups, self.padding_mode) == (
            (1, 1),
            (1, 1),
            1,
            "zeros",
        )
        shape = (self.out_channels, self.in_channels, *self.kernel_size)
        return is_plain and self.padding == _same_padding(shape) and _fits(shape)

    def forward(self, x: Tensor) -> Tensor:
        return convolve([x], self.weight, self.bias)[0] if self.has_kernel else super().forward(x)


def has_kernels(model: nn.Module) -> bool:
    return any(isinstance(module, Conv2d) and module.has_kernel for module in model.modules())


def kernels_win(model: nn.Module, device: torch.device, precision: torch.dtype) -> bool:
    """Whether this model is fastest on the kernels, and so is not to be compiled in another way."""
    return library.are_faster(device, precision) and has_kernels(model) and compiled() is not None


def convolve(
    inputs: Sequence[Tensor], weight: Tensor, bias: Tensor | None, parts: int = 1
) -> Sequence[Tensor]:
    """Join `inputs` along the channels, convolve without changing their size, and split into equal `parts`.

    All are `(batch, channels, rows, columns)`. The kernel reads and writes them in place, with no copies.
    """
    if library.takes(*inputs) and _fits(weight.shape) and len(weight) % (parts * LANES) == 0:
        return _Convolve.apply(parts, weight, bias, *inputs)
    joined = torch.cat(list(inputs), dim=1) if len(inputs) > 1 else inputs[0]
    output = torch.conv2d(joined, weight, bias, padding=_same_padding(weight.shape))
    return output.split(len(weight) // parts, dim=1) if parts > 1 else [output]


def _same_padding(shape: Sequence[int]) -> tuple[int, int]:
    return int(shape[2]) // 2, int(shape[3]) // 2


def _fits(shape: Sequence[int]) -> bool:
    outputs, inputs, *taps = shape
    return (
        tuple(taps) in FILTERS and outputs % LANES == inputs % LANES == 0 and outputs * inputs <= MAX_WEIGHTS
    )


class Filters:
    """A convolution's weights, transformed for the kernel, and its bias. PyTorch records no gradient here."""

    def __init__(self, weight: Tensor, bias: Tensor | None = None) -> None:
        (self.outs, self.ins, self.rows, _) = weight.shape
        by_tap = weight.permute(2, 3, 1, 0).reshape(-1, self.ins * self.outs)
        self.transformed = _TO_PLACES[self.rows] @ by_tap
        self.bias = None if bias is None else bias.contiguous()

    def convolve(self, inputs: Sequence[Tensor], parts: int = 1, rectified: int = 0) -> tuple[Tensor, ...]:
        """As the function `convolve`. The first `rectified` parts go through a ReLU."""
        width = self.outs // parts
        outputs = tuple(_like(inputs[0], width) for _ in range(parts))
        self._run(inputs, outputs, rectified=rectified * width)
        return outputs

    def add_and_rectify(self, inputs: Sequence[Tensor], output: Tensor) -> None:
        """Add the convolution to an `output` that the kernel has made, and apply a ReLU, in place."""
        self._run(inputs, [output], accumulates=True, rectified=self.outs)

    def convolve_with_gradient(
        self, inputs: Sequence[Tensor], partners: Sequence[Tensor]
    ) -> tuple[list[Tensor], Tensor]:
        """Outputs shaped like `partners`, and the gradient of the two's inner product by the weights."""
        outputs = [_like(x, x.shape[1]) for x in partners]
        sums = self.transformed.new_zeros(torch.get_num_threads(), *self.transformed.shape)
        self._run(inputs, outputs, partners=partners, sums=sums)
        gradient = _TO_PLACES[self.rows].T @ sums.sum(0)
        return outputs, gradient.view(self.rows, 3, self.ins, self.outs).permute(3, 2, 0, 1)

    def _run(
        self,
        inputs: Sequence[Tensor],
        outputs: Sequence[Tensor],
        accumulates: bool = False,
        rectified: int = 0,
        partners: Sequence[Tensor] = (),
        sums: Tensor | None = None,
    ) -> None:
        sizes = {(len(x), *x.shape[2:]) for x in (*inputs, *outputs)}
        if len(sizes) > 1 or _channels(inputs) != self.ins or _channels(outputs) != self.outs:
            raise RuntimeError(f"Weights for {self.ins} channels do not fit {[x.shape for x in inputs]}.")
        inputs = [_readable(x) for x in inputs]
        threads = torch.get_num_threads()
        places = len(self.transformed)
        scratch = self.transformed.new_empty(threads, places, TILES * (self.ins + self.outs) + 4 * LANES)
        library.call(
            "convolve",
            *(_groups(inputs), self.ins // LANES, _groups(outputs), self.outs // LANES),
            *(self.transformed, self.bias, accumulates, rectified // LANES),
            *(_groups(partners) if partners else None, sums),
            *(*sizes.pop(), self.rows == 3, scratch, threads),
        )


class _Convolve(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, parts: int, weight: Tensor, bias: Tensor | None, *inputs: Tensor
    ) -> tuple[Tensor, ...]:
        inputs = tuple(map(_readable, inputs))
        ctx.save_for_backward(weight, *inputs)
        return Filters(weight, bias).convolve(inputs, parts)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        """The gradient by the inputs is a convolution too, with the weights transposed and mirrored."""
        weight, *inputs = ctx.saved_tensors
        _, needs_weight, needs_bias, *_ = ctx.needs_input_grad
        gradients = tuple(map(_readable, gradients))
        by_bias = torch.cat([each.sum((0, 2, 3)) for each in gradients]) if needs_bias else None
        adjoint = Filters(_adjoint(weight))
        if not needs_weight:
            (joined,) = adjoint.convolve(gradients)
            return None, None, by_bias, *joined.split([x.shape[1] for x in inputs], dim=1)
        by_inputs, by_adjoint = adjoint.convolve_with_gradient(gradients, inputs)
        return None, _adjoint(by_adjoint).contiguous(), by_bias, *by_inputs


def _adjoint(weight: Tensor) -> Tensor:
    return weight.transpose(0, 1).flip(2, 3)


def _channels(tensors: Sequence[Tensor]) -> int:
    return sum(x.shape[1] for x in tensors)


def _like(x: Tensor, channels: int) -> Tensor:
    """An empty channels-last tensor with the batch, rows and columns of `x`."""
    return x.new_empty(len(x), *x.shape[2:], channels).permute(0, 3, 1, 2)


def _readable(x: Tensor) -> Tensor:
    """A slice of a channels-last tensor is read where it is."""
    return x if x.stride(1) == 1 and x.stride(3) % LANES == 0 else library.channels_last(x)


def _groups(tensors: Sequence[Tensor]) -> Tensor:
    """`(groups, 4)`: the `Group` of winograd.c for every eight channels."""
    return torch.tensor(
        [
            (x.data_ptr() + channel * x.element_size(), x.stride(0), x.stride(2), x.stride(3))
            for x in tensors
            for channel in range(0, x.shape[1], LANES)
        ],
        device="cpu",
    )
