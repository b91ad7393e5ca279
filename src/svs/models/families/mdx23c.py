"""MDX23C, or TFC-TDF U-Net v3 (Kim et al., 2023): a U-Net over sub-bands that are stacked as channels.

The preset is MSST's vocals model. Chosen: a constant learning rate, where MSST lowers it by a twentieth
whenever validation stalls. The `phase-steps` features, with their mask, are an addition, off in that preset.
"""

from typing import Annotated, Literal, Self

import torch
from pydantic import Field, NonNegativeInt, PositiveFloat, PositiveInt, model_validator
from torch import Tensor, nn

from svs.errors import SettingsError
from svs.models.base import Count, Preset, Signature, quick_recipe
from svs.models.checkpointing import CheckpointedBlock
from svs.models.msst_model import MSSTConfig, MSSTModel, Quantile, published_preset, trimmed_mse


class MDX23CConfig(MSSTConfig):
    """The defaults are a small network that learns quickly; the published one is in the preset."""

    depth: Count = 2  # the times that the encoder scales down
    width: PositiveInt = 24  # the outer level's channels
    growth: NonNegativeInt = 8  # so many more channels at each level
    layers: Count = 1  # blocks at each level
    scale: Annotated[list[Count], Field(min_length=2, max_length=2)] = [2, 2]  # time, frequency
    subbands: PositiveInt = 4  # the pieces of the spectrum that are stacked as channels
    bins: PositiveInt | None = None  # the lowest so many are separated, and the rest left silent; None: all
    tdf_bottleneck: PositiveInt = 4  # by how much the TDF narrows
    norm: Literal["instance", "batch", "group"] = "instance"  # or batch, or group
    groups: PositiveInt = 1  # of the group norm
    activation: Literal["gelu", "relu", "elu"] = "gelu"  # or relu, or elu
    elu_alpha: PositiveFloat = 1.0  # of elu
    # drop the examples whose error is above this quantile of their batch
    loss_quantile: Quantile | None = None

    @model_validator(mode="after")
    def _is_buildable(self) -> Self:
        if self.norm == "group" and (self.width % self.groups or self.growth % self.groups):
            raise ValueError(f"width and growth do not divide into {self.groups} groups: change one of them")
        return self


def _activation(config: MDX23CConfig) -> nn.Module:
    return {"gelu": nn.GELU(), "relu": nn.ReLU(), "elu": nn.ELU(config.elu_alpha)}[config.activation]


def _preactivated(config: MDX23CConfig, channels: int, layer: nn.Module) -> nn.Sequential:
    """A norm over `channels`, the activation, and then `layer`."""
    # A group for each channel is instance normalisation, in a faster kernel.
    groups = config.groups if config.norm == "group" else channels
    norm = nn.BatchNorm2d(channels) if config.norm == "batch" else nn.GroupNorm(groups, channels)
    return nn.Sequential(norm, _activation(config), layer)


class Block(CheckpointedBlock):
    """`(batch, channels, frames, bins)` to `width` channels: two convolutions around a residual TDF."""

    def __init__(self, config: MDX23CConfig, channels: int, width: int, bins: int) -> None:
        super().__init__()
        hidden = bins // config.tdf_bottleneck
        self.before = _preactivated(config, channels, nn.Conv2d(channels, width, 3, padding=1, bias=False))
        self.tdf = nn.Sequential(
            *_preactivated(config, width, nn.Linear(bins, hidden, bias=False)),
            *_preactivated(config, width, nn.Linear(hidden, bins, bias=False)),
        )
        self.after = _preactivated(config, width, nn.Conv2d(width, width, 3, padding=1, bias=False))
        self.shortcut = nn.Conv2d(channels, width, 1, bias=False)

    def compute(self, x: Tensor) -> Tensor:
        hidden = self.before(x)
        return self.after(hidden + self.tdf(hidden)) + self.shortcut(x)


def _stack(config: MDX23CConfig, channels: int, width: int, bins: int) -> nn.Sequential:
    return nn.Sequential(
        *(Block(config, width if i else channels, width, bins) for i in range(config.layers))
    )


