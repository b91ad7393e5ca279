"""The band-split network of BS-RoFormer and Mel-Band RoFormer, which differ in little but their bands.

Each band of each frame becomes one vector. Blocks then run along time and along bands by turns, and a small
network for each stem and band turns the vectors into a complex mask.
"""

from abc import abstractmethod
from collections.abc import Sequence
from itertools import pairwise
from typing import Annotated, Literal, TypeVar

import torch
from pydantic import Field, NonNegativeFloat, PositiveInt
from torch import Tensor, nn
from torch.nn.functional import l1_loss, scaled_dot_product_attention

from svs.audio.stft import STFT, ReflectedSTFT
from svs.models.base import MAX_SIZE, Count, Signature
from svs.models.checkpointing import CheckpointedBlock
from svs.models.msst_model import (
    LSTM_SLICE_VALUES,
    SLICE_VALUES,
    InSlices,
    MSSTConfig,
    MSSTModel,
    ProjectedLSTM,
)

FEED_FORWARD_EXPANSION = 4
ROTARY_BASE = 10_000

Dropout = Annotated[float, Field(ge=0, lt=1)]
WindowLength = Annotated[int, Field(ge=2, le=MAX_SIZE, multiple_of=2)]


class BandSplitConfig(MSSTConfig):
    """The defaults are a small network that learns quickly; the published ones are in the presets."""

    # attention or lstm; in lstm-attention and its reverse, the first runs along time, the second along bands
    block: Literal["attention", "lstm", "attention-lstm", "lstm-attention"] = "attention"
    depth: Count = 2  # blocks
    width: PositiveInt = 48  # the length of a band's vector
    time_layers: Count = 1  # in each block
    band_layers: Count = 1  # in each block
    heads: PositiveInt = 2  # of the attention
    head_width: Annotated[int, Field(ge=2, multiple_of=2)] = 24  # of each head
    attention_dropout: Dropout = 0.0  # in training
    feed_forward_dropout: Dropout = 0.0  # in training
    skip_connections: bool = False  # each block also takes the outputs of all earlier ones
    mask_layers: Count = 2  # the linear layers that give a band's mask
    mask_expansion: PositiveInt = 2  # their hidden width, as a multiple of width
    zero_dc: bool = True  # the lowest bin of every stem is zero, as in MSST since September 2025
    window_length: PositiveInt | None = None  # of the Fourier transform; None: n_fft
    stft_normalized: bool = False  # divide the transform by the root of n_fft
    loss_windows: list[WindowLength] = [4096, 2048, 1024, 512, 256]  # of the spectrograms in the native loss
    loss_hop: PositiveInt = 147  # of the same
    loss_weight: NonNegativeFloat = 1.0  # their weight beside the waveform's error
    loss_normalized: bool = False  # as stft_normalized, for them


