"""From a module to its ONNX graph."""

import io
import textwrap
import threading
import warnings
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from svs.separation.backends.pairs import Pair

OPSET = 17

_export_lock = threading.Lock()  # the exporter has global state


class CompileError(Exception):
    """A module cannot be traced, or its graph cannot be run."""

    def __init__(self, cause: Exception) -> None:
        super().__init__(textwrap.shorten(str(cause), 300))


def trace(module: nn.Module, example: Tensor, names: tuple[str, str] = ("input", "output")) -> bytes:
    """The module as ONNX, for inputs of the example's shape."""
    graph: Any = io.BytesIO()
    try:
        with _export_lock, torch.no_grad(), warnings.catch_warnings(action="ignore"):
            torch._C._jit_set_onnx_log_output_stream("stderr")  # standard output is for results
            # The tracing exporter takes a fraction of a second, where the newer one takes ten or more.
            torch.onnx.export(
                _Traceable(module).eval(),
                (example,),
                graph,
                input_names=names[:1],
                output_names=names[1:],
                opset_version=OPSET,
                dynamo=False,
            )
    except Exception as error:  # a model of the user's own can fail in any way
        raise CompileError(error) from error
    return graph.getvalue()


class _Traceable(nn.Sequential):
    def forward(self, x: Tensor) -> Tensor:
        with _InOtherWords():
            return super().forward(x)


class _InOtherWords(TorchFunctionMode):
    """Replaces the operations that the exporter lacks."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is torch.complex:
            return Pair(*args)
        if func.__name__ == "expm1":
            return args[0].exp() - 1
        if func is Tensor.unfold:
            return _unfold(*args)
        if getattr(func, "__self__", None) is Tensor.mT:
            return args[0].transpose(-2, -1)
        return func(*args, **(kwargs or {}))


def _unfold(audio: Tensor, dim: int, size: int, step: int) -> Tensor:
    starts = torch.arange(0, int(audio.shape[dim]) - size + 1, step)
    indices = starts[:, None] + torch.arange(size)
    return audio.index_select(dim, indices.flatten()).unflatten(dim, (-1, size))
