"""From a module to its ONNX graph, by recording the operators of one forward pass.

PyTorch's tracing exporter is deprecated, and its successor takes ten seconds or more, which is longer than
most songs take to separate. Recording costs little more than the pass itself.
"""

from collections.abc import Iterable
from typing import Any

import torch
from onnx import TensorProto, helper
from torch import Tensor, nn

from svs.models.base import is_traced
from svs.separation.backends import CompileError
from svs.separation.backends.complex_pairs import ComplexAsPairs
from svs.separation.backends.onnx_operators import CONVERTERS, OPSET, Graph, require
from svs.torch_internals import OperatorMode

IR_VERSION = 8  # the oldest that has the opset, so that older runtimes read the file
READ_ONLY_A_SHAPE = {"new_full", "new_ones", "new_zeros", "ones_like", "zeros_like"}
ALWAYS_RECORDED = {"fake_quantize_per_channel_affine"}  # a runtime must see that the weights are integers


def trace(
    module: nn.Module,
    example: Tensor,
    names: tuple[str, str] = ("input", "output"),
    unfolded: Iterable[Tensor] = (),
) -> bytes:
    """The module, which is in evaluation mode, as ONNX for inputs of the example's shape.

    Whatever depends on constants alone is stored as its result, unless one of them is `unfolded`.
    """
    graph = Graph()
    token = is_traced.set(True)
    try:
        with torch.inference_mode():
            graph.names.update({tensor: graph.name(tensor) for tensor in unfolded} | {example: names[0]})
            with ComplexAsPairs(), _Recorder(graph):
                result = module(example)
        graph.nodes.append(helper.make_node("Identity", [graph.name(result)], [names[1]]))
        inputs, outputs = [
            [helper.make_tensor_value_info(name, TensorProto.FLOAT, tensor.shape)]
            for name, tensor in zip(names, (example, result), strict=True)
        ]
        whole = helper.make_graph(graph.nodes, "svs", inputs, outputs, graph.constants)
        opsets = [helper.make_opsetid("", OPSET)]
        return helper.make_model(whole, opset_imports=opsets, ir_version=IR_VERSION).SerializeToString()
    except Exception as error:  # a model of the user's own can fail in any way
        raise CompileError(error) from error
    finally:
        is_traced.reset(token)


class _Recorder(OperatorMode):
    def __init__(self, graph: Graph) -> None:
        super().__init__()
        self.graph = graph

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = func.overloadpacket.__name__
        kwargs = kwargs or {}
        names = self.graph.names
        given = [each for value in (*args, *kwargs.values()) for each in _as_list(value)]
        is_constant = not any(isinstance(each, Tensor) and each in names for each in given)
        if name in READ_ONLY_A_SHAPE or (is_constant and name not in ALWAYS_RECORDED):
            return func(*args, **kwargs)
        if name not in CONVERTERS:
            with self:  # most operators are made of simpler ones
                result = func.decompose(*args, **kwargs)
            require(result is not NotImplemented, name)
            return result
        result = func(*args, **kwargs)
        outputs = CONVERTERS[name](self.graph, result, *args, **kwargs)
        names.update(zip(_as_list(result), _as_list(outputs), strict=True))
        return result


def _as_list(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]
