"""DTTNet (Chen et al., ICASSP 2024): a TFC-TDF U-Net with recurrence along time and frequency at its middle.

The batch size (8 on each of two GPUs), the remixing, and the limits of the changes of pitch and tempo are
those of the authors' published configuration. Here the changes are drawn from a range, not from a grid.
Chosen: PyTorch's usual weight decay, a constant learning rate, and validation by SDR.

The mask output, the compression and the level normalisation are additions, off in the paper's preset.
"""

import math
from typing import Annotated, Literal, Self

import torch
from pydantic import Field, PositiveInt, model_validator
from torch import Tensor, nn

from svs.errors import SettingsError
from svs.models.base import MAX_COUNT, Count, Preset, Published, SeparationModel, Signature, quick_recipe
from svs.models.blocks import TDF, Residual, conv_layer
from svs.models.checkpointing import CheckpointedBlock
from svs.models.recurrent import LSTM
from svs.models.spectral import Compression, SpectralConfig, as_planes, compress, pad_planes

CHANNELS_IN_A_GROUP = 16


class DTTNetConfig(SpectralConfig):
    """The defaults are a small network that learns quickly; the paper's are in the preset."""

    depth: Count = 5  # blocks, the middle one included
    width: PositiveInt = 8  # each level adds this many channels
    layers: Count = 1  # convolutions on either side of a block's TDF
    tdf_bottleneck: PositiveInt = 8  # by how much the TDF narrows
    heads: PositiveInt = 1  # the parts that the middle's channels split into
    rounds: Annotated[int, Field(ge=0, le=MAX_COUNT)] = 1  # of one LSTM along time and one along frequency
    bins: PositiveInt | None = None  # the number of low bins to separate, the rest being silent; None: all
    output: Literal["complex", "mask"] = "mask"  # a complex mask, or the complex spectrogram
    compression: Compression = 0.3  # the power that input magnitudes are raised to
    frames: Annotated[int, Field(ge=2)] = 32  # in a chunk

    @model_validator(mode="after")
    def _is_buildable(self) -> Self:
        if self.depth % 2 == 0:
            raise ValueError(f"depth {self.depth} leaves no middle block: use an odd depth")
        middle = self.width * (self.depth // 2 + 1)
        if middle % self.heads:
            raise ValueError(
                f"the middle's {middle} channels do not divide into {self.heads} heads: change either"
            )
        return self


class Block(CheckpointedBlock):
    """Convolutions, a residual TDF and convolutions again, beside a single convolution."""

    def __init__(self, width: int, bins: int, config: DTTNetConfig) -> None:
        super().__init__()
        before, after = ([conv_layer(width, width, (3, 3)) for _ in range(config.layers)] for _ in range(2))
        tdf = Residual(TDF(width, bins, config.tdf_bottleneck, bias=False))
        self.long = nn.Sequential(*before, tdf, *after)
        self.short = conv_layer(width, width, (3, 3))

    def compute(self, x: Tensor) -> Tensor:
        return self.long(x) + self.short(x)


class Sweep(CheckpointedBlock):
    """A residual LSTM along the steps of `(batch, rows, steps, width)`. Rows and steps come back swapped."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.norm = nn.GroupNorm(width // math.gcd(width, CHANNELS_IN_A_GROUP), width)
        self.lstm = LSTM(width, 2 * width, batch_first=True, bidirectional=True)
        self.project = nn.Linear(4 * width, width)

    def compute(self, x: Tensor) -> Tensor:
        states, _ = self.lstm(self.norm(x.flatten(0, 1).transpose(1, 2)).transpose(1, 2))
        return (x + self.project(states).view(x.shape)).transpose(1, 2)


class DualPath(nn.Module):
    """Sweeps along time and frequency by turns, shared by the heads. It keeps its input's shape."""

    def __init__(self, width: int, heads: int, rounds: int) -> None:
        super().__init__()
        self.head_width = width // heads
        self.sweeps = nn.Sequential(*(Sweep(self.head_width) for _ in range(2 * rounds)))

    def forward(self, x: Tensor) -> Tensor:
        heads = x.reshape(-1, self.head_width, *x.shape[2:]).transpose(1, 3)
        return self.sweeps(heads).transpose(1, 3).reshape(x.shape)


def _sampler(conv: type[nn.Conv2d | nn.ConvTranspose2d], channels: int, width: int) -> nn.Module:
    return nn.Sequential(conv(channels, width, 2, 2), nn.BatchNorm2d(width), nn.ReLU())


class Network(nn.Module):
    """`(batch, planes, frames, bins)` to float32 `(batch, new_planes, frames, bins)`."""

    def __init__(self, config: DTTNetConfig, planes: int, new_planes: int, bins: int) -> None:
        super().__init__()
        width = config.width
        self.first = conv_layer(planes, width, (1, 1))
        # All four lists run from the outermost level inwards.
        self.encoders = nn.ModuleList()
        self.downs = nn.ModuleList()
        self.ups = nn.ModuleList()
        self.decoders = nn.ModuleList()
        for _ in range(config.depth // 2):
            self.encoders.append(Block(width, bins, config))
            self.downs.append(_sampler(nn.Conv2d, width, width + config.width))
            self.ups.append(_sampler(nn.ConvTranspose2d, width + config.width, width))
            self.decoders.append(Block(width, bins, config))
            width = width + config.width
            bins = bins // 2
        self.middle = nn.Sequential(Block(width, bins, config), DualPath(width, config.heads, config.rounds))
        self.last = nn.Conv2d(config.width, new_planes, 1)

    def forward(self, planes: Tensor) -> Tensor:
        x = self.first(pad_planes(planes, (2 ** len(self.downs), 1)))
        return self.last(self._from_level(0, x))[:, :, : planes.shape[2]].float()

    def _from_level(self, level: int, x: Tensor) -> Tensor:
        if level == len(self.encoders):
            return self.middle(x)
        skip = self.encoders[level](x)
        inner = self._from_level(level + 1, self.downs[level](skip))
        return self.decoders[level](self.ups[level](inner) * skip)


class DTTNet(SeparationModel[DTTNetConfig]):
    family = "dttnet"
    config_type = DTTNetConfig
    compilable = ("network",)
    presets = {
        "dttnet": Preset(
            {"width": 32, "layers": 3, "heads": 2, "rounds": 4, "output": "complex"}
            | {
                "n_fft": 6144,
                "hop": 1024,
                "bins": 2048,
                "frames": 256,
                "compression": 1.0,
                "normalize": False,
            },
            {
                "optimizer": "adamw",
                "learning_rate": 0.0002,
                "weight_decay": 0.01,
                "batch_size": 16,
                "augment": {
                    "remix": 1.0,
                    "pitch": 0.8,
                    "pitch_semitones": 2.0,
                    "tempo": 0.8,
                    "tempo_change": 0.2,
                },
            },
            Published(10.12, "MUSDB18-HQ test"),
        ),
        "dttnet-small": Preset({}, quick_recipe()),
    }

    def __init__(self, config: DTTNetConfig, signature: Signature) -> None:
        super().__init__(config, signature)
        self.stft = config.stft(signature.sample_rate)
        most = self.stft.n_fft // 2
        levels = config.depth // 2
        self.bins = config.bins or most
        if self.bins > most:
            raise SettingsError.at(
                "model.bins", f"windows of {self.stft.n_fft} have {most} bins. Use that many or fewer."
            )
        if self.bins % 2**levels:
            raise SettingsError.at(
                "model.depth",
                f"{self.bins} frequency bins cannot be halved {levels} times. "
                f"Use a smaller depth, or a multiple of {2**levels} for bins.",
            )
        planes = 2 * signature.channels
        self.network = Network(config, planes, planes * len(signature.stems), self.bins)
        if config.output == "mask":  # start near half the mixture, not at a random phase rotation
            self.network.last.weight.data *= 0.1
            self.network.last.bias = nn.Parameter(
                torch.tensor([0.5, 0.0] * (self.network.last.out_channels // 2))
            )

    @property
    def chunk_samples(self) -> int:
        return (self.config.frames - 1) * self.stft.hop

    def forward(self, mixture: Tensor) -> Tensor:
        config = self.config
        level = self.config.level(mixture)[..., None]
        spectrum = self.stft(mixture)
        low = spectrum[:, :, : self.bins]
        features = compress(low / level, config.compression)
        planes = self.network(as_planes(features).mT).mT
        estimate = torch.complex(planes[:, 0::2], planes[:, 1::2]).unflatten(1, (-1, mixture.shape[1]))
        if config.output == "mask":
            estimate = estimate * low[:, None]
        else:
            estimate = compress(estimate, 1 / config.compression) * level[:, None]
        whole = nn.functional.pad(estimate, (0, 0, 0, spectrum.shape[2] - self.bins))
        return self.stft.inverse(whole, mixture.shape[-1])
