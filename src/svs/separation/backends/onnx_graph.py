"""From a module to its ONNX graph, with the operations that the exporter lacks written in those it has."""

import io
import math
import textwrap
import threading
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from svs.audio.stft import STFT
from svs.torch_internals import log_onnx_export_to_stderr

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
            log_onnx_export_to_stderr()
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
        with _OnnxRewrites():
            return super().forward(x)


class _OnnxRewrites(TorchFunctionMode):
    """Replaces the operations that the exporter lacks."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is torch.complex:
            return ComplexPair(*args)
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


# ONNX has no complex arithmetic, so a model is traced with a pair of real tensors standing in for each.


@dataclass(frozen=True)
class ComplexPair:
    """As much of a complex tensor as the models use."""

    real: Tensor
    imag: Tensor

    def each(self, function: Callable[[Tensor], Tensor]) -> "ComplexPair":
        return ComplexPair(function(self.real), function(self.imag))

    @property
    def shape(self) -> torch.Size:
        return self.real.shape

    @property
    def mT(self) -> "ComplexPair":
        return self.each(lambda part: part.mT)

    def __getitem__(self, index: Any) -> "ComplexPair":
        return self.each(lambda part: part[index])

    def unflatten(self, dim: int, sizes: tuple[int, ...]) -> "ComplexPair":
        return self.each(lambda part: part.unflatten(dim, sizes))

    def __mul__(self, other: "ComplexPair | Tensor") -> "ComplexPair":
        if not isinstance(other, ComplexPair):
            return self.each(lambda part: part * other)
        return ComplexPair(
            self.real * other.real - self.imag * other.imag, self.real * other.imag + self.imag * other.real
        )

    __rmul__ = __mul__

    def __truediv__(self, other: Tensor) -> "ComplexPair":
        return self.each(lambda part: part / other)

    def conj(self) -> "ComplexPair":
        return ComplexPair(self.real, -self.imag)

    def abs(self) -> Tensor:
        return (self.real * self.real + self.imag * self.imag).sqrt()

    def sgn(self) -> "ComplexPair":
        return self / self.abs().clamp(min=1e-20)

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func.__name__ == "pad":
            return args[0].each(lambda part: func(part, *args[1:], **(kwargs or {})))
        return NotImplemented


class MatrixSTFT(STFT):
    """The same transform as matrix products, which every ONNX runtime has."""

    places: Tensor

    def __init__(self, n_fft: int, hop: int) -> None:
        super().__init__(n_fft, hop)
        # The graph makes its matrices from these, since stored ones would be larger than the model.
        self.register_buffer("places", torch.arange(n_fft))

    def to_spectra(self, frames: Tensor) -> Any:
        return self._basis().each(lambda matrix: frames @ matrix)

    def to_frames(self, spectra: Any) -> Tensor:
        basis, shares = self._basis().mT, torch.full((self.n_fft // 2 + 1,), 2 / self.n_fft)
        shares = torch.cat([shares[:1] / 2, shares[1:-1], shares[-1:] / 2])  # these two have no mirror image
        return (spectra.real * shares) @ basis.real + (spectra.imag * shares) @ basis.imag

    def _basis(self) -> ComplexPair:
        """`(n_fft, bins)`."""
        turns = (self.places[:, None] * self.places[: self.n_fft // 2 + 1]).fmod(self.n_fft)
        angle = turns.float() * (-2 * math.pi / self.n_fft)
        return ComplexPair(angle.cos(), angle.sin())
