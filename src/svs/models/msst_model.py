"""What the families of MSST (Music-Source-Separation-Training) share.

Each is a network from the planes of a spectrogram to those of its stems, or of their masks. All that is
around the network is here: the transform, the chunks and the loss.
"""

import math
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Literal, TypeVar

import torch
from pydantic import Field
from torch import Tensor, nn
from torch.nn.functional import pad

from svs.audio.stft import STFT, ReflectedSTFT
from svs.errors import SettingsError
from svs.models.base import Chunking, Count, Preset, Published, SeparationModel, Signature
from svs.models.recurrent import GRU, LSTM
from svs.models.spectral import SpectralConfig, as_planes, phase_step_planes, phase_steps

COMPRESSION = 0.3  # of the magnitudes in the `phase-steps` features
FADE_DIVISOR = 10  # MSST fades a tenth of a chunk at each end

# The most values that `InSlices` gives a module at once. The first keeps a layer's activations in the
# processor's cache. An LSTM needs more rows to be efficient, and the second keeps its gates under 32 MB,
# above which the C library maps fresh memory for every tensor.
SLICE_VALUES = 2**19
LSTM_SLICE_VALUES = 1_750_000
VALUES_A_THREAD = 2**18

# The settings under which a network is the one that MSST computes.
AS_PUBLISHED = {"features": "complex", "normalize": False}

Seconds = Annotated[float, Field(ge=0.01, le=600)]
Quantile = Annotated[float, Field(gt=0, le=1)]


class MSSTConfig(SpectralConfig):
    # a mask from magnitudes and steps in phase, which learns in minutes; complex is as published
    features: Literal["complex", "phase-steps"] = "phase-steps"
    seconds: Seconds = 0.496  # of a chunk
    training_seconds: Seconds | None = None  # of a training chunk; None: the same
    chunking: Literal["svs", "msst"] = "svs"  # msst has MSST's reflected ends and linear fades
    overlaps: Count = 2  # with MSST's chunking: the chunks that cover each sample
    standardize: bool = False  # with MSST's chunking: bring the song to zero mean and unit variance

    def reflected_stft(
        self, sample_rate: int, window_length: int | None = None, hann: bool = True, normalized: bool = False
    ) -> ReflectedSTFT:
        n_fft, hop = self.n_fft_and_hop(sample_rate)
        length = window_length or n_fft
        if length > n_fft:
            raise SettingsError.at(
                "model.window_length", f"{length} is too long. Use at most n_fft, {n_fft}."
            )
        most = length - 1 if hann else length  # a Hann window starts with a zero
        if hop > most:
            raise SettingsError.at(
                "model.hop", f"windows of {length} would leave samples out. Use {most} or less."
            )
        return ReflectedSTFT(STFT(n_fft, hop), length, hann, normalized)


def published_preset(
    model: Mapping[str, Any], learning_rate: float, batch_size: int, sdr: float, **other: Any
) -> Preset:
    """A public checkpoint's network under MSST's recipe, with its vocals SDR on the Multisong set."""
    return Preset(
        {**AS_PUBLISHED, "chunking": "msst", **model},
        {
            "optimizer": "adam",
            "learning_rate": learning_rate,
            "batch_size": batch_size,
            "augment": {"remix": 1.0, "gain_db": 4.0},
        },
        Published(sdr, "MVSep Multisong"),
        other,
    )


def trimmed_mse(estimates: Tensor, targets: Tensor, quantile: float | None) -> Tensor:
    """Waveform MSE in which each stem's errors at or above the batch's `quantile` count as zero.

    Both tensors are `(batch, stems, channels, samples)`. Where that would leave a stem nothing to learn from,
    as in a batch of one, all of its errors count.
    """
    errors = (estimates - targets).square().mean((2, 3))
    if quantile is None:
        return errors.mean()
    kept = errors < errors.detach().quantile(quantile, dim=0)
    return (errors * (kept | ~kept.any(0))).mean()


