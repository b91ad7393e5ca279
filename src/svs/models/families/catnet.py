"""CatNet (Song et al., 2021): the sum of a U-Net on the spectrogram and a U-Net on the waveform.

Chosen where the paper is silent or unclear:
- A decoder block upsamples (with batch norm and ReLU), joins its encoder's output from before the pooling,
  and then convolves. There is no block between the encoder and the decoder.
- The waveform's transposed convolutions have kernel 4: with 3, a stride of 4 would skip every fourth sample.
- Each branch ends in a 1×1 convolution; the mask is its sigmoid. The waveform branch starts near zero.
- The STFT is an FFT. It gives the numbers and the gradients of the paper's fixed convolutions, faster.
- The spectrogram loss is the mean absolute error of the magnitudes.
- Mix-audio always sums two segments. The learning rate is constant, and validation is by SDR.
"""

from typing import Annotated, Any, Literal, Self

import torch
from pydantic import Field, PositiveInt, model_validator
from torch import Tensor, nn

from svs.models.base import Count, Preset, Published, SeparationModel, Signature, quick_recipe
from svs.models.blocks import conv_layer
from svs.models.checkpointing import CheckpointedSequential
from svs.models.spectral import Compression, Seconds, SpectralConfig, check_halvings, compress, pad_planes

WAVEFORM_INIT_SCALE = 0.01


class CatNetConfig(SpectralConfig):
    """The defaults are a small network that learns quickly; the paper's are in the presets."""

    branches: Literal["both", "spectrogram", "waveform"] = "both"  # both, spectrogram or waveform
    depth: Count = 4  # encoder blocks; each has twice the channels of the one before
    width: PositiveInt = 8  # the first block's channels
    wave_depth: Annotated[int, Field(ge=1, le=8)] = 3  # as depth, for the waveform branch
    wave_width: PositiveInt = 4  # as width, for the waveform branch
    layers: Count = 2  # convolutions in a block
    objective: Literal["waveform", "spectrogram"] = "waveform"  # what the native loss compares
    compression: Compression = 0.3  # the power that input magnitudes are raised to
    seconds: Seconds = 0.496  # of a chunk

    @model_validator(mode="after")
    def _has_a_loss(self) -> Self:
        if self.objective == "spectrogram" and self.branches != "spectrogram":
            raise ValueError(
                "the spectrogram objective trains no waveform branch: set branches to spectrogram"
            )
        return self


class PooledUNet(nn.Module):
    """`(batch, planes, rows, columns)` to float32 `(batch, new_planes, rows, columns)`.

    A waveform is one row.
    """

    def __init__(self, planes: int, new_planes: int, widths: list[int], layers: int, waveform: bool) -> None:
        super().__init__()
        kernel, scale = ((1, 3), (1, 4)) if waveform else ((3, 3), (2, 2))
        self.multiples = (scale[0] ** len(widths), scale[1] ** len(widths))

        def block(channels: int, width: int) -> nn.Module:
            return CheckpointedSequential(
                *(conv_layer(width if i else channels, width, kernel) for i in range(layers))
            )

        def up(channels: int, width: int) -> nn.Module:
            conv = (
                nn.ConvTranspose2d(channels, width, scale, scale)
                if waveform
                else nn.ConvTranspose2d(channels, width, kernel, scale, padding=1, output_padding=1)
            )
            return CheckpointedSequential(conv, nn.BatchNorm2d(width), nn.ReLU())

        inwards = widths
        outwards = widths[::-1]
        self.encoders = nn.ModuleList(map(block, [planes, *inwards], inwards))
        self.pool = nn.AvgPool2d(scale)
        self.ups = nn.ModuleList(map(up, [outwards[0], *outwards], outwards))
        self.decoders = nn.ModuleList(block(2 * width, width) for width in outwards)
        self.last = nn.Conv2d(widths[0], new_planes, 1)

    def forward(self, planes: Tensor) -> Tensor:
        x = pad_planes(planes, self.multiples)
        skips = []
        for encoder in self.encoders:
            skips.append(encoder(x))
            x = self.pool(skips[-1])
        for up, decoder in zip(self.ups, self.decoders, strict=True):
            x = decoder(torch.cat([up(x), skips.pop()], dim=1))
        return self.last(x)[..., : planes.shape[-2], : planes.shape[-1]].float()


def _paper(sdr: float, branches: str) -> Preset:
    model: dict[str, Any] = {"branches": branches, "depth": 6, "width": 32, "wave_depth": 6, "wave_width": 32}
    features = {"n_fft": 2048, "hop": 441, "seconds": 3.0, "compression": 1.0, "normalize": False}
    recipe = {
        "optimizer": "adam",
        "learning_rate": 0.001,
        "batch_size": 12,
        "augment": {"remix": 1.0, "mix_audio": 1.0},
    }
    return Preset(model | features, recipe, Published(sdr, "MUSDB18 test, with mix-audio"))


class CatNet(SeparationModel[CatNetConfig]):
    family = "catnet"
    config_type = CatNetConfig
    compilable = ("unet", "wavunet")
    presets = {
        "catnet": _paper(7.54, "both"),
        "catnet-unet": _paper(7.17, "spectrogram"),
        "catnet-wavunet": _paper(6.08, "waveform"),
        "catnet-small": Preset({}, quick_recipe()),
    }

    def __init__(self, config: CatNetConfig, signature: Signature) -> None:
        super().__init__(config, signature)
        self.stft = config.stft(signature.sample_rate)
        self.unet = self.wavunet = None

        def branch(width: int, depth: int, waveform: bool) -> PooledUNet:
            planes = signature.channels
            widths = [width * 2**level for level in range(depth)]
            return PooledUNet(planes, planes * len(signature.stems), widths, config.layers, waveform)

        if config.branches != "waveform":
            check_halvings(self.stft.n_fft // 2, config.depth)
            self.unet = branch(config.width, config.depth, waveform=False)
        if config.branches != "spectrogram":
            self.wavunet = branch(config.wave_width, config.wave_depth, waveform=True)
            for parameter in self.wavunet.last.parameters():
                parameter.data *= WAVEFORM_INIT_SCALE

    @property
    def chunk_samples(self) -> int:
        return round(self.config.seconds * self.signature.sample_rate)

    def forward(self, mixture: Tensor) -> Tensor:
        estimates = []
        if self.unet:
            estimates.append(self.stft.inverse(self._masked(self.unet, mixture), mixture.shape[-1]))
        if self.wavunet:
            level = self.config.level(mixture)
            planes = self.wavunet((mixture / level)[:, :, None])[:, :, 0]
            estimates.append(self._stems(planes * level))
        return torch.stack(estimates).sum(0)

    def native_loss(self, mixture: Tensor, targets: Tensor) -> Tensor:
        if self.unet and self.config.objective == "spectrogram":
            return nn.functional.l1_loss(self._masked(self.unet, mixture).abs(), self.stft(targets).abs())
        return super().native_loss(mixture, targets)

    def _masked(self, unet: PooledUNet, mixture: Tensor) -> Tensor:
        """`(batch, channels, samples)` to complex `(batch, stems, channels, bins, frames)`."""
        spectrum = self.stft(mixture)
        features = compress(spectrum.abs() / self.config.level(mixture)[..., None], self.config.compression)
        return self._stems(unet(features).sigmoid()) * spectrum[:, None]

    def _stems(self, planes: Tensor) -> Tensor:
        return planes.unflatten(1, (len(self.signature.stems), -1))
