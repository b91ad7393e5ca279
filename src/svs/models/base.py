"""The interface that every model implements."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Annotated, Any, ClassVar, Generic, Self, TypeVar

from pydantic import Field, PositiveInt, field_validator
from torch import Tensor, nn

from svs.errors import UserError
from svs.models.provenance import Provenance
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

    wiener_iterations: Annotated[int, Field(ge=0, le=MAX_COUNT)] = 0

    @field_validator("*")
    @classmethod
    def _is_within_limits(cls, value: Any) -> Any:
        if isinstance(value, int) and value > MAX_SIZE:
            raise ValueError(f"{value:,} is over the limit: use {MAX_SIZE:,} or less")
        return value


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


ConfigT = TypeVar("ConfigT", bound=ModelConfig)


class SeparationModel(nn.Module, ABC, Generic[ConfigT]):
    """A network that owns its transform and its training target."""

    family: ClassVar[str]
    config_type: ClassVar[type[ModelConfig]]
    presets: ClassVar[Mapping[str, Preset]] = {}
    # The compilable submodules: most of the compute, real tensor in and out, batch rows independent.
    compilable: ClassVar[tuple[str, ...]] = ()

    def __init__(self, config: ConfigT, signature: Signature) -> None:
        super().__init__()
        self.config = config
        self.signature = signature
        self.provenance = Provenance()

    @property
    @abstractmethod
    def chunk_samples(self) -> int:
        """The length it is trained on, and so the length of the chunks that songs are separated in."""

    @abstractmethod
    def forward(self, mixture: Tensor) -> Tensor:
        """`(batch, channels, samples)`, of any length, to float32 `(batch, stems, channels, samples)`."""

    def native_loss(self, mixture: Tensor, targets: Tensor) -> Tensor:
        """The loss of the family's paper, for `targets` of `(batch, stems, channels, samples)`."""
        return nn.functional.l1_loss(self(mixture), targets)

    def keep_blocks(self, count: int) -> Self:
        """A copy with the first `count` blocks alone, in a family whose blocks can be left out."""
        raise UserError(f"A {self.family} model needs all its blocks. Give a dgru model instead.")

    def compilable_modules(self) -> dict[str, nn.Module]:
        """The compilable modules. The transforms around them stay in PyTorch, in float32."""
        return {name: child for name, child in self.named_children() if name in self.compilable}

    def count_parameters(self) -> int:
        return sum(parameter.numel() for parameter in self.parameters())
