"""The short-time Fourier transform and its inverse, differentiable and exact at any length."""

import torch
from torch import Tensor, nn


class STFT(nn.Module):
    """Centred frames under a periodic Hann window, not normalised. Always computed in float32."""

    window: Tensor

    def __init__(self, n_fft: int, hop: int) -> None:
        super().__init__()
        self.n_fft, self.hop = n_fft, hop
        # Also while a model is outlined on the meta device, where the first window takes a second to make.
        self.register_buffer("window", torch.hann_window(n_fft, device="cpu"), persistent=False)

    def forward(self, audio: Tensor) -> Tensor:
        """Real `(..., samples)` to complex `(..., bins, frames)`."""
        # Whole hops keep the last samples away from the last window's edge, where the inverse divides by ~0.
        rows = nn.functional.pad(audio.float(), (0, -audio.shape[-1] % self.hop)).flatten(0, -2)
        spectrum = torch.stft(
            rows, self.n_fft, self.hop, window=self.window, pad_mode="constant", return_complex=True
        )
        return spectrum.reshape(*audio.shape[:-1], *spectrum.shape[-2:])

    def inverse(self, spectrum: Tensor, length: int) -> Tensor:
        """Complex `(..., bins, frames)` to real `(..., length)`."""
        rows = torch.istft(spectrum.flatten(0, -3), self.n_fft, self.hop, window=self.window, length=length)
        return rows.reshape(*spectrum.shape[:-2], length)