class ProjectedLSTM(nn.Module):
    """A bidirectional LSTM or GRU over `(batch, steps, width)`, and a linear layer back to `width`."""

    def __init__(self, width: int, hidden: int, kind: Literal["lstm", "gru"] = "lstm") -> None:
        super().__init__()
        self.lstm = (LSTM if kind == "lstm" else GRU)(width, hidden, batch_first=True, bidirectional=True)
        self.linear = nn.Linear(2 * hidden, width)

    def forward(self, x: Tensor) -> Tensor:
        return self.linear(self.lstm(x)[0])


class InSlices(nn.Module):
    """Runs a module on a few rows of its batch at a time. The rows must not depend on each other."""

    def __init__(self, module: nn.Module, values: int = SLICE_VALUES) -> None:
        super().__init__()
        self.module = module
        self.values = values

    def forward(self, x: Tensor) -> Tensor:
        values = max(self.values, VALUES_A_THREAD * torch.get_num_threads())
        count = min(math.ceil(x.numel() / values), len(x))
        if count == 1:
            return self.module(x)
        # A linear layer takes rows with gaps as a batch of small products, which is slower than one large.
        return torch.cat([self.module(rows.contiguous()) for rows in x.tensor_split(count)])


ConfigT = TypeVar("ConfigT", bound=MSSTConfig)


class MSSTModel(SeparationModel[ConfigT]):
    """A subclass sets `network`, which maps `(batch, planes, bins, frames)` to the same with `new_planes`.

    The new planes are ordered by stem, then channel, then real and imaginary part.
    """

    compilable = ("network",)
    slow_chunks = True
    gains_from_openvino = False
    estimates_mask: ClassVar[bool] = False  # as published; otherwise it estimates the spectrogram itself
    network: nn.Module

    def __init__(self, config: ConfigT, signature: Signature, stft: ReflectedSTFT) -> None:
        super().__init__(config, signature)
        if config.standardize and config.chunking != "msst":
            raise SettingsError.at(
                "model.standardize", "it is a part of MSST's chunking. Set model.chunking to msst."
            )
        self.stft = stft
        channels = signature.channels
        self.planes = 2 * channels if config.features == "complex" else phase_step_planes(channels)
        self.new_planes = 2 * channels * len(signature.stems)
        # The network is given the bins below the end of this range, and its stems are silent outside it.
        self.bins = range(stft.n_fft // 2 + 1)

    @property
    def chunk_samples(self) -> int:
        return self.samples_in(self.config.seconds)

    @property
    def training_samples(self) -> int:
        return self.samples_in(self.config.training_seconds or self.config.seconds)

    @property
    def chunking(self) -> Chunking | None:
        if self.config.chunking != "msst":
            return None
        chunk = self.chunk_samples
        return Chunking(chunk // self.config.overlaps, chunk // FADE_DIVISOR, self.config.standardize)

    def samples_in(self, seconds: float) -> int:
        return round(seconds * self.signature.sample_rate)

    def padded_length(self, samples: int) -> int:
        """The length to which audio is filled with zeros, so that the network can take its frames."""
        return samples

    def optimize_for_cpu(self) -> None:
        self.network = InSlices(self.network)  # at the published sizes, one chunk at a time

    def forward(self, mixture: Tensor) -> Tensor:
        length = int(mixture.shape[-1])
        level = self.config.level(mixture)[..., None]
        spectrum = self.stft(pad(mixture, (0, self.padded_length(length) - length)))
        published = self.config.features == "complex"
        features = (
            as_planes(spectrum / level)
            if published
            else phase_steps(spectrum, level, COMPRESSION, self.stft.plain)
        )

        first = self.bins.start
        stop = self.bins.stop
        planes = self.network(features[:, :, :stop]).float()
        real = planes[:, 0::2] if published else planes[:, 0::2] + 0.5  # training starts at half the mixture
        estimate = torch.complex(real, planes[:, 1::2]).unflatten(1, (-1, self.signature.channels))
        is_mask = self.estimates_mask or not published
        estimate = estimate * (spectrum[:, :, :stop] if is_mask else level)[:, None]
        whole = pad(estimate[:, :, :, first:], (0, 0, first, self.stft.n_fft // 2 + 1 - stop))
        return self.stft.inverse(whole, length)
