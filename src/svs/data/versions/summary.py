"""A data version in a few figures."""

from typing import TYPE_CHECKING, Self

from svs.data.split_names import SPLITS
from svs.settings import StrictModel

if TYPE_CHECKING:
    from svs.data.corpus import Corpus


class VersionSummary(StrictModel):
    version: str
    sample_rate: int
    channels: int
    stems: list[str]
    tracks: dict[str, int]  # the number of songs in each of train, valid and test
    seconds: float
    warnings: list[str]
    synthetic: bool
    licence: str | None

    @classmethod
    def of(cls, corpus: "Corpus", warnings: list[str], **more: object) -> Self:
        fields = {
            "version": corpus.version,
            "sample_rate": corpus.sample_rate,
            "channels": corpus.channels,
            "stems": corpus.stems,
            "tracks": {split: len(corpus.songs(split)) for split in SPLITS},
            "seconds": sum(song.seconds for song in corpus.songs()),
            "warnings": warnings,
            "synthetic": corpus.manifest.synthetic,
            "licence": corpus.manifest.licence,
        }
        return cls.model_validate(fields | more)
