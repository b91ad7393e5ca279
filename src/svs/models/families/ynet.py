"""Y-Net (Fernando et al.): two encoders, of a learnable spectrogram and of the STFT, and one decoder.

Chosen where the paper is silent or unclear:
- The five sets of learnable filters have 1/2, 1/4, 1/8, 1/16 and 1/16 of the bins. All stride by the STFT's
  hop, so that the branches' frames line up; their overlap then varies with their dilation.
- Encoder layers have 16 to 256 channels and dilations 1 to 5, in both branches; the core has 512 channels.
  Dropout is 0.1, and upsampling repeats values.
- The 1024 bins are all but the highest, which is left silent.
- Hardtanh spans 0 to 1, as a mask does, and the threshold is 0.1. Direct output ends in a ReLU.
- The network is mono, so each channel goes through it alone. There is no augmentation, and validation is
  by mean squared error.
"""

from collections.abc import Callable
from functools import partial
from typing import Annotated, Any, Literal, Self

import torch
from pydantic import Field, PositiveInt, model_validator
from torch import Tensor, nn

from svs.errors import SettingsError
from svs.kernels.winograd import Conv2d
from svs.models.base import Count, Preset, Published, SeparationModel, Signature, quick_recipe
from svs.models.checkpointing import CheckpointedSequential
from svs.models.spectral import (
    Compression,
    SpectralConfig,
    check_halvings,
    compress,
    pad_planes,
    with_phase,
)

DILATIONS = (1, 2, 4, 8, 16)
ACTIVATIONS: dict[str, Callable[[], nn.Module]] = {
    "hardtanh": partial(nn.Hardtanh, 0.0, 1.0),
    "sigmoid": nn.Sigmoid,
    "relu": nn.ReLU,
    "threshold": partial(nn.Threshold, 0.1, 0.0),
}


class YNetConfig(SpectralConfig):
    """The defaults are a small network that learns quickly; the paper's are in the presets."""

    branches: Literal["both", "spectrogram", "waveform"] = "both"  # both, spectrogram or waveform
    depth: Count = 4  # encoder layers; each has twice the channels of the one before
    width: PositiveInt = 8  # the first layer's channels
    output: Literal["mask", "direct"] = "mask"  # or direct, the magnitudes themselves
    # the last layer's; or sigmoid, relu or threshold
    activation: Literal["hardtanh", "sigmoid", "relu", "threshold"] = "hardtanh"
    dropout: Annotated[float, Field(ge=0, lt=1)] = 0.0  # after each pooling
    compression: Compression = 0.3  # the power that input magnitudes are raised to
    frames: Annotated[int, Field(ge=2)] = 28  # whole windows in a chunk

    @model_validator(mode="after")
    def _can_reach_its_target(self) -> Self:
        if self.output == "direct" and self.activation in ("hardtanh", "sigmoid"):
            raise ValueError(f"{self.activation} ends at 1, but magnitudes do not: use activation relu")
        return self