class Network(nn.Module):
    """`(batch, planes, bins, frames)` to float32 `(batch, new_planes, bins, frames)`."""

    def __init__(self, config: MDX23CConfig, planes: int, new_planes: int, bins: int) -> None:
        super().__init__()
        self.subbands = config.subbands
        width = config.width
        scale = (config.scale[0], config.scale[1])
        bins //= self.subbands
        self.first = nn.Conv2d(planes * self.subbands, width, 1, bias=False)
        # All four lists are in the order in which they run, so the decoder's start at the deepest level.
        self.encoders = nn.ModuleList()
        self.downs = nn.ModuleList()
        self.ups = nn.ModuleList()
        self.decoders = nn.ModuleList()
        for _ in range(config.depth):
            wider = width + config.growth
            down = nn.Conv2d(width, wider, scale, scale, bias=False)
            up = nn.ConvTranspose2d(wider, width, scale, scale, bias=False)
            self.encoders.append(_stack(config, width, width, bins))
            self.downs.append(_preactivated(config, width, down))
            self.ups.insert(0, _preactivated(config, wider, up))
            self.decoders.insert(0, _stack(config, 2 * width, width, bins))
            width = wider
            bins = bins // scale[1]
        self.middle = _stack(config, width, width, bins)
        self.last = nn.Sequential(
            nn.Conv2d(planes * self.subbands + config.width, config.width, 1, bias=False),
            _activation(config),
            nn.Conv2d(config.width, new_planes * self.subbands, 1, bias=False),
        )

    def forward(self, planes: Tensor) -> Tensor:
        batch, _, bins, frames = map(int, planes.shape)
        stacked = planes.reshape(batch, -1, bins // self.subbands, frames).transpose(2, 3).contiguous()
        x = first = self.first(stacked)
        skips = []
        for encoder, down in zip(self.encoders, self.downs, strict=True):
            skips.append(encoder(x))
            x = down(skips[-1])
        x = self.middle(x)
        for up, decoder in zip(self.ups, self.decoders, strict=True):
            x = decoder(torch.cat([up(x), skips.pop()], dim=1))
        x = self.last(torch.cat([stacked, x * first], dim=1))
        return x.transpose(2, 3).reshape(batch, -1, bins, frames).float()


class MDX23C(MSSTModel[MDX23CConfig]):
    family = "mdx23c"
    config_type = MDX23CConfig
    presets = {
        "mdx23c": published_preset(
            {"depth": 5, "width": 128, "growth": 128, "layers": 2, "loss_quantile": 0.95}
            | {"n_fft": 8192, "hop": 1024, "bins": 4096, "seconds": 261_120 / 44_100, "overlaps": 4},
            learning_rate=9e-5,
            batch_size=6,
            sdr=10.17,
            stems=["vocals", "accompaniment"],
        ),
        "mdx23c-small": Preset({}, quick_recipe()),
    }

    def __init__(self, config: MDX23CConfig, signature: Signature) -> None:
        super().__init__(config, signature, config.reflected_stft(signature.sample_rate))
        bins = config.bins or self.stft.n_fft // 2
        if bins > len(self.bins):
            raise SettingsError.at(
                "model.bins", f"windows of {self.stft.n_fft} have {len(self.bins)} bins. Use at most that."
            )
        divisor = config.subbands * config.scale[1] ** config.depth
        if bins % divisor or bins // divisor < config.tdf_bottleneck:
            raise SettingsError.at(
                "model.depth",
                f"{bins} bins in {config.subbands} sub-bands cannot be scaled down "
                f"{config.depth} times and still fill the TDF's bottleneck. Use a smaller depth, or for bins "
                f"a multiple of {divisor} from {divisor * config.tdf_bottleneck} up.",
            )
        self.bins = range(bins)
        self.network = Network(config, self.planes, self.new_planes, bins)

    def samples_in(self, seconds: float) -> int:
        """Rounded to whole hops, and up to a number of frames that every level can scale down."""
        samples = self.padded_length(super().samples_in(seconds))
        return samples - samples % self.stft.hop

    def padded_length(self, samples: int) -> int:
        hop = self.stft.hop
        missing = -(samples // hop + 1) % self.config.scale[0] ** self.config.depth
        return (samples // hop + missing) * hop if missing else samples

    @property
    def native_loss_drops_examples(self) -> bool:
        return self.config.loss_quantile is not None

    def native_loss(self, mixture: Tensor, targets: Tensor) -> Tensor:
        return trimmed_mse(self(mixture), targets, self.config.loss_quantile)
