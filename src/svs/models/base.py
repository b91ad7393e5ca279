"""The interface that every model implements."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Annotated, Any, ClassVar, Generic, Literal, Self, TypeVar

import torch
from pydantic import Field, PositiveInt, field_validator
from torch import Tensor, nn

from svs.errors import UserError
from svs.models.checkpointing import outermost_blocks
from svs.models.provenance import Provenance
from svs.plugins import Entry, entry_of
from svs.settings.strict import LenientModel, StrictModel

MAX_COUNT = 64
MAX_SIZE = 65_536

Count = Annotated[int, Field(ge=1, le=MAX_COUNT)]  # of blocks or layers


class Signature(StrictModel):
    """A model's input audio format and its output stems."""

    sample_rate: PositiveInt
    channels: PositiveInt
    stems: list[str]
    complete: bool = False  # the stems make up the whole mixture


class ModelConfig(LenientModel):
    """A family's settings: the keys under `model` in `params.yaml`. Every one has a default."""

    # of a multichannel Wiener filter after the network, which helps some models
    wiener_iterations: Annotated[int, Field(ge=0, le=MAX_COUNT)] = 0

    @field_validator("*")
    @classmethod
    def _is_within_limits(cls, value: Any) -> Any:
        if isinstance(value, int) and value > MAX_SIZE:
            raise ValueError(f"{value:,} is over the limit: use {MAX_SIZE:,} or less")
        return value

    def stored(self) -> dict[str, Any]:
        """As a model folder has them."""
        return self.model_dump(mode="json")

    def entries(self) -> list[Entry]:
        """What these settings choose from the registry, beside the family."""
        return []


@dataclass(frozen=True)
class Published:
    """A paper's own vocals SDR, in dB, and what it was measured on."""

    sdr: float
    conditions: str


@dataclass(frozen=True)
class Preset:
    """A named system: its `model` settings, and the `train` settings of its paper's recipe."""

    model: Mapping[str, Any]
    train: Mapping[str, Any] = field(default_factory=dict)
    published: Published | None = None
    other: Mapping[str, Any] = field(default_factory=dict)  # what the recipe needs elsewhere, such as `stems`


def quick_recipe(**changes: Any) -> dict[str, Any]:
    """The `train` settings of the `-small` presets, made for minutes on a CPU."""
    return {
        "loss": "waveform-l1",
        "optimizer": "muon",
        "learning_rate": 0.008,
        "weight_decay": 0.1,
        "schedule": "linear",
        "warmup": 0.05,
        "clip_norm": 5.0,
        "batch_size": 4,
        "augment": {"remix": 1.0, "gain_db": 4.0, "speed": 1.0, "speed_semitones": 6.0},
    } | changes


@dataclass(frozen=True)
class Chunking:
    """How the tool that a model came from cuts a song into chunks. Sizes are in samples.

    The style `msst` is that of Music-Source-Separation-Training, and `demucs` is Demucs's. With `whole`,
    a song of up to `step` samples is not cut, and goes through the model's `separate_song`.
    """

    step: int  # from the start of one chunk to the start of the next
    fade: int  # of MSST's linear ramp at each end of a chunk's window
    standardize: bool  # the song is brought to zero mean and unit variance, and its stems are brought back
    style: Literal["msst", "demucs", "whole"] = "msst"


ConfigT = TypeVar("ConfigT", bound=ModelConfig)


