"""SCNet (Tong et al., ICASSP 2024): a U-Net that compresses the high bands most, around dual-path LSTMs.

This is the network of MSST's releases, which does not standardise each spectrogram as the authors' later code
does. Chosen: a constant learning rate, where MSST lowers it by a twentieth whenever validation stalls. The
`gru` block, and the `phase-steps` features with their mask and a Hann window, are additions, off in the
published presets.
"""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import Annotated, Literal, Self

import torch
from pydantic import Field, PositiveInt, model_validator
from torch import Tensor, nn
from torch.nn.functional import conv2d, gelu, glu, pad

from svs.errors import SettingsError
from svs.models.base import MAX_COUNT, MAX_SIZE, Count, Preset, Signature, quick_recipe
from svs.models.checkpointing import CheckpointedBlock
from svs.models.msst_model import (
    LSTM_SLICE_VALUES,
    InSlices,
    MSSTConfig,
    MSSTModel,
    ProjectedLSTM,
    Quantile,
    published_preset,
    trimmed_mse,
)

ONE_FOR_EACH_BAND = Field(min_length=3, max_length=3)  # low, middle and high


class SCNetConfig(MSSTConfig):
    """The defaults are a small network that learns quickly; the published ones are in the presets."""

    # the dual-path layers' recurrence; the default is not written out, so that it changes no model's digest
    block: Literal["lstm", "gru"] = Field(default="lstm", exclude_if=lambda block: block == "lstm")
    # each level's channels
    widths: Annotated[list[Annotated[int, Field(ge=1, le=MAX_SIZE)]], Field(min_length=1)] = [16, 32]
    depth: Annotated[int, Field(ge=0, le=MAX_COUNT, multiple_of=2)] = 2  # dual-path layers, an even number
    lstm_expansion: PositiveInt = 1  # their LSTMs' width, as a multiple of the channels
    # of the rows, for the low, middle and high band
    band_shares: Annotated[list[Annotated[float, Field(gt=0, lt=1)]], ONE_FOR_EACH_BAND] = [
        0.175,
        0.392,
        0.433,
    ]
    # of the convolution that compresses each band
    band_strides: Annotated[list[Count], ONE_FOR_EACH_BAND] = [1, 4, 16]
    band_kernels: Annotated[list[Count], ONE_FOR_EACH_BAND] = [3, 4, 16]  # of the same
    # each band's residual layers along time
    conv_layers: Annotated[list[Annotated[int, Field(ge=0, le=MAX_COUNT)]], ONE_FOR_EACH_BAND] = [1, 1, 1]
    conv_bottleneck: PositiveInt = 4  # of those layers
    conv_kernel: PositiveInt = 3  # of those layers
    window_length: PositiveInt | None = None  # of the Fourier transform; None: n_fft
    stft_normalized: bool = False  # divide the transform by the root of n_fft
    # drop the examples whose error is above this quantile of their batch
    loss_quantile: Quantile | None = None

    @model_validator(mode="after")
    def _is_buildable(self) -> Self:
        if self.conv_kernel % 2 == 0:
            raise ValueError(f"conv_kernel {self.conv_kernel} has no centre: use an odd one")
        if min(self.widths) < self.conv_bottleneck:
            raise ValueError(
                f"conv_bottleneck leaves nothing of a width of {min(self.widths)}: change either"
            )
        return self


@dataclass(frozen=True)
class Band:
    """One of the three bands of a level, and how its rows are compressed."""

    rows: int
    kernel: int
    stride: int

    @property
    def padding(self) -> int:
        return self.kernel - 1 if self.stride == 1 else -self.rows % self.stride

    @property
    def compressed_rows(self) -> int:
        return (self.rows + self.padding - self.kernel) // self.stride + 1

    @property
    def excess(self) -> int:
        """How many rows too many the transposed convolution gives back."""
        return (self.compressed_rows - 1) * self.stride + self.kernel - self.rows


def split_rows(config: SCNetConfig, rows: int) -> list[Band]:
    low, middle, _ = config.band_shares
    edges = pairwise([0, math.ceil(rows * low), math.ceil(rows * (low + middle)), rows])
    bands = [
        Band(stop - start, kernel, stride)
        for (start, stop), kernel, stride in zip(edges, config.band_kernels, config.band_strides, strict=True)
    ]
    if any(band.rows < 1 or band.compressed_rows < 1 or band.excess < 0 for band in bands):
        raise SettingsError.at(
            "model.widths",
            f"a level of {rows} rows cannot be compressed in three bands and restored. "
            "Use fewer widths, a larger n_fft, or band kernels that equal their strides.",
        )
    return bands


