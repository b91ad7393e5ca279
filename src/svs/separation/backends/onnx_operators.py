"""Each PyTorch operator that the models use, written in ONNX's operators.

A converter takes the graph, the operator's result and then its arguments, and returns the result's name.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from onnx import NodeProto, TensorProto, helper, numpy_helper
from torch import Tensor
from torch.utils.weak import WeakTensorKeyDictionary

OPSET = 17


class Graph:
    """`names` has the tensors that the graph computes. Any other becomes a constant."""

    def __init__(self) -> None:
        self.nodes: list[NodeProto] = []
        self.constants: list[TensorProto] = []
        self.names = WeakTensorKeyDictionary()

    def __call__(self, operator: str, *inputs: Any, **attributes: Any) -> str:
        """Add a node. An input is a name, a tensor, a float, or integers."""
        names = [self.name(each) for each in inputs]
        output = f"{operator}_{len(self.nodes)}"
        self.nodes.append(helper.make_node(operator, names, [output], **attributes))
        return output

    def name(self, value: Any) -> str:
        if isinstance(value, str):
            return value
        if isinstance(value, Tensor) and value in self.names:
            require(self.names[value] is not None, "a recurrent layer's last state")
            return self.names[value]
        array = value.detach().numpy() if isinstance(value, Tensor) else np.array(value)
        array = array.astype(np.float32) if array.dtype == np.float64 else array
        self.constants.append(numpy_helper.from_array(array, f"constant_{len(self.constants)}"))
        return self.constants[-1].name


def require(condition: bool, what: str) -> None:
    if not condition:
        raise NotImplementedError(f"{what} has no translation to ONNX")


def _unary(operator: str) -> Callable[..., str]:
    return lambda g, out, x: g(operator, x)


def _binary(operator: str, **attributes: int) -> Callable[..., str]:
    def convert(g: Graph, out: Tensor, first: Tensor, second: Tensor | float, **others: Any) -> str:
        require(not others, f"{operator} with {others}")
        second = second if isinstance(second, Tensor) else torch.tensor(second, dtype=first.dtype)
        return g(operator, first, second, **attributes)

    return convert


def _reshape(g: Graph, out: Tensor, x: Tensor | str, *_: Any, **__: Any) -> str:
    return g.name(x) if isinstance(x, Tensor) and x.shape == out.shape else g("Reshape", x, list(out.shape))


def _transpose(g: Graph, out: Tensor, x: Tensor, first: int = 0, second: int = -1) -> str:
    order = list(range(x.dim()))
    order[first], order[second] = order[second], order[first]
    return g("Transpose", x, perm=order)


def _slice(
    g: Graph, out: Tensor, x: Tensor, dim: int = 0, start: Any = None, end: Any = None, step: int = 1
) -> str:
    start, end, _ = slice(start, end).indices(x.shape[dim])
    return g.name(x) if x.shape == out.shape else g("Slice", x, [start], [end], [dim], [step])


def _split(g: Graph, parts: Sequence[Tensor], x: Tensor, sizes: Any, dim: int = 0) -> list[str]:
    outputs = [f"Split_{len(g.nodes)}_{index}" for index in range(len(parts))]
    inputs = [g.name(x), g.name([part.shape[dim] for part in parts])]
    g.nodes.append(helper.make_node("Split", inputs, outputs, axis=dim))
    return outputs


def _unfold(g: Graph, out: Tensor, x: Tensor, dim: int, size: int, step: int) -> str:
    require(dim in (-1, x.dim() - 1), "unfolding an inner dimension")
    return g("Gather", x, g("Add", np.arange(out.shape[-2])[:, None] * step, np.arange(size)), axis=-1)


def _pad(
    g: Graph, out: Tensor, x: Tensor, sizes: list[int], mode: str = "constant", value: Any = None
) -> str:
    require(mode in ("constant", "reflect") and not value, f"{mode} padding with {value}")
    pairs = [*sizes, *[0] * (2 * x.dim() - len(sizes))]  # PyTorch begins with the last dimension
    return g("Pad", x, [*pairs[-2::-2], *pairs[::-2]], mode=mode) if any(sizes) else g.name(x)


def _cast(g: Graph, out: Tensor, x: Tensor, **_: Any) -> str:
    return g("Cast", x, to=helper.np_dtype_to_tensor_dtype(out.numpy().dtype))


def _clamp(g: Graph, out: Tensor, x: Tensor, low: float | None = None, high: float | None = None) -> str:
    return g("Clip", x, *("" if limit is None else float(limit) for limit in (low, high)))


def _norm(g: Graph, out: Tensor, x: Tensor, order: float, dims: list[int], keepdim: bool = False) -> str:
    require(order == 2, f"the norm of order {order}")
    return g("ReduceL2", x, axes=dims, keepdims=keepdim)


def _gelu(g: Graph, out: Tensor, x: Tensor, approximate: str = "none") -> str:
    require(approximate == "none", "an approximate GELU")
    return g("Mul", g("Mul", x, g("Add", g("Erf", g("Div", x, 2**0.5)), 1.0)), 0.5)


def _glu(g: Graph, out: Tensor, x: Tensor, dim: int = -1) -> str:
    value, gate = _split(g, [out, out], x, None, dim)
    return g("Mul", value, g("Sigmoid", gate))


def _linear(g: Graph, out: Tensor, x: Tensor, weight: Tensor, bias: Tensor | None = None) -> str:
    product = g("MatMul", x, _transpose(g, weight, weight) if weight in g.names else weight.T)
    return product if bias is None else g("Add", product, bias)


def _convolution(
    g: Graph, out: Tensor, x: Tensor, weight: Tensor, bias: Tensor | None, *settings: Any
) -> str:
    *sizes, transposed, extra, groups = settings
    strides, padding, dilations, extra = ([*each] * ((x.dim() - 2) // len(each)) for each in (*sizes, extra))
    attributes = {"strides": strides, "pads": 2 * padding, "dilations": dilations, "group": groups}
    inputs = [x, weight] if bias is None else [x, weight, bias]
    if transposed:
        return g("ConvTranspose", *inputs, **attributes, output_padding=extra)
    return g("Conv", *inputs, **attributes)


def _pool(operator: str) -> Callable[..., str]:
    def convert(g: Graph, out: Tensor, x: Tensor, kernel: list[int], stride: Any = (), *others: Any) -> str:
        require(not others, "padded or dilated pooling")
        return g(operator, x, kernel_shape=(2 * kernel)[:2], strides=(2 * (stride or kernel))[:2])

    return convert


def _upsample(g: Graph, out: Tensor, x: Tensor, *_: Any) -> str:
    scales = [new / old for new, old in zip(out.shape, x.shape, strict=True)]
    return g("Resize", x, "", scales, coordinate_transformation_mode="asymmetric", nearest_mode="floor")


def _batch_norm(g: Graph, out: Tensor, x: Tensor, *arguments: Any) -> str:
    *tensors, training, _, epsilon, _ = arguments
    require(not training, "a batch norm in training")
    return g("BatchNormalization", x, *tensors, epsilon=epsilon)


def _group_norm(
    g: Graph,
    out: Tensor,
    x: Tensor,
    groups: int,
    weight: Tensor,
    bias: Tensor,
    epsilon: float = 1e-5,
    *_: Any,
) -> str:
    grouped = g("Reshape", x, [len(x), groups, -1])
    shape = (-1, *[1] * (x.dim() - 2))
    normalised = g("InstanceNormalization", grouped, torch.ones(groups), torch.zeros(groups), epsilon=epsilon)
    return g("Add", g("Mul", _reshape(g, out, normalised), weight.view(shape)), bias.view(shape))


def _attention(
    g: Graph, out: Tensor, query: Tensor, key: Tensor, value: Tensor, *others: Any, **more: Any
) -> str:
    require(not (others or more), "attention with a mask or a scale")
    scores = g("MatMul", g("Mul", query, query.shape[-1] ** -0.5), _transpose(g, key, key, -2, -1))
    return g("MatMul", g("Softmax", scores, axis=-1), value)


def _recurrent(operator: str, gate_order: list[int], **attributes: int) -> Callable[..., list[str | None]]:
    def convert(
        g: Graph, out: Sequence[Tensor], x: Tensor, start: Any, weights: list[Tensor], *settings: Any
    ) -> Any:
        has_biases, layers, _, _, bidirectional, batch_first = settings
        starts = start if isinstance(start, list) else [start]
        is_plain = has_biases and not any(each in g.names or each.any() for each in starts)
        require(is_plain, "a recurrent layer with a first state or no bias")
        ways = 1 + bidirectional
        size = weights[1].shape[1]
        ordered = [each.unflatten(0, (-1, size))[gate_order].flatten(0, 1) for each in weights]
        steps = g("Transpose", x, perm=[1, 0, 2]) if batch_first else g.name(x)
        for layer in range(layers):
            own = ordered[4 * ways * layer : 4 * ways * (layer + 1)]
            from_input, from_state, *biases = (torch.stack(own[index::4]) for index in range(4))
            direction = "bidirectional" if bidirectional else "forward"
            inputs = steps, from_input, from_state, torch.cat(biases, dim=1)
            states = g(operator, *inputs, hidden_size=size, direction=direction, **attributes)
            steps = g("Reshape", g("Transpose", states, perm=[0, 2, 1, 3]), [0, 0, -1])
        return [g("Transpose", steps, perm=[1, 0, 2]) if batch_first else steps, *[None] * (len(out) - 1)]

    return convert


def _fake_quantize(g: Graph, out: Tensor, x: Tensor, scale: float, zero: int, low: int, high: int) -> str:
    require((low, high) == (0, 255), "quantising to other than 8 bits")
    return g("DequantizeLinear", g("QuantizeLinear", x, scale, np.uint8(zero)), scale, np.uint8(zero))


def _fake_quantize_weight(
    g: Graph, out: Tensor, x: Tensor, scales: Tensor, zeros: Tensor, axis: int, *_: int
) -> str:
    inputs = scales, zeros.to(torch.int8)
    return g("DequantizeLinear", g("QuantizeLinear", x, *inputs, axis=axis), *inputs, axis=axis)


CONVERTERS: dict[str, Callable[..., Any]] = {
    **{name.lower(): _unary(name) for name in ("Abs", "Cos", "Exp", "Log", "Neg", "Reciprocal", "Relu")},
    **{name.lower(): _unary(name) for name in ("Sigmoid", "Sin", "Sqrt", "Tanh")},
    **{name.lower(): _binary(name) for name in ("Add", "Div", "MatMul", "Mul", "Pow", "Sub")},
    **dict.fromkeys(("_unsafe_view", "alias", "clone", "detach", "reshape"), _reshape),
    **dict.fromkeys(("squeeze", "unsqueeze", "view"), _reshape),
    "_to_copy": _cast,
    "avg_pool2d": _pool("AveragePool"),
    "batch_norm": _batch_norm,
    "cat": lambda g, out, parts, dim=0: g("Concat", *parts, axis=dim),
    "clamp": _clamp,
    "convolution": _convolution,
    "elu": lambda g, out, x, alpha=1.0: g("Elu", x, alpha=float(alpha)),
    "expand": lambda g, out, x, sizes: g("Expand", x, list(out.shape)),
    "expm1": lambda g, out, x: g("Sub", g("Exp", x), 1.0),
    "fake_quantize_per_channel_affine": _fake_quantize_weight,
    "fake_quantize_per_tensor_affine": _fake_quantize,
    "fmod": _binary("Mod", fmod=1),
    "gelu": _gelu,
    "glu": _glu,
    "group_norm": _group_norm,
    "gru": _recurrent("GRU", [1, 0, 2], linear_before_reset=1),
    "hardtanh": lambda g, out, x, low=-1.0, high=1.0: _clamp(g, out, x, low, high),
    "index_select": lambda g, out, x, dim, indices: g("Gather", x, indices, axis=dim),
    "leaky_relu": lambda g, out, x, slope=0.01: g("LeakyRelu", x, alpha=slope),
    "linalg_vector_norm": _norm,
    "linear": _linear,
    "log1p": lambda g, out, x: g("Log", g("Add", x, 1.0)),
    "lstm": _recurrent("LSTM", [0, 3, 1, 2]),
    "max_pool2d": _pool("MaxPool"),
    "mean": lambda g, out, x, dims, keepdim=False: g("ReduceMean", x, axes=dims, keepdims=keepdim),
    "pad": _pad,
    "permute": lambda g, out, x, order: g("Transpose", x, perm=[dim % x.dim() for dim in order]),
    "scaled_dot_product_attention": _attention,
    "select": lambda g, out, x, dim, index: g("Gather", x, index, axis=dim),
    "silu": lambda g, out, x: g("Mul", x, g("Sigmoid", x)),
    "slice": _slice,
    "split": _split,
    "split_with_sizes": _split,
    "stack": lambda g, out, parts, dim=0: g("Concat", *(g("Unsqueeze", x, [dim]) for x in parts), axis=dim),
    "sum": lambda g, out, x, dims, keepdim=False: g("ReduceSum", x, dims, keepdims=keepdim),
    "t": _transpose,
    "threshold": lambda g, out, x, limit, value: g("Where", g("Greater", x, float(limit)), x, float(value)),
    "transpose": _transpose,
    "unbind": lambda g, out, x, dim=0: [g("Gather", x, index, axis=dim) for index in range(len(out))],
    "unfold": _unfold,
    "upsample_nearest2d": _upsample,
}
