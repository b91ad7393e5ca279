"""Hybrid Transformer Demucs (Rouard, Massa and Défossez, ICASSP 2023), from its makers' package `demucs`.

Where svs differs from the paper's recipe:
- Songs are standardised for separating, but not for training. The network scales each chunk by itself.
- One average of the weights is kept, where the makers choose among four.
- Gains are drawn evenly in dB.
"""

from contextlib import nullcontext
from fractions import Fraction
from functools import partial
from typing import Annotated, Any, Literal, Self

from pydantic import Field, NonNegativeInt, PositiveInt, model_validator
from torch import Tensor, nn
from torch.nn.functional import pad
from torch.overrides import TorchFunctionMode
from torch.utils.checkpoint import checkpoint

from svs.models.base import (
    MAX_COUNT,
    Chunking,
    Count,
    ModelConfig,
    Preset,
    Published,
    SeparationModel,
    Signature,
    quick_recipe,
)

OVERLAP = 0.25  # Demucs's default
STRIDE = 4  # by which each level divides the bins
MIN_INNER_BINS = 8  # the kernel's size; with fewer, the two branches would not line up

# Our settings, each with the argument of Demucs's class that takes its value as it is.
ARGUMENTS = {
    "n_fft": "nfft",
    "depth": "depth",
    "width": "channels",
    "growth": "growth",
    "residual_layers": "dconv_depth",
    "residual_compression": "dconv_comp",
    "transformer_layers": "t_layers",
    "transformer_width": "bottom_channels",
    "heads": "t_heads",
    "feed_forward_expansion": "t_hidden_scale",
    "dropout": "t_dropout",
}
DCONV_MODES = ("none", "encoder", "decoder", "both")  # Demucs numbers them from 0


class HTDemucsConfig(ModelConfig):
    """The defaults are a small network; the paper's is in the preset."""

    n_fft: PositiveInt = 1024  # the hop is a quarter of it
    depth: Annotated[int, Field(ge=1, le=7)] = 3  # levels of each branch
    width: PositiveInt = 16  # channels of the first level
    growth: Annotated[int, Field(ge=2)] = 2  # the factor from one level's channels to the next's
    # where the levels have dilated residual layers: none, encoder, decoder or both
    residuals: Literal["none", "encoder", "decoder", "both"] = "encoder"
    residual_layers: Annotated[int, Field(ge=1, le=12)] = 2  # in each of those levels
    residual_compression: Annotated[float, Field(ge=1)] = 8.0  # a level's channels over those inside them
    transformer_layers: Annotated[int, Field(ge=0, le=MAX_COUNT)] = 2  # of each branch
    transformer_width: NonNegativeInt = 0  # 0: the channels of the last level
    heads: Count = 4  # of attention
    # the width of the feed-forward layers over the transformer's
    feed_forward_expansion: Annotated[float, Field(ge=0.25, le=64)] = 4.0
    dropout: Annotated[float, Field(ge=0, lt=1)] = 0.0  # in the transformer
    seconds: Annotated[float, Field(ge=0.01, le=600)] = 0.5  # of a chunk, which Demucs calls a segment

    @model_validator(mode="after")
    def _is_buildable(self) -> Self:
        unit = 2 * STRIDE**self.depth
        least = MIN_INNER_BINS * unit // STRIDE
        if self.n_fft % unit or self.n_fft < least:
            raise ValueError(
                f"depth {self.depth} takes an n_fft of {least} or more that is a multiple of {unit}: "
                "change either"
            )
        if self.residuals != "none" and self.width < self.residual_compression:
            raise ValueError(f"width {self.width} is less than residual_compression: change either")
        inner = self.transformer_width or self.width * self.growth ** (self.depth - 1)
        if self.transformer_layers and (inner % self.heads or inner % 4):
            raise ValueError(
                f"the transformer's {inner} channels do not divide both by 4 and by {self.heads} heads: "
                "change heads, width or transformer_width"
            )
        return self


class _AssertionsHold(TorchFunctionMode):
    """Demucs asserts that its padding has kept the audio, and tests no other tensor's values."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return True if func is Tensor.__bool__ else func(*args, **(kwargs or {}))


class HTDemucs(SeparationModel[HTDemucsConfig]):
    family = "htdemucs"
    config_type = HTDemucsConfig
    slow_chunks = True
    separates_in_fp32 = True
    presets = {
        "htdemucs": Preset(
            {
                "n_fft": 4096,
                "depth": 4,
                "width": 48,
                "residuals": "both",
                "transformer_layers": 5,
                "transformer_width": 512,
                "heads": 8,
                "dropout": 0.02,
                "seconds": 7.8,
            },
            {
                "optimizer": "adam",
                "learning_rate": 0.0003,
                "batch_size": 32,
                "average": 0.9995,
                "augment": {
                    "remix": 1.0,
                    "gain_db": 7.0,
                    "channel_swap": 0.5,
                    "polarity": 0.5,
                    "pitch": 0.2,
                    "tempo": 0.2,
                },
            },
            Published(7.93, "MUSDB18-HQ test, with no extra songs; 8.93 with 800 more"),
            {"stems": ["all"]},
        ),
        "htdemucs-small": Preset({}, quick_recipe(learning_rate=0.003)),
    }

    def __init__(self, config: HTDemucsConfig, signature: Signature) -> None:
        from demucs import htdemucs  # the settings and presets are read without the extra too

        super().__init__(config, signature)
        # With `use_train_segment`, it would take no longer input, and would pad a shorter one to a segment.
        self.network = htdemucs.HTDemucs(**self.arguments(), use_train_segment=False)

    def arguments(self) -> dict[str, Any]:
        """Those with which Demucs builds this network."""
        signature = self.signature
        return {theirs: getattr(self.config, ours) for ours, theirs in ARGUMENTS.items()} | {
            "dconv_mode": DCONV_MODES.index(self.config.residuals),
            "sources": list(signature.stems),
            "audio_channels": signature.channels,
            "samplerate": signature.sample_rate,
            "segment": Fraction(self.chunk_samples, signature.sample_rate),
        }

    @property
    def chunk_samples(self) -> int:
        return round(self.config.seconds * self.signature.sample_rate)

    @property
    def chunking(self) -> Chunking:
        return Chunking(int((1 - OVERLAP) * self.chunk_samples), fade=0, standardize=True, style="demucs")

    def forward(self, mixture: Tensor) -> Tensor:
        length = mixture.shape[-1]
        shortest = min(self.config.n_fft, self.chunk_samples)  # a few samples have no deviation to divide by
        padded = pad(mixture, (0, max(shortest - length, 0)))
        has_values = type(mixture) is Tensor  # counting a step's cost and exporting use fake tensors
        with nullcontext() if has_values else _AssertionsHold():
            return self.network(padded)[..., :length].float()

    @property
    def has_gradient_checkpointing(self) -> bool:
        return True

    def set_gradient_checkpointing(self, enabled: bool) -> None:
        """A module around each layer would rename its weights, so the layer's `forward` is wrapped."""
        for layer in self._layers():
            vars(layer).pop("forward", None)
            if enabled:
                layer.forward = partial(checkpoint, type(layer).forward, layer, use_reentrant=False)

    def _layers(self) -> list[nn.Module]:
        network = self.network
        layers = [*network.encoder, *network.tencoder, *network.decoder, *network.tdecoder]
        if network.crosstransformer:
            layers += [*network.crosstransformer.layers, *network.crosstransformer.layers_t]
        return layers