class Norm(nn.Module):
    """RMS normalisation with a floor on the vector's length. An epsilon would change the quiet bands."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.scale = width**0.5
        self.gamma = nn.Parameter(torch.ones(width))

    def forward(self, x: Tensor) -> Tensor:
        length = torch.linalg.vector_norm(x, dim=-1, keepdim=True).clamp(min=1e-12)
        return x / length * (self.gamma * self.scale)


class Attention(nn.Module):
    """Self-attention over `(batch, steps, width)`, with rotary positions and a gate on each head."""

    frequencies: Tensor

    def __init__(self, config: BandSplitConfig) -> None:
        super().__init__()
        self.heads = config.heads
        size = config.head_width
        # Stored, because a model that was released in fp16 computes with the rounded ones.
        exponents = torch.arange(0, size, 2, device="cpu") / size
        self.register_buffer("frequencies", 1 / ROTARY_BASE**exponents)
        self.norm = Norm(config.width)
        self.qkv = nn.Linear(config.width, 3 * self.heads * size, bias=False)
        self.gates = nn.Linear(config.width, self.heads)
        self.project = nn.Linear(self.heads * size, config.width, bias=False)
        self.dropout = nn.Dropout(config.attention_dropout)
        self.rotate = _rotate

    def forward(self, x: Tensor) -> Tensor:
        x = self.norm(x)
        batch = int(x.shape[0])
        steps = int(x.shape[1])
        queries, keys, values = self.qkv(x).view(batch, steps, 3, self.heads, -1).transpose(1, 3).unbind(2)
        angles = torch.arange(steps, device=x.device)[:, None] * self.frequencies
        cos = angles.cos()
        sin = angles.sin()
        attended = scaled_dot_product_attention(
            self.rotate(queries, cos, sin),
            self.rotate(keys, cos, sin),
            values,
            dropout_p=self.dropout.p if self.training else 0.0,
        )
        gated = attended.transpose(1, 2) * self.gates(x).sigmoid()[..., None]
        return self.dropout(self.project(gated.flatten(2)))


def _rotate(x: Tensor, cos: Tensor, sin: Tensor) -> Tensor:
    """Turn each pair of adjacent features of `(batch, heads, steps, features)` by its step's angle.

    The pairs are not interleaved again: queries and keys get the same order, which keeps their products.
    """
    cos = cos.to(x.dtype)
    sin = sin.to(x.dtype)
    even = x[..., 0::2]
    odd = x[..., 1::2]
    return torch.cat([even * cos - odd * sin, odd * cos + even * sin], dim=-1)


def _rotate_as_complex(x: Tensor, cos: Tensor, sin: Tensor) -> Tensor:
    """As `_rotate` in one vectorised product, which neither ONNX nor OpenVINO has."""
    pairs = torch.view_as_complex(x.float().unflatten(-1, (-1, 2)))
    return torch.view_as_real(pairs * torch.complex(cos, sin)).flatten(-2).to(x.dtype)


class TransformerLayer(CheckpointedBlock):
    def __init__(self, config: BandSplitConfig) -> None:
        super().__init__()
        width = config.width
        hidden = FEED_FORWARD_EXPANSION * config.width
        self.attention = Attention(config)
        self.feed_forward = nn.Sequential(
            Norm(width),
            nn.Linear(width, hidden),
            nn.GELU(),
            nn.Dropout(config.feed_forward_dropout),
            nn.Linear(hidden, width),
            nn.Dropout(config.feed_forward_dropout),
        )

    def compute(self, x: Tensor) -> Tensor:
        x = x + self.attention(x)
        return x + self.feed_forward(x)


class LSTMLayer(CheckpointedBlock):
    """A residual bidirectional LSTM over `(batch, steps, width)`, as in the band-split RNN."""

    def __init__(self, config: BandSplitConfig) -> None:
        super().__init__()
        self.norm = Norm(config.width)
        self.recurrence = ProjectedLSTM(config.width, config.width)

    def compute(self, x: Tensor) -> Tensor:
        return x + self.recurrence(self.norm(x))


LAYERS = {"attention": TransformerLayer, "lstm": LSTMLayer}


class Axis(nn.Module):
    """Layers along the steps of `(batch, rows, steps, width)`. Rows and steps come back swapped."""

    def __init__(self, config: BandSplitConfig, kind: str, layers: int, ends_in_norm: bool) -> None:
        super().__init__()
        self.slice_values = LSTM_SLICE_VALUES if kind == "lstm" else SLICE_VALUES
        self.layers: nn.Module = nn.Sequential(*(LAYERS[kind](config) for _ in range(layers)))
        self.norm: nn.Module = Norm(config.width) if ends_in_norm else nn.Identity()

    def forward(self, x: Tensor) -> Tensor:
        return self.norm(self.layers(x.flatten(0, 1))).reshape(x.shape).transpose(1, 2)


class MaskEstimator(CheckpointedBlock):
    """`(batch, bands, frames, width)` to `(batch, frames, sum(sizes))`: one stem's masks, band after band."""

    def __init__(self, config: BandSplitConfig, sizes: list[int]) -> None:
        super().__init__()
        hidden = [config.width * config.mask_expansion] * (config.mask_layers - 1)
        self.bands = nn.ModuleList(_gated_mlp([config.width, *hidden, 2 * size]) for size in sizes)

    def compute(self, x: Tensor) -> Tensor:
        return torch.cat([mlp(band) for mlp, band in zip(self.bands, x.unbind(1), strict=True)], dim=-1)


def _gated_mlp(widths: list[int]) -> nn.Sequential:
    layers = [layer for a, b in pairwise(widths) for layer in (nn.Linear(a, b), nn.Tanh())]
    return nn.Sequential(*layers[:-1], nn.GLU())