class LearnableSpectrogram(nn.Module):
    """`(batch, samples)` to `(batch, 1, bins, frames)`, with frames centred where the STFT's are.

    Each set of filters is a strided, dilated convolution, computed as one matrix product over the frames.
    """

    def __init__(self, n_fft: int, hop: int) -> None:
        super().__init__()
        self.n_fft = n_fft
        self.hop = hop
        bins = n_fft // 2
        dilated = [bins // 4, bins // 8, bins // 16, bins // 16]
        self.sets = nn.ModuleList(nn.Linear(n_fft, count) for count in [bins - sum(dilated), *dilated])

    def forward(self, audio: Tensor) -> Tensor:
        outputs = []
        for filters, dilation in zip(self.sets, DILATIONS, strict=True):
            span = self.n_fft * dilation
            padded = nn.functional.pad(audio, (span // 2, span // 2 + -audio.shape[-1] % self.hop))
            outputs.append(filters(padded.unfold(-1, span, self.hop)[..., ::dilation]))
        return nn.functional.leaky_relu(torch.cat(outputs, dim=-1)).mT[:, None]


def _convolutions(
    channels: int, width: int, dilation: int = 1, activation: type[nn.Module] = nn.ReLU
) -> list[nn.Module]:
    conv = partial(Conv2d, out_channels=width, kernel_size=3, padding=dilation, dilation=dilation)
    return [conv(channels), activation(), conv(width), activation()]


class Encoder(nn.Module):
    """`(batch, 1, bins, frames)` to each layer's skip connection, and lastly the core's input."""

    def __init__(self, widths: list[int], activation: type[nn.Module], dropout: float) -> None:
        super().__init__()
        self.layers = nn.ModuleList(
            CheckpointedSequential(
                nn.BatchNorm2d(channels), *_convolutions(channels, width, level + 1, activation)
            )
            for level, (channels, width) in enumerate(zip([1, *widths], widths, strict=False))
        )
        self.down = nn.Sequential(nn.MaxPool2d(2), nn.Dropout(dropout))

    def forward(self, x: Tensor) -> list[Tensor]:
        skips = []
        for layer in self.layers:
            skips.append(layer(x))
            x = self.down(skips[-1])
        return [*skips, x]


class Decoder(nn.Module):
    """The core, then the decoder layers: what the encoders give, to `(batch, stems, bins, frames)`."""

    def __init__(self, widths: list[int], branches: int, stems: int) -> None:
        super().__init__()
        inner = 2 * widths[-1]
        *convolutions, activation = _convolutions(branches * widths[-1], inner)
        self.core = nn.Sequential(*convolutions, nn.BatchNorm2d(inner), activation)
        self.layers = nn.ModuleList(
            CheckpointedSequential(*_convolutions((2 + branches) * width, width), nn.BatchNorm2d(width))
            for width in reversed(widths)
        )
        self.last = nn.Conv2d(widths[0], stems, 1)
        # Start inside the range where every final activation has a gradient.
        self.last.weight.data *= 0.1
        nn.init.constant_(self.last.get_parameter("bias"), 0.5)

    def forward(self, encoded: list[list[Tensor]]) -> Tensor:
        *skips, deepest = zip(*encoded, strict=True)
        x = self.core(torch.cat(deepest, dim=1))
        for layer in self.layers:
            x = layer(torch.cat([nn.functional.interpolate(x, scale_factor=2), *skips.pop()], dim=1))
        return self.last(x)


class Branches(nn.Module):
    """`(batch, branches, bins, frames)`, an image for each encoder, to `(batch, stems, bins, frames)`."""

    def __init__(self, encoders: nn.ModuleDict, decoder: Decoder) -> None:
        super().__init__()
        self.encoders = encoders
        self.decoder = decoder

    def forward(self, images: Tensor) -> Tensor:
        pairs = zip(self.encoders.values(), images.split(1, dim=1), strict=True)
        return self.decoder(
            [encoder(image.clone(memory_format=torch.channels_last)) for encoder, image in pairs]
        )


def _paper(sdr: float, **changes: Any) -> Preset:
    model = {"depth": 5, "width": 16, "dropout": 0.1}
    features = {"n_fft": 2048, "hop": 512, "frames": 128, "compression": 1.0, "normalize": False}
    recipe = {"optimizer": "adam", "learning_rate": 0.0001, "batch_size": 16, "valid_metric": "mse"}
    published = Published(sdr, "25 MUSDB18 songs in mono, not comparable with the rest")
    return Preset(model | features | changes, recipe, published, {"data": {"channels": 1}})


class YNet(SeparationModel[YNetConfig]):
    family = "ynet"
    config_type = YNetConfig
    network: nn.Module
    presets = {
        "ynet": _paper(7.56),
        "ynet-unet": _paper(6.61, branches="spectrogram"),
        "ynet-learned": _paper(4.75, branches="waveform", output="direct", activation="relu"),
        "ynet-small": Preset({}, quick_recipe(learning_rate=0.002)),
    }

    def __init__(self, config: YNetConfig, signature: Signature) -> None:
        super().__init__(config, signature)
        self.stft = config.stft(signature.sample_rate)
        check_halvings(self.stft.n_fft // 2, config.depth)
        widths = [config.width * 2**level for level in range(config.depth)]
        self.encoders = nn.ModuleDict()
        if config.branches != "waveform":
            self.encoders["spectrogram"] = Encoder(widths, nn.ReLU, config.dropout)
        if config.branches != "spectrogram":
            if self.stft.n_fft < 32:
                raise SettingsError.at(
                    "model.n_fft", "the learnable spectrogram needs 16 bins. Use 32 or more."
                )
            self.learnable = LearnableSpectrogram(self.stft.n_fft, self.stft.hop)
            self.encoders["waveform"] = Encoder(widths, nn.LeakyReLU, config.dropout)
        self.decoder = Decoder(widths, len(self.encoders), len(signature.stems))
        self.activation = ACTIVATIONS[config.activation]()
        vars(self)["network"] = Branches(self.encoders, self.decoder)  # no child, so weights keep their names

    def compilable_modules(self) -> dict[str, nn.Module]:
        return {"network": self.network}

    @property
    def chunk_samples(self) -> int:
        return (self.config.frames - 1) * self.stft.hop + self.stft.n_fft

    def forward(self, mixture: Tensor) -> Tensor:
        spectrum = self.stft(mixture)
        magnitudes = nn.functional.pad(self._magnitudes(mixture, spectrum, slice(None)), (0, 0, 0, 1))
        return self.stft.inverse(with_phase(magnitudes, spectrum), mixture.shape[-1])

    def native_loss(self, mixture: Tensor, targets: Tensor) -> Tensor:
        """Mean squared error of the magnitudes, in the frames that lie wholly inside the clip."""
        spectrum = self.stft(mixture)
        count = spectrum.shape[-1]
        edge = min(self.stft.n_fft // 2 // self.stft.hop, (count - 1) // 2)
        inside = slice(edge, count - edge)
        target = self.stft(targets)[..., :-1, inside].abs()
        return nn.functional.mse_loss(self._magnitudes(mixture, spectrum, inside), target)

    def _magnitudes(self, mixture: Tensor, spectrum: Tensor, frames: slice) -> Tensor:
        """The estimate for some `frames`, minus the top bin: `(batch, stems, channels, bins, frames)`."""
        config = self.config
        level = self.config.level(mixture)
        magnitude = spectrum[..., :-1, frames].abs()
        images = []
        if "spectrogram" in self.encoders:
            images.append(compress(magnitude / level[..., None], config.compression).flatten(0, 1)[:, None])
        if "waveform" in self.encoders:
            images.append(self.learnable((mixture / level).flatten(0, 1))[..., frames])
        padded = pad_planes(torch.cat(images, dim=1), (2**config.depth, 2**config.depth))
        planes = self.network(padded)[..., : magnitude.shape[-2], : magnitude.shape[-1]].float()
        output = self.activation(planes).unflatten(0, mixture.shape[:2]).transpose(1, 2)
        return output * (magnitude if config.output == "mask" else level[..., None])[:, None]
