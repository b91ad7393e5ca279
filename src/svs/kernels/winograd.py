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


class _Convolve(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, parts: int, weight: Tensor, bias: Tensor | None, *inputs: Tensor
    ) -> tuple[Tensor, ...]:
        sizes = {(len(x), *x.shape[2:]) for x in inputs}
        if len(sizes) > 1 or sum(x.shape[1] for x in inputs) != weight.shape[1]:
            raise RuntimeError(f"Weights of {weight.shape} do not fit {[x.shape for x in inputs]}.")
        inputs = tuple(map(_readable, inputs))
        ctx.save_for_backward(weight, *inputs)
        return _run(inputs, weight, bias, [len(weight) // parts] * parts)[0]

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        """The gradient by the inputs is a convolution too, with the weights transposed and mirrored."""
        weight, *inputs = ctx.saved_tensors
        _, needs_weight, needs_bias, *_ = ctx.needs_input_grad
        gradients = tuple(map(_readable, gradients))
        widths = [x.shape[1] for x in inputs]
        by_inputs, by_weight = _run(gradients, _adjoint(weight), None, widths, inputs if needs_weight else ())
        by_bias = torch.cat([each.sum((0, 2, 3)) for each in gradients]) if needs_bias else None
        return None, None if by_weight is None else _adjoint(by_weight).contiguous(), by_bias, *by_inputs


def _adjoint(weight: Tensor) -> Tensor:
    return weight.transpose(0, 1).flip(2, 3)


def _run(
    inputs: Sequence[Tensor],
    weight: Tensor,
    bias: Tensor | None,
    widths: Sequence[int],
    partners: Sequence[Tensor] = (),
) -> tuple[tuple[Tensor, ...], Tensor | None]:
    """Outputs of `widths` channels, and the gradient by `weight` of their inner product with `partners`."""
    (batch, _, rows, columns) = inputs[0].shape
    (outs, ins, filter_rows, _) = weight.shape
    new = inputs[0].new_empty
    threads = torch.get_num_threads()
    to_places = _TO_PLACES[filter_rows]
    outputs = tuple(new(batch, rows, columns, width).permute(0, 3, 1, 2) for width in widths)
    transformed = to_places @ weight.permute(2, 3, 1, 0).reshape(-1, ins * outs)
    sums = new(threads, *transformed.shape).zero_() if partners else None
    library.call(
        "convolve",
        *(_groups(inputs), ins // LANES, _groups(outputs), outs // LANES),
        *(transformed, None if bias is None else bias.contiguous()),
        *(_groups(partners) if partners else None, sums),
        *(batch, rows, columns, filter_rows == 3),
        *(new(threads, len(to_places), TILES * (ins + outs) + 4 * LANES), threads),
    )
    if sums is None:
        return outputs, None
    return outputs, (to_places.T @ sums.sum(0)).view(filter_rows, 3, ins, outs).permute(3, 2, 0, 1)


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