class SeparationModel(nn.Module, ABC, Generic[ConfigT]):
    """The base class of every model family. A model owns its transform and its training target.

    Audio goes in and comes out as waveforms, so training, search, evaluation and serving need no special
    case for a family.

    Args:
        config: The checked `model` settings, of the class `config_type`.
        signature: The sample rate and the channels that it takes, and the stems that it gives.

    Attributes:
        family: Its name in the setting `model.family`.
        presets: Named configurations, each with its training recipe.
        int8_ranges: In an int8 model, the range of the input of each layer that the back ends round.
        provenance: What it was trained on. Training fills it in, and the model folder keeps it.

    Example:
        model = build_model({"family": "unet"}, Signature(sample_rate=16_000, channels=1, stems=["vocals"]))
        mixture = torch.zeros(4, 1, model.chunk_samples)  # (batch, channels, samples)
        model(mixture).shape  # (4, 1, 1, chunk_samples): (batch, stems, channels, samples)

    docs/guides/plugins.md has a whole family as an example.
    """

    family: ClassVar[str]
    config_type: ClassVar[type[ModelConfig]] = ModelConfig
    presets: ClassVar[Mapping[str, Preset]] = {}
    # The compilable submodules: most of the compute, real tensor in and out, batch rows independent.
    compilable: ClassVar[tuple[str, ...]] = ()
    # A chunk can take a minute on a CPU, so opening a model must not trace it or run a whole chunk.
    slow_chunks: ClassVar[bool] = False
    # Whether the back end `auto` tries OpenVINO for those submodules.
    gains_from_openvino: ClassVar[bool] = True
    # The precision `auto` is fp32, so that it gives the stems that its makers' package does.
    separates_in_fp32: ClassVar[bool] = False

    def __init__(self, config: ConfigT, signature: Signature) -> None:
        super().__init__()
        self.config = config
        self.signature = signature
        self.provenance = Provenance()
        self.int8_ranges: dict[str, list[float]] = {}

    @property
    @abstractmethod
    def chunk_samples(self) -> int:
        """The length it is trained on, and so the length of the chunks that songs are separated in."""

    @property
    def training_samples(self) -> int:
        """The length it is trained on, for an imported model that separates in chunks of another length."""
        return self.chunk_samples

    @property
    def chunking(self) -> Chunking | None:
        """How its chunks are to be cut and joined. None leaves that to the `separate` settings."""
        return None

    @abstractmethod
    def forward(self, mixture: Tensor) -> Tensor:
        """`(batch, channels, samples)`, of any length, to float32 `(batch, stems, channels, samples)`."""

    def separate_song(self, song: Tensor) -> Tensor:
        """`forward` with any Wiener filter, in a family whose chunking has the style `whole`."""
        raise NotImplementedError

    def native_loss(self, mixture: Tensor, targets: Tensor) -> Tensor:
        """The loss of the family's paper, for `targets` of `(batch, stems, channels, samples)`."""
        return nn.functional.l1_loss(self(mixture), targets)

    @property
    def native_loss_drops_examples(self) -> bool:
        """Whether it drops a micro-batch's worst examples, and so would learn little from a small one."""
        return False

    def keep_blocks(self, count: int) -> Self:
        """A copy with the first `count` blocks alone, in a family whose blocks can be left out."""
        raise UserError(f"A {self.family} model needs all its blocks. Give a dgru model instead.")

    def stem_runs(self, layer: nn.Module) -> int:
        """How often the outputs of a last layer run through the stems. A fine-tuning to other stems asks."""
        return 1

    @property
    def has_gradient_checkpointing(self) -> bool:
        return any(True for _ in outermost_blocks(self))

    def set_gradient_checkpointing(self, enabled: bool) -> None:
        """Train in less memory, for one more forward pass a step. The model folder does not record it."""
        if enabled and not self.has_gradient_checkpointing:
            raise UserError(
                f"A {self.family} model has no gradient checkpointing. Raise train.accumulate to save memory."
            )
        for block in outermost_blocks(self):
            block.checkpointing = enabled

    def optimize_for_cpu(self) -> None:
        """Rearrange a copy that will only separate, so that PyTorch computes the same sooner on a CPU."""

    def cast_weights(self, precision: torch.dtype) -> None:
        """In such a copy, convert the weights that autocast would convert again at every use."""

    def compilable_modules(self) -> dict[str, nn.Module]:
        """The compilable modules. The transforms around them stay in PyTorch, in float32."""
        return {name: child for name, child in self.named_children() if name in self.compilable}

    def entries(self) -> list[Entry]:
        """What it is made of in the registry: its family and its blocks, and those of any model inside it."""
        models = [each for each in self.modules() if isinstance(each, SeparationModel)]
        found = [entry for model in models for entry in (entry_of(type(model)), *model.config.entries())]
        return list(dict.fromkeys(filter(None, found)))

    def count_parameters(self) -> int:
        return sum(parameter.numel() for parameter in self.parameters())
