"""U-Nets with intermediate blocks (Choi et al., ISMIR 2020).

Where the paper's text and the authors' released networks differ, the networks are followed. The complex
mask, the compression, the level normalisation, the band splitting, and the settings in
`ADDITIONS` are ours; the paper's presets leave them off.
"""

import math
from collections.abc import Mapping
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

import torch
from pydantic import Field, NonNegativeInt, PositiveInt, model_validator
from torch import Tensor, nn

from svs.errors import SettingsError, UserError
from svs.kernels.batch_norm import Normalized
from svs.models.bands import POOLED_ROWS, Bands, Fold, Unfold, apply_mask, band_sizes, mask_features
from svs.models.base import MAX_SIZE, Count, Preset, Published, SeparationModel, Signature, quick_recipe
from svs.models.blocks import TDF, Dense, Recurrent, Residual
from svs.models.checkpointing import CheckpointedSequential
from svs.models.spectral import (
    Compression,
    SpectralConfig,
    as_planes,
    compress,
    phase_step_planes,
    with_phase,
)
from svs.models.unet_block import BLOCKS, Block
from svs.plugins import Entry, PluginConfig
from svs.settings.schema import Choice, SettingsByName

MAX_TIME_HALVINGS = 4

ADDITIONS = ("growth", "positions", "mid_side", "pooled_bands", "gated", "time_halvings", "block_settings")
NARROW_BAND_FOLDS = [1, 2, 4]  # on MIR-1K, coarser bands took more steps but validated no better
# A voice has nine tenths of its power below 1.4 kHz. So in full-band audio, a band that ends about there gets
# half of the columns, and each octave above it half as many as the band below.
FULL_BAND_FROM_HZ = 32_000
FULL_BAND_WINDOW_SECONDS = 0.093
FULL_BAND_COLUMNS = 128
FULL_BAND_LOWEST_HZ = 1400
FULL_BAND_FINE_BANDS = 2  # the others are pooled
FULL_BAND = {"growth": 8, "positions": True, "time_halvings": 3}

Folds = Annotated[list[Annotated[int, Field(ge=1, le=MAX_SIZE)]], Field(min_length=1, max_length=8)]


