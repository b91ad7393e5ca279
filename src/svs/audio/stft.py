"""The short-time Fourier transform and its inverse, differentiable and exact at any length."""

import torch
from torch import Tensor, nn
from torch.nn.functional import pad


class STFT(nn.Module):
    """Centred frames under a periodic Hann window, not normalised. Always computed in float32."""

    window: Tensor

    def __init__(self, n_fft: int, hop: int) -> None:
        super().__init__()
        self.n_fft = n_fft
        self.hop = hop
        # On the CPU even for a model built on the meta device, where the first window takes a second.
        self.register_buffer("window", torch.hann_window(n_fft, device="cpu"), persistent=False)

    def forward(self, audio: Tensor) -> Tensor:
        """Real `(..., samples)` to complex `(..., bins, frames)`."""
        # Whole hops keep the last samples away from the last window's edge, where the inverse divides by ~0.
        padded = pad(audio.float(), (self.n_fft // 2, self.n_fft // 2 + -audio.shape[-1] % self.hop))
        return self.to_spectra(padded.unfold(-1, self.n_fft, self.hop) * self.window).mT

    def inverse(self, spectrum: Tensor, length: int) -> Tensor:
        """Complex `(..., bins, frames)` to real `(..., length)`.

        `torch.istft` would make the host wait for a GPU, to check the window.
        """
        frames = self.to_frames(spectrum.mT)
        kept = slice(self.n_fft // 2, self.n_fft // 2 + length)
        weight = self.overlap_add(self.window.square().expand(frames.shape[-2], -1))
        return self.overlap_add(frames * self.window)[..., kept] / weight[kept]

    def to_spectra(self, frames: Tensor) -> Tensor:
        return torch.fft.rfft(frames)

    def to_frames(self, spectra: Tensor) -> Tensor:
        return torch.fft.irfft(spectra, self.n_fft)

    def overlap_add(self, frames: Tensor) -> Tensor:
        """`(..., frames, n_fft)` to `(..., samples)`."""
        hops = pad(frames, (0, -self.n_fft % self.hop)).split(self.hop, dim=-1)
        first, *rest = (pad(hop, (0, 0, i, len(hops) - 1 - i)) for i, hop in enumerate(hops))
        return sum(rest, first).flatten(-2)


class ReflectedSTFT(nn.Module):
    """The transform of `torch.stft` with `center=True`: the audio is reflected at its ends.

    It takes its Fourier transform from `plain`, so the ONNX export replaces it like any other.
    """

    window: Tensor

    def __init__(
        self, plain: STFT, window_length: int | None = None, hann: bool = True, normalized: bool = False
    ) -> None:
        """The window is Hann or rectangular, centred in the frame. `normalized` divides by √n_fft."""
        super().__init__()
        self.plain = plain
        self.n_fft = plain.n_fft
        self.hop = plain.hop
        length = window_length or self.n_fft
        window = torch.hann_window(length, device="cpu") if hann else torch.ones(length, device="cpu")
        margin = self.n_fft - length
        # The inverse divides by the window, so scaling it normalises both directions.
        window = pad(window, (margin // 2, margin - margin // 2)) * (self.n_fft**-0.5 if normalized else 1)
        self.register_buffer("window", window, persistent=False)

    def forward(self, audio: Tensor) -> Tensor:
        """Real `(batch, channels, samples)` to complex `(batch, channels, bins, samples // hop + 1)`."""
        half = self.n_fft // 2
        length = int(audio.shape[-1])
        reflectable = pad(audio.float(), (0, max(half + 1 - length, 0)))
        padded = pad(reflectable, (half, half), mode="reflect")[..., : length + self.n_fft]
        return self.plain.to_spectra(padded.unfold(-1, self.n_fft, self.hop) * self.window).mT

    def inverse(self, spectrum: Tensor, length: int) -> Tensor:
        """Complex `(..., bins, frames)` to real `(..., length)`. A sample under no window is zero."""
        frames = self.plain.to_frames(spectrum.mT)
        kept = slice(self.n_fft // 2, self.n_fft // 2 + length)
        weight = self.plain.overlap_add(self.window.square().expand(frames.shape[-2], -1))
        audio = self.plain.overlap_add(frames * self.window) / weight.clamp(min=1e-20)
        return pad(audio, (0, self.hop))[..., kept]  # a hop of over half a frame can end short of `length`