class Network(nn.Module):
    """`(batch, planes, bins, frames)` to float32 `(batch, 2 × stems × channels, bins, frames)`."""

    places: Tensor

    def __init__(
        self,
        config: BandSplitConfig,
        signature: Signature,
        planes: int,
        bands: Sequence[range],
        norm_every_axis: bool,
    ) -> None:
        super().__init__()
        self.bands = bands
        self.skip_connections = config.skip_connections
        self.mask_planes = 2 * signature.channels
        # The `phase-steps` features are compressed already, and a norm would hide which bands are loud.
        band_norm = Norm if config.features == "complex" else nn.Identity
        self.split = nn.ModuleList(
            nn.Sequential(band_norm(planes * len(band)), nn.Linear(planes * len(band), config.width))
            for band in bands
        )
        kinds = config.block.split("-")
        self.blocks = nn.ModuleList(
            nn.Sequential(
                Axis(config, kinds[0], config.time_layers, norm_every_axis),
                Axis(config, kinds[-1], config.band_layers, norm_every_axis),
            )
            for _ in range(config.depth)
        )
        self.final_norm = nn.Identity() if norm_every_axis else Norm(config.width)
        sizes = [self.mask_planes * len(band) for band in bands]
        self.masks = nn.ModuleList(MaskEstimator(config, sizes) for _ in signature.stems)
        self.register_buffer("places", _places_of_bins(bands), persistent=False)

    def forward(self, planes: Tensor) -> Tensor:
        batch = int(planes.shape[0])
        frames = int(planes.shape[3])
        by_frame = planes.transpose(1, 3).contiguous()
        vectors = [
            project(by_frame[:, :, band.start : band.stop].flatten(2))
            for project, band in zip(self.split, self.bands, strict=True)
        ]
        x = torch.stack(vectors, dim=1).float()  # the residual stream stays in float32 under autocast
        earlier = None
        for block in self.blocks:
            x = block(x if earlier is None else x + earlier)
            if self.skip_connections:
                earlier = x if earlier is None else earlier + x
        x = self.final_norm(x)
        masks = torch.cat([mask(x).view(batch, frames, -1, self.mask_planes) for mask in self.masks], dim=3)
        lower, upper = (masks.index_select(2, places).float() for places in self.places.unbind())
        return ((lower + upper) / 2).transpose(1, 3)


def _places_of_bins(bands: Sequence[range]) -> Tensor:
    """`(2, bins)`: where each bin first and last stands when the bands are laid end to end.

    No bin is in more than two bands, so the mean of those two places is the mean of all its masks.
    """
    places: dict[int, list[int]] = {}
    for place, index in enumerate(index for band in bands for index in band):
        places.setdefault(index, []).append(place)
    return torch.tensor(
        [[places[index][end] for index in range(len(places))] for end in (0, -1)], device="cpu"
    )


ConfigT = TypeVar("ConfigT", bound=BandSplitConfig)


class BandSplitModel(MSSTModel[ConfigT]):
    estimates_mask = True
    norm_every_axis = False  # in place of one norm after the last block

    def __init__(self, config: ConfigT, signature: Signature) -> None:
        stft = config.reflected_stft(
            signature.sample_rate, config.window_length, normalized=config.stft_normalized
        )
        super().__init__(config, signature, stft)
        self.bins = range(1 if config.zero_dc else 0, self.bins.stop)
        self.network = Network(config, signature, self.planes, self.band_ranges(), self.norm_every_axis)
        self.loss_stfts = nn.ModuleList(
            ReflectedSTFT(
                STFT(max(window, stft.n_fft), config.loss_hop), window, normalized=config.loss_normalized
            )
            for window in config.loss_windows
        )

    @abstractmethod
    def band_ranges(self) -> list[range]:
        """The bins of each band, from the lowest band up. Every bin is in one or two of them."""

    def optimize_for_cpu(self) -> None:
        for axis in [module for module in self.modules() if isinstance(module, Axis)]:
            axis.layers = InSlices(nn.Sequential(axis.layers, axis.norm), axis.slice_values)
            axis.norm = nn.Identity()
        for attention in self.modules():
            if isinstance(attention, Attention):
                attention.rotate = _rotate_as_complex
        super().optimize_for_cpu()

    def cast_weights(self, precision: torch.dtype) -> None:
        for layer in self.network.modules():
            if isinstance(layer, nn.Linear):
                layer.to(precision)

    def native_loss(self, mixture: Tensor, targets: Tensor) -> Tensor:
        """Waveform L1, plus the mean modulus of the error's STFT at each of `loss_windows`."""
        estimates = self(mixture)
        error = (estimates - targets).flatten(1, 2)
        spectral = sum(stft(error).abs().mean() for stft in self.loss_stfts)
        return l1_loss(estimates, targets) + self.config.loss_weight * spectral