class UNetConfig(SpectralConfig):
    """The defaults are a small network that learns quickly; the paper's are in the presets."""

    block: Choice | list[Choice] = "tfc-tdf"  # a list has one type per level, from the outside to the middle
    block_settings: SettingsByName = {}  # of blocks that have their own, by the block's name
    depth: Count = 7
    width: PositiveInt | Literal["auto"] = 16
    growth: NonNegativeInt | None = None  # channels added at each level
    layers: Count | Literal["auto"] = 1
    positions: bool | None = None  # learn a bias for each column of bins
    mid_side: bool | None = None  # of stereo, take the sum and the difference
    output: Literal["complex", "magnitude", "mask"] = "mask"
    compression: Compression = 0.3
    frames: Annotated[int, Field(ge=2)] = 32
    # How many bins are merged, in each octave up to the highest. None is the paper's first and last layer.
    bands: Folds | Literal["auto"] | None = "auto"
    pooled_bands: NonNegativeInt | None = None  # so many of the highest are averaged to two rows a column
    gated: bool | None = None  # a sigmoid scales the mask, so that it can come close to zero
    time_halvings: Count | None = None  # the most levels that halve the frames; None is four
    sampling: Literal["auto", "frequency", "none"] = "auto"
    kernel_time: PositiveInt = 3
    kernel_frequency: PositiveInt = 3
    tdf_bottleneck: PositiveInt | None = 16
    tdf_bias: bool = True
    rnn_layers: Count = 1
    rnn_bidirectional: bool = True
    rnn_bottleneck: PositiveInt = 16
    rnn_residual: bool = True
    rnn_two_layer_projection: bool = False

    @model_validator(mode="after")
    def _is_buildable(self) -> Self:
        self.block_configs()
        if self.depth % 2 == 0:
            raise ValueError(f"depth {self.depth} is even, but a U-Net has a middle block: use an odd depth")
        if len(self.blocks) != self.levels + 1:
            raise ValueError(f"depth {self.depth} takes one block type, or a list of {self.levels + 1}")
        if self.kernel_time % 2 == 0 or self.kernel_frequency % 2 == 0:
            raise ValueError("an even kernel has no centre: use odd kernel_time and kernel_frequency")
        if (self.gated or self.pooled_bands) and self.output != "mask":
            raise ValueError("gated and pooled_bands are for a mask: set output to mask, or them to null")
        return self

    def for_audio(self, signature: Signature) -> Self:
        """With `bands: auto`, the bands and the settings that are None follow the rate and the channels."""
        if self.bands != "auto":
            return self
        rate = signature.sample_rate
        folds = None
        chosen: dict[str, Any] = {"mid_side": signature.channels == 2}
        if rate >= FULL_BAND_FROM_HZ:
            n_fft = self.n_fft or 2 ** round(math.log2(FULL_BAND_WINDOW_SECONDS * rate))
            folds = _full_band_folds(n_fft // 2, rate, self.levels)
            if folds:
                chosen |= FULL_BAND | {"n_fft": n_fft}
        if folds and self.output == "mask":
            chosen |= {"gated": True, "pooled_bands": len(folds) - FULL_BAND_FINE_BANDS}
        unset = {name: value for name, value in chosen.items() if getattr(self, name) is None}
        return self.model_copy(update=unset | {"bands": folds or NARROW_BAND_FOLDS})

    def stored(self) -> dict[str, Any]:
        """An addition that is off is left out, so a new one changes no existing model's digest."""
        configs = self.block_configs()
        own = {name: configs[name].model_dump(mode="json") for name in self.blocks}
        resolved = {
            "layers": self.dense_layers,
            "width": self.outer_width,
            "block_settings": {name: values for name, values in own.items() if values},
        }
        return without_unused_additions(super().stored() | resolved)

    def entries(self) -> list[Entry]:
        return [BLOCKS.entry(name) for name in self.block_types]

    def block_configs(self) -> dict[str, PluginConfig]:
        return BLOCKS.check_configs(self.block_settings, "model.block_settings", self.block_types)

    @property
    def block_types(self) -> dict[str, type[Block[Any]]]:
        return {name: BLOCKS.load(name, "model.block") for name in self.blocks}

    @property
    def outer_width(self) -> int:
        """A column that holds several of the lowest bins needs more channels."""
        return self.width if self.width != "auto" else 24 if self.folds and self.folds[0] > 1 else 16

    @property
    def dense_layers(self) -> int:
        """A network that grows spends its time better on those channels than on a second layer."""
        return self.layers if self.layers != "auto" else 1 if self.growth else 2

    @property
    def folds(self) -> list[int] | None:
        return NARROW_BAND_FOLDS if self.bands == "auto" else self.bands

    @property
    def levels(self) -> int:
        return self.depth // 2

    @property
    def blocks(self) -> list[str]:
        return self.block if isinstance(self.block, list) else [self.block] * (self.levels + 1)

    @property
    def strides(self) -> list[tuple[int, int]]:
        """How each level scales `(frames, bins)`."""
        if self.sampling == "none":
            return [(1, 1)] * self.levels
        scales_time = self.sampling == "auto" and any(
            block.mixes_frames for block in self.block_types.values()
        )
        count = min(self.levels, self.time_halvings or MAX_TIME_HALVINGS) if scales_time else 0
        halved = {i * self.levels // count for i in range(count)}
        return [(2 if level in halved else 1, 2) for level in range(self.levels)]


def _full_band_folds(bins: int, rate: int, levels: int) -> list[int] | None:
    """`[2, 4, 16, 64, 128]` for 2048 bins at 44.1 kHz. None if the bins cannot be taken so."""
    if bins.bit_count() > 1 or 2**levels > FULL_BAND_COLUMNS:
        return None
    count = 1 + round(math.log2(rate / 2 / FULL_BAND_LOWEST_HZ))
    columns = [FULL_BAND_COLUMNS >> min(band + 1, count - 1) for band in range(count)]
    folds = [size // each for size, each in zip(band_sizes(bins, count), columns, strict=True)]
    return folds if all(folds) else None


def without_unused_additions(section: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in section.items() if value or key not in ADDITIONS}


class _PaperBlock(Block[UNetConfig]):
    """The paper's blocks share their settings, which are among the U-Net's own."""

    def dense(self, channels: int, width: int) -> Dense:
        config = self.config
        kernel = (config.kernel_time if self.name.startswith("tfc") else 1, config.kernel_frequency)
        return Dense(channels, width, config.dense_layers, kernel)

    def tdf(self, channels: int, bins: int) -> TDF:
        return TDF(channels, bins, self.config.tdf_bottleneck, self.config.tdf_bias)


class TDFBlock(_PaperBlock):
    name = "tdf"
    mixes_frames = False

    def build(self, channels: int, width: int, bins: int) -> nn.Module:
        tdf = self.tdf(channels, bins)
        return tdf if channels == width else nn.Sequential(tdf, nn.Conv2d(channels, width, 1))


class TDCBlock(_PaperBlock):
    name = "tdc"
    mixes_frames = False

    def build(self, channels: int, width: int, bins: int) -> nn.Module:
        return self.dense(channels, width)


class TFCBlock(_PaperBlock):
    name = "tfc"

    def build(self, channels: int, width: int, bins: int) -> nn.Module:
        return self.dense(channels, width)


class TFCTDFBlock(_PaperBlock):
    name = "tfc-tdf"

    def build(self, channels: int, width: int, bins: int) -> nn.Module:
        return nn.Sequential(self.dense(channels, width), Residual(self.tdf(width, bins)))


class TDCRNNBlock(_PaperBlock):
    name = "tdc-rnn"

    def build(self, channels: int, width: int, bins: int) -> nn.Module:
        config = self.config
        dense = self.dense(channels, width)
        rnn = Recurrent(
            width,
            bins,
            config.rnn_bottleneck,
            config.rnn_layers,
            config.rnn_bidirectional,
            config.rnn_two_layer_projection,
        )
        return nn.Sequential(dense, nn.BatchNorm2d(width), Residual(rnn) if config.rnn_residual else rnn)


def build_block(name: str, channels: int, width: int, bins: int, config: UNetConfig) -> nn.Module:
    block_type = config.block_types[name]
    if issubclass(block_type, _PaperBlock):
        return block_type(config).build(channels, width, bins)
    return CheckpointedSequential(block_type(config.block_configs()[name]).build(channels, width, bins))


def _sampler(
    conv: type[nn.Conv2d | nn.ConvTranspose2d], channels: int, width: int, stride: tuple[int, int]
) -> nn.Module:
    if stride == (1, 1) and channels == width:
        return nn.Identity()
    return Normalized(conv(channels, width, stride, stride), nn.BatchNorm2d(width))


class SpectrogramUNet(nn.Module):
    """`(batch, planes, rows + 1, frames)` to `(batch, new_planes, rows + 1, frames)`."""

    def __init__(self, config: UNetConfig, planes: int, new_planes: int, bands: Bands) -> None:
        super().__init__()
        width = config.outer_width
        strides = config.strides
        columns = sum(bands.columns)
        self.frame_multiple = math.prod(time for time, _ in strides)
        self.has_bands = bool(config.folds)
        first = Fold(planes, width, bands) if self.has_bands else nn.Conv2d(planes, width, (1, 2))
        self.first = Normalized(first, nn.BatchNorm2d(width), nn.ReLU())
        self.positions = nn.Parameter(torch.zeros(1, 1, columns, width)) if config.positions else None
        # All four lists run from the outermost level inwards.
        self.encoders = nn.ModuleList()
        self.downs = nn.ModuleList()
        self.ups = nn.ModuleList()
        self.decoders = nn.ModuleList()
        widths = [width + level * (config.growth or 0) for level in range(config.levels + 1)]
        for kind, stride, (outer, inner) in zip(config.blocks, strides, pairwise(widths), strict=False):
            self.encoders.append(build_block(kind, outer, outer, columns, config))
            self.downs.append(_sampler(nn.Conv2d, outer, inner, stride))
            self.ups.append(_sampler(nn.ConvTranspose2d, inner, outer, stride))
            self.decoders.append(build_block(kind, 2 * outer, outer, columns, config))
            columns //= stride[1]
        self.middle = build_block(config.blocks[-1], widths[-1], widths[-1], columns, config)
        self.last = (
            Unfold(width, new_planes, bands)
            if self.has_bands
            else nn.Conv2d(width, new_planes, (1, 2), padding=(0, 1))
        )

    def forward(self, planes: Tensor) -> Tensor:
        frames = planes.shape[-1]
        x = planes.transpose(2, 3)
        missing = -frames % self.frame_multiple
        if missing:
            x = nn.functional.pad(x, (0, 0, 0, missing))
        x = self.first(x if self.has_bands else x.contiguous(memory_format=torch.channels_last))
        if self.positions is not None:
            x = x + self.positions.permute(0, 3, 1, 2).to(x.dtype)
        skips = []
        for encoder, down in zip(self.encoders, self.downs, strict=True):
            skips.append(encoder(x))
            x = down(skips[-1])
        x = self.middle(x)
        for up, decoder in zip(reversed(self.ups), reversed(self.decoders), strict=True):
            x = decoder(torch.cat([up(x), skips.pop()], dim=1))
        return self.last(x).transpose(2, 3)[..., :frames]


def _check_bands(bands: Bands, config: UNetConfig) -> None:
    folds = bands.folds
    sizes = bands.sizes
    if bands.pooled >= len(folds) or any(fold % POOLED_ROWS for fold in folds[len(folds) - bands.pooled :]):
        raise SettingsError.at(
            "model.pooled_bands",
            f"the highest {bands.pooled} of the bands {folds} cannot be pooled. "
            "Leave the lowest band out, and give the pooled ones even numbers.",
        )
    if any(size % fold or not size for size, fold in zip(sizes, folds, strict=True)):
        raise SettingsError.at(
            "model.bands",
            f"bands of {sizes} bins cannot be taken {folds} at a time. "
            "Use fewer bands, other numbers or a larger n_fft.",
        )
    columns = sum(bands.columns)
    if columns % math.prod(step for _, step in config.strides):
        raise UserError(
            f"model: {columns} columns of frequency bins cannot be halved {config.levels} times. "
            "Use a smaller depth, finer bands or a larger n_fft."
        )


def _paper(sdr: float, block: str, depth: int, **changes: Any) -> Preset:
    """The paper gives no batch size, and a learning rate of 0.0005 to 0.001 "depending on model depth"."""
    model = {"block": block, "depth": depth, "width": 24, "layers": 5, "bands": None, "output": "complex"}
    features = {"compression": 1.0, "normalize": False, "n_fft": 2048, "hop": 1024, "frames": 128}
    recipe = {
        "loss": "native",
        "optimizer": "rmsprop",
        "learning_rate": 0.001 if depth <= 9 else 0.0005,
        "batch_size": 8,
        "valid_metric": "mse",
        "augment": {"remix": 1.0},
    }
    return Preset(model | features | changes, recipe, Published(sdr, "MUSDB18 test, mean of three runs"))


class UNet(SeparationModel[UNetConfig]):
    family = "unet"
    config_type = UNetConfig
    compilable = ("network",)
    presets = {
        "tdc-17": _paper(4.86, "tdc", 17),
        "tdc-17-flat": _paper(3.78, "tdc", 17, sampling="none"),
        "tdc-3": _paper(3.56, "tdc", 3, sampling="none"),
        "tdf-17": _paper(4.75, "tdf", 17, tdf_bottleneck=None),
        "tdf-17-hidden": _paper(4.05, "tdf", 17, tdf_bottleneck=4),
        "tdf-3": _paper(4.01, "tdf", 3, tdf_bottleneck=4),
        "tfc-17": _paper(6.89, "tfc", 17),
        "tfc-17-freq": _paper(6.75, "tfc", 17, sampling="frequency"),
        "tdc-rnn-17": _paper(6.69, "tdc-rnn", 17),
        "tfc-tdf-7": _paper(7.07, "tfc-tdf", 7),
        "tfc-tdf-17": _paper(7.12, "tfc-tdf", 17),
        "tfc-tdf-large": _paper(7.98, "tfc-tdf", 9, n_fft=4096, hop=2048),
        "tfc-tdf-7-mag": _paper(6.43, "tfc-tdf", 7, output="magnitude"),
        "tfc-tdf-large-mag": _paper(7.24, "tfc-tdf", 9, n_fft=4096, hop=2048, output="magnitude"),
        "unet-small": Preset({}, quick_recipe()),
    }

    def __init__(self, config: UNetConfig, signature: Signature) -> None:
        config = config.for_audio(signature)
        super().__init__(config, signature)
        self.stft = config.stft(signature.sample_rate)
        self.bands = Bands(self.stft.n_fft // 2, config.folds or [1], config.pooled_bands or 0)
        _check_bands(self.bands, config)
        planes = signature.channels * (1 if config.output == "magnitude" else 3 if config.gated else 2)
        input_planes = phase_step_planes(signature.channels) if config.output == "mask" else planes
        self.network = SpectrogramUNet(config, input_planes, planes * len(signature.stems), self.bands)
        if config.output == "mask":
            self._start_near_half()

    @torch.no_grad()
    def _start_near_half(self) -> None:
        """Begin close to half the mixture, with small residual branches: it saves the first hundred steps."""
        half = torch.tensor([1.0, 0.0, 0.0] if self.config.gated else [0.5, 0.0])
        for last in self.network.last.modules():
            if isinstance(last, nn.Linear | nn.Conv2d):
                last.weight.mul_(0.1)
                last.get_parameter("bias").view(-1, len(half)).copy_(half)
        for module in self.modules():
            if isinstance(module, Residual):
                norms = [inner for inner in module.modules() if isinstance(inner, nn.BatchNorm2d)]
                norms[-1].weight.mul_(0.1)

    @property
    def chunk_samples(self) -> int:
        return (self.config.frames - 1) * self.stft.hop

    def forward(self, mixture: Tensor) -> Tensor:
        return self._rotate(self.stft.inverse(self._estimate(self._rotate(mixture)), mixture.shape[-1]))

    def native_loss(self, mixture: Tensor, targets: Tensor) -> Tensor:
        """Mean squared error of the spectrogram: of its magnitude, if that is all the network estimates."""
        view = torch.abs if self.config.output == "magnitude" else torch.view_as_real
        mixture = self._rotate(mixture)
        targets = self._rotate(targets)
        return nn.functional.mse_loss(view(self._estimate(mixture)), view(self.stft(targets)))

    def stem_runs(self, layer: nn.Module) -> int:
        """A band's layer gives every stem for one bin, and then for the next."""
        last = self.network.last
        return len(layer.get_parameter("weight")) // last.planes if isinstance(last, Unfold) else 1

    def _rotate(self, audio: Tensor) -> Tensor:
        """With `mid_side`, `(..., 2, samples)` from left and right to mid and side, or back."""
        if not self.config.mid_side or self.signature.channels != 2:
            return audio
        left = audio[..., :1, :]
        right = audio[..., 1:, :]
        return torch.cat([left + right, left - right], dim=-2) * 0.5**0.5

    def _estimate(self, mixture: Tensor) -> Tensor:
        """`(batch, channels, samples)` to complex `(batch, stems, channels, bins, frames)`."""
        config = self.config
        spectrum = self.stft(mixture)
        level = config.level(mixture)[..., None]
        if config.output == "mask":
            planes = mask_features(spectrum, level, config.compression, self.stft, self.bands)
            return apply_mask(self._complex_stems(planes), spectrum[:, None], self.bands)
        features = compress(spectrum / level, config.compression)
        if config.output == "magnitude":
            magnitude = self._stems(features.abs()).relu() ** (1 / config.compression) * level[:, None]
            return with_phase(magnitude, spectrum)
        return compress(self._complex_stems(as_planes(features)), 1 / config.compression) * level[:, None]

    def _complex_stems(self, planes: Tensor) -> Tensor:
        """`(batch, planes, bins, frames)` to complex `(batch, stems, channels, bins, frames)`."""
        stems = self._stems(planes)
        if not self.config.gated:
            return torch.complex(stems[:, :, 0::2], stems[:, :, 1::2])
        real, imag, gate = stems.mT.unflatten(2, (-1, 3)).unbind(3)
        gate = gate.sigmoid()
        return torch.complex(real * gate, imag * gate).mT

    def _stems(self, planes: Tensor) -> Tensor:
        """`(batch, planes, bins, frames)` to float32 `(batch, stems, planes, bins, frames)`."""
        return self.network(planes).float().unflatten(1, (len(self.signature.stems), -1))