class RowConvolutions(nn.Module):
    """Residual convolutions along time, for each row of `(batch, width, rows, frames)` alone."""

    def __init__(self, config: SCNetConfig, width: int, layers: int) -> None:
        super().__init__()
        hidden = width // config.conv_bottleneck
        kernel = config.conv_kernel
        self.layers = nn.ModuleList(
            nn.Sequential(
                nn.GroupNorm(1, width),
                nn.Conv1d(width, 2 * hidden, kernel, padding=kernel // 2),
                nn.GLU(dim=1),
                nn.Conv1d(hidden, hidden, kernel, padding=kernel // 2, groups=hidden),
                nn.GroupNorm(1, hidden),
                nn.SiLU(),
                nn.Conv1d(hidden, width, 1),
            )
            for _ in range(layers)
        )

    def forward(self, x: Tensor) -> Tensor:
        by_row = x.transpose(1, 2)
        rows = by_row.flatten(0, 1)
        for layer in self.layers:
            rows = rows + layer(rows)
        return gelu(rows).reshape(by_row.shape).transpose(1, 2)


class Encoder(CheckpointedBlock):
    """`(batch, channels, rows, frames)` to `(batch, width, compressed rows, frames)`."""

    def __init__(self, config: SCNetConfig, channels: int, width: int, bands: list[Band]) -> None:
        super().__init__()
        self.bands = bands
        self.compress = nn.ModuleList(nn.Conv2d(channels, width, (b.kernel, 1), (b.stride, 1)) for b in bands)
        self.rows = nn.ModuleList(RowConvolutions(config, width, layers) for layers in config.conv_layers)

    def compute(self, x: Tensor) -> Tensor:
        parts = x.split([band.rows for band in self.bands], dim=2)
        compressed = []
        for band, part, compress, rows in zip(self.bands, parts, self.compress, self.rows, strict=True):
            below = band.padding // 2
            compressed.append(rows(compress(pad(part, (0, 0, below, band.padding - below)))))
        return torch.cat(compressed, dim=2)


class Decoder(CheckpointedBlock):
    """`(batch, width, compressed rows, frames)` to `(batch, channels, rows, frames)`."""

    def __init__(self, width: int, channels: int, bands: list[Band]) -> None:
        super().__init__()
        self.bands = bands
        self.gate = nn.Conv2d(2 * width, 2 * width, 3, padding=1)
        self.expand = nn.ModuleList(
            nn.ConvTranspose2d(width, channels, (band.kernel, 1), (band.stride, 1)) for band in bands
        )

    def compute(self, x: Tensor) -> Tensor:
        # The published layer convolves two copies of its input. Adding their weights halves the work.
        first, second = self.gate.weight.split(self.gate.in_channels // 2, dim=1)
        gated = glu(conv2d(x, first + second, self.gate.bias, padding=1), dim=1)
        parts = gated.split([band.compressed_rows for band in self.bands], dim=2)
        expanded = [
            expand(part)[:, :, band.excess // 2 : band.excess // 2 + band.rows]
            for band, part, expand in zip(self.bands, parts, self.expand, strict=True)
        ]
        return torch.cat(expanded, dim=2)


class LSTMPass(CheckpointedBlock):
    """A residual LSTM along the steps of `(batch, width, steps, rows)`. Steps and rows come back swapped."""

    def __init__(self, config: SCNetConfig, width: int) -> None:
        super().__init__()
        self.norm = nn.GroupNorm(1, width)
        self.recurrence: nn.Module = ProjectedLSTM(width, width * config.lstm_expansion, config.block)

    def compute(self, x: Tensor) -> Tensor:
        sequences = self.norm(x.contiguous()).transpose(1, 3)
        update = self.recurrence(sequences.flatten(0, 1)).reshape(sequences.shape)
        return (x + update.transpose(1, 3)).transpose(2, 3)


class DualPath(nn.ModuleList):
    """Layers along frequency and then time. Every second one works on the Fourier transform along time.

    That transform is a product with a matrix, which ONNX has and which costs little beside the LSTMs.
    """

    def forward(self, x: Tensor) -> Tensor:
        """`(batch, width, rows, frames)`, with an even number of frames, to the same."""
        width = int(x.shape[1])
        frames = int(x.shape[3])
        times, frequencies = (torch.arange(count, device=x.device) for count in (frames, frames // 2 + 1))
        angles = (times[:, None] * frequencies).fmod(frames).float() * (-2 * math.pi / frames)
        cos = angles.cos() / frames**0.5
        sin = angles.sin() / frames**0.5
        # All frequencies but the lowest and the highest also stand for their mirror images.
        counts = 1 + (frequencies.fmod(frames // 2) > 0).float()
        for index, layer in enumerate(self):
            x = layer(x).float()
            with torch.autocast(x.device.type, enabled=False):
                if index % 2 == 0:
                    x = torch.cat([x @ cos, x @ sin], dim=1)
                else:
                    x = x[:, :width] @ (cos * counts).t() + x[:, width:] @ (sin * counts).t()
        return x


class Network(nn.Module):
    """`(batch, planes, bins, frames)` to float32 `(batch, new_planes, bins, frames)`."""

    def __init__(self, config: SCNetConfig, planes: int, new_planes: int, bins: int) -> None:
        super().__init__()
        # All three lists are in the order in which they run, so the decoders start at the deepest level.
        self.encoders = nn.ModuleList()
        self.mixers = nn.ModuleList()
        self.decoders = nn.ModuleList()
        rows = bins
        for width in config.widths:
            bands = split_rows(config, rows)
            self.encoders.append(Encoder(config, planes, width, bands))
            self.mixers.append(nn.Conv2d(width, width, 3, padding=1))
            self.decoders.insert(0, Decoder(width, new_planes, bands))
            planes = width
            new_planes = width
            rows = sum(band.compressed_rows for band in bands)
        self.middle = DualPath(
            nn.Sequential(LSTMPass(config, width), LSTMPass(config, width))
            for width in [planes, 2 * planes] * (config.depth // 2)
        )

    def forward(self, planes: Tensor) -> Tensor:
        x = planes
        skips = []
        for encoder, mixer in zip(self.encoders, self.mixers, strict=True):
            skips.append(encoder(x))
            x = mixer(skips[-1])
        x = self.middle(x)
        for decoder in self.decoders:
            x = decoder(x + skips.pop())
        return x.float()


PUBLISHED = {
    "n_fft": 4096,
    "hop": 1024,
    "stft_normalized": True,
    "conv_layers": [3, 2, 1],
    "seconds": 11.0,
    "overlaps": 4,
    "loss_quantile": 0.95,
}


class SCNet(MSSTModel[SCNetConfig]):
    family = "scnet"
    config_type = SCNetConfig
    presets = {
        "scnet": published_preset(
            PUBLISHED | {"widths": [32, 64, 128], "depth": 6},
            learning_rate=5e-4,
            batch_size=10,
            sdr=8.27,
            stems=["all"],
        ),
        "scnet-xl": published_preset(
            PUBLISHED | {"widths": [64, 128, 256], "depth": 8, "band_shares": [0.23, 0.37, 0.4]},
            learning_rate=5e-4,
            batch_size=4,
            sdr=9.32,
            stems=["all"],
        ),
        "scnet-small": Preset({}, quick_recipe()),
    }

    def __init__(self, config: SCNetConfig, signature: Signature) -> None:
        hann = config.features != "complex"  # the steps in phase need a window that leaks little
        stft = config.reflected_stft(
            signature.sample_rate, config.window_length, hann, config.stft_normalized
        )
        super().__init__(config, signature, stft)
        self.network = Network(config, self.planes, self.new_planes, len(self.bins))

    def padded_length(self, samples: int) -> int:
        """The next odd number of hops, which makes an even number of frames."""
        return ((samples // self.stft.hop + 1) | 1) * self.stft.hop

    def optimize_for_cpu(self) -> None:
        for module in list(self.modules()):
            if isinstance(module, LSTMPass):
                module.recurrence = InSlices(module.recurrence, LSTM_SLICE_VALUES)
            elif isinstance(module, RowConvolutions):
                module.layers = nn.ModuleList(map(InSlices, module.layers))
            elif isinstance(module, nn.Conv2d | nn.ConvTranspose2d):
                # The layout that the convolutions compute in, which saves converting to it and back.
                module.weight.data = module.weight.contiguous(memory_format=torch.channels_last)
        super().optimize_for_cpu()

    @property
    def native_loss_drops_examples(self) -> bool:
        return self.config.loss_quantile is not None

    def native_loss(self, mixture: Tensor, targets: Tensor) -> Tensor:
        return trimmed_mse(self(mixture), targets, self.config.loss_quantile)
