"""Models that are made of other models: an ensemble, a chain, and one model with flipped inputs.

These classes only hold the members and say how their stems are combined. `ensembles/` builds them, and a
`Separator` runs each member on the whole song, as it would run alone.
"""

from collections.abc import Sequence
from typing import Annotated, Any, Self, TypeVar

from pydantic import Field, NonNegativeFloat
from torch import Tensor, nn

from svs.data.stems import primary_stem, separated_stems
from svs.errors import UserError
from svs.models.base import ModelConfig, SeparationModel, Signature

MAX_NETWORKS = 32

Model = SeparationModel[Any]


class CombinedConfig(ModelConfig):
    wiener_iterations: Annotated[int, Field(ge=0, le=0, exclude=True)] = 0  # each member has its own


ConfigT = TypeVar("ConfigT", bound=CombinedConfig)


class Combined(SeparationModel[ConfigT]):
    """Its weights are those of its members, which keep their own formats, chunking and provenance."""

    noun: str  # for messages, with its article

    def __init__(self, config: ConfigT, signature: Signature, members: Sequence[Model]) -> None:
        super().__init__(config, signature)
        self.parts = nn.ModuleList(members)
        check_network_count(len(networks(self)))
        if not self._suits_members():
            raise UserError(f"The {self.family}'s settings do not fit its members. Make it again.")

    @property
    def members(self) -> list[Model]:
        return [part for part in self.parts if isinstance(part, SeparationModel)]

    @property
    def chunk_samples(self) -> int:
        """The least that gives each member one chunk's work."""
        rate = self.signature.sample_rate
        return max(each.chunk_samples * rate // each.signature.sample_rate for each in self.members)

    def forward(self, mixture: Tensor) -> Tensor:
        raise TypeError(f"{self.noun} has no single chunk to compute: give it to a Separator")

    def keep_blocks(self, count: int) -> Self:
        raise self.refusal("has no blocks to leave out", "Truncate a member, then combine them again")

    def refusal(self, cause: str, remedy: str) -> UserError:
        return UserError(f"This model is {self.noun}, which {cause}. {remedy}.")

    def _suits_members(self) -> bool:
        raise NotImplementedError


class EnsembleConfig(CombinedConfig):
    weights: dict[str, list[NonNegativeFloat]] = {}  # by stem, one for each member; 0 leaves a member out


class Ensemble(Combined[EnsembleConfig]):
    """Each stem is a weighted average of the members' waveforms."""

    family = "ensemble"
    config_type = EnsembleConfig
    noun = "an ensemble"

    def voters(self, stem: str) -> dict[int, float]:
        """The weights of the members that count in `stem`, by their places."""
        return {place: weight for place, weight in enumerate(self.config.weights[stem]) if weight}

    def _suits_members(self) -> bool:
        weights = self.config.weights
        if weights.keys() != set(self.signature.stems):
            return False
        if any(len(row) != len(self.parts) or not any(row) for row in weights.values()):
            return False
        return all(gives(self.members[place], stem) for stem in weights for place in self.voters(stem))


class ChainConfig(CombinedConfig):
    stem: str = ""  # of the first member: the second's input
    taken: list[str] = []  # the stems that come from the second member
    leftover: str | None = None  # the stem that gets what `taken` leaves of `stem`


class Chain(Combined[ChainConfig]):
    """The second member separates one stem of the first."""

    family = "chain"
    config_type = ChainConfig
    noun = "a chain"

    @property
    def kept(self) -> list[str]:
        """The stems that come from the first member. The leftover is added to one of them, or is new."""
        first = self.members[0]
        others = (self.config.stem, *self.config.taken)
        return [stem for stem in self.signature.stems if stem not in others and gives(first, stem)]

    def _suits_members(self) -> bool:
        if len(self.parts) != 2:
            return False
        first, second = self.members
        config = self.config
        return (
            gives(first, config.stem)
            and all(gives(second, stem) for stem in config.taken)
            and set(self.signature.stems) <= {*self.kept, *config.taken, config.leftover}
        )


class Flips(Combined[CombinedConfig]):
    """One member, averaged over the song as it is, with its channels swapped, and with its sign inverted."""

    family = "flips"
    config_type = CombinedConfig
    noun = "an ensemble of one model with itself"

    def _suits_members(self) -> bool:
        return [member.signature for member in self.members] == [self.signature]


KINDS: dict[str, type[Combined[Any]]] = {kind.family: kind for kind in (Ensemble, Chain, Flips)}


def members_of(model: Model) -> list[Model]:
    """None for a single network."""
    return model.members if isinstance(model, Combined) else []


def networks(model: Model) -> list[Model]:
    """The single networks in a model, at any depth."""
    if not isinstance(model, Combined):
        return [model]
    return [network for member in model.members for network in networks(member)]


def trainable_part(model: Model) -> Model:
    """The network that a fine-tuning starts from: in an ensemble, the one that counts most."""
    if isinstance(model, Chain):
        raise model.refusal("cannot be fine-tuned", "Fine-tune one of its two models, then chain them again")
    if isinstance(model, Ensemble):
        weights = model.voters(primary_stem(model.signature.stems))
        return trainable_part(model.members[max(weights, key=weights.__getitem__)])
    return trainable_part(model.members[0]) if isinstance(model, Flips) else model


def check_network_count(count: int) -> None:
    if count > MAX_NETWORKS:
        raise UserError(f"A model can combine {MAX_NETWORKS} networks, and this has {count}. Leave some out.")


def gives(model: Model, stem: str) -> bool:
    return stem in separated_stems(model.signature.stems)


def rate_of(model: Model, stem: str) -> int:
    """The highest sample rate at which a model estimates `stem`."""
    if isinstance(model, Ensemble) and stem in model.config.weights:
        return max(rate_of(model.members[place], stem) for place in model.voters(stem))
    if isinstance(model, Flips) or (isinstance(model, Chain) and stem not in model.config.taken):
        return rate_of(model.members[0], stem)
    return model.signature.sample_rate
