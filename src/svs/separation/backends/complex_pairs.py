"""ONNX has no complex arithmetic, so a model is exported with a pair of real tensors standing in for each.

PyTorch's exporter does that for some operators, but cannot pad a complex tensor or add an axis to one.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from svs.audio.stft import STFT, ReflectedSTFT


class WithoutComplexNumbers(nn.Module):
    """Runs `model` on real tensors alone. It replaces the model's transforms, so give it a copy."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        for name, module in list(model.named_modules()):
            if isinstance(module, STFT):
                model.set_submodule(name, MatrixSTFT(module.n_fft, module.hop))
        self.model = model

    def forward(self, mixture: Tensor) -> Tensor:
        """`(batch, channels, samples)` to `(batch, stems, channels, samples)`."""
        with ComplexAsPairs():
            return self.model(mixture)


class ComplexAsPairs(TorchFunctionMode):
    """Within it, the functions that make a complex tensor give a pair."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return ON_PAIRS.get(func, func)(*args, **(kwargs or {}))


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
    def device(self) -> torch.device:
        return self.real.device

    def view(self, *shape: int) -> "ComplexPair":
        return self.each(lambda part: part.reshape(shape))

    @property
    def mT(self) -> "ComplexPair":
        return self.each(lambda part: part.mT)

    def __getitem__(self, index: Any) -> "ComplexPair":
        return self.each(lambda part: part[index])

    def unflatten(self, dim: int, sizes: tuple[int, ...]) -> "ComplexPair":
        return self.each(lambda part: part.unflatten(dim, sizes))

    def flatten(self, start: int) -> "ComplexPair":
        return self.each(lambda part: part.flatten(start))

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
        if func.__name__ == "cat":
            real = func([pair.real for pair in args[0]], *args[1:], **(kwargs or {}))
            imag = func([pair.imag for pair in args[0]], *args[1:], **(kwargs or {}))
            return cls(real, imag)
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
        basis = self._basis().mT
        shares = torch.full((self.n_fft // 2 + 1,), 2 / self.n_fft)
        shares = torch.cat([shares[:1] / 2, shares[1:-1], shares[-1:] / 2])  # these two have no mirror image
        return (spectra.real * shares) @ basis.real + (spectra.imag * shares) @ basis.imag

    def _basis(self) -> ComplexPair:
        """`(n_fft, bins)`."""
        turns = (self.places[:, None] * self.places[: self.n_fft // 2 + 1]).fmod(self.n_fft)
        angle = turns.float() * (-2 * math.pi / self.n_fft)
        return ComplexPair(angle.cos(), angle.sin())


# These two take PyTorch's transforms to have centred Hann windows, as Demucs's do. A model with others then
# disagrees with its export, which is checked.


def _stft(audio: Tensor, n_fft: int, hop_length: int, normalized: bool = False, **_: Any) -> Any:
    """`(rows, samples)` to `(rows, bins, frames)`."""
    return ReflectedSTFT(MatrixSTFT(n_fft, hop_length), normalized=normalized)(audio)


def _istft(
    spectrum: Any, n_fft: int, hop_length: int, length: int, normalized: bool = False, **_: Any
) -> Tensor:
    return ReflectedSTFT(MatrixSTFT(n_fft, hop_length), normalized=normalized).inverse(spectrum, length)


ON_PAIRS: dict[Any, Callable[..., Any]] = {
    torch.complex: ComplexPair,
    torch.view_as_complex: lambda parts: ComplexPair(*parts.unbind(-1)),
    torch.view_as_real: lambda pair: torch.stack([pair.real, pair.imag], dim=-1),
    torch.stft: _stft,
    torch.istft: _istft,
}
