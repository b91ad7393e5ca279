"""A prepared corpus: a manifest, and one memory-mapped PCM file per song."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Self

import numpy as np
from pydantic import Field

from svs.audio import Samples
from svs.data.groups import group_from_name
from svs.data.split_names import SPLITS as SPLITS
from svs.data.split_names import Split as Split
from svs.data.stems import MIXTURE, parts_of
from svs.settings import StrictModel, validate
from svs.storage.files import read_document

FORMAT = 3  # the newest that can be read; see `Manifest.format`
MANIFEST = "manifest.json"
INT16_SCALE = 32768


class Song(StrictModel):
    """Its PCM is `(parts, channels, samples)`: the stems in order, then the mixture if one is stored."""

    name: str
    split: Split
    digest: str  # of the audio alone, so a song is recognised under any name and in any data version
    sample_rate: int
    channels: int
    samples: int
    stems: list[str]
    has_mixture: bool
    # Only validation songs have these, and a group only where the names do not tell it. Their defaults are
    # not written, so that they change no data version.
    group: str | None = Field(default=None, exclude_if=lambda group: group is None)
    gate_only: bool = Field(default=False, exclude_if=lambda gate_only: not gate_only)
    # Its stems are a teacher's estimates, so it is trained on and never scored.
    by_teacher: bool = Field(default=False, exclude_if=lambda by_teacher: not by_teacher)

    @property
    def group_name(self) -> str:
        return self.group or group_from_name(self.name)

    @property
    def seconds(self) -> float:
        return self.samples / self.sample_rate

    @property
    def file(self) -> str:
        return f"songs/{self.digest}.npy"


class Teacher(StrictModel):
    """The model that made a data version's `by_teacher` songs."""

    digest: str
    origin: str | None
    licence: str | None


class Manifest(StrictModel):
    songs: list[Song]
    synthetic: bool = False
    licence: str | None = None
    teacher: Teacher | None = Field(default=None, exclude_if=lambda teacher: teacher is None)

    @property
    def format(self) -> int:
        """The oldest format that holds it: 2 added the songs' `group` and `gate_only`, and 3 the teacher."""
        if self.teacher:
            return 3
        return 2 if any(song.group or song.gate_only for song in self.songs) else 1


@dataclass(frozen=True)
class Corpus:
    """The songs of one data version. Audio is read from memory-mapped files, so a corpus may exceed memory.

    Every method that returns audio gives float32 `(channels, samples)` at that song's own rate.

    Attributes:
        version: The data version, which is DVC's hash of the folder.
        folder: Where `manifest.json` and `songs/` are.
        manifest: The list of songs, each with its split, format and stems.

    Example:
        corpus = open_version(workspace, "4464")
        song = corpus.songs("valid")[0]
        first_second = corpus.stem(song, "vocals", 0, song.sample_rate)
        mixture = corpus.mixture(song)
    """

    version: str
    folder: Path
    manifest: Manifest

    @classmethod
    def open(cls, folder: Path, version: str) -> Self:
        _memory_map.cache_clear()  # a damaged file may have been replaced
        return cls(version, folder, validate(Manifest, read_document(folder / MANIFEST, "corpus", FORMAT)))

    def songs(self, split: Split | None = None) -> list[Song]:
        """The songs of one split, or else all of them."""
        return [song for song in self.manifest.songs if split in (None, song.split)]

    def own_songs(self, split: Split | None = None) -> list[Song]:
        """Those whose stems are real, and not a teacher's."""
        return [song for song in self.songs(split) if not song.by_teacher]

    def selection_songs(self) -> list[Song]:
        """The validation songs on which the search and the training choose settings and checkpoints."""
        return [song for song in self.songs("valid") if not song.gate_only]

    def gate_songs(self) -> list[Song]:
        """The validation songs that are kept for the gate, or all of them if none are."""
        return [song for song in self.songs("valid") if song.gate_only] or self.songs("valid")

    def has_audio(self, song: Song) -> bool:
        """False where only the manifest was fetched."""
        return (self.folder / song.file).exists()

    @property
    def stems(self) -> list[str]:
        """The stems that are stored for at least one song."""
        return sorted({stem for song in self.own_songs() for stem in song.stems})

    @property
    def sample_rate(self) -> int:
        """The rate of most of the audio."""
        return self._most_common("sample_rate")

    @property
    def channels(self) -> int:
        """The channels of most of the audio."""
        return self._most_common("channels")

    def _most_common(self, attribute: str) -> int:
        milliseconds: Counter[int] = Counter()
        for song in self.own_songs():
            milliseconds[getattr(song, attribute)] += round(song.seconds * 1000)
        return max(milliseconds, key=lambda value: (milliseconds[value], value))

    def stem(self, song: Song, stem: str, start: int = 0, stop: int | None = None) -> Samples:
        """`(channels, samples)` of a stem, `accompaniment` included. One that the song lacks is silent."""
        return self._sum(song, parts_of(stem, song.stems), slice(start, stop))

    def part(self, song: Song, stem: str, start: int = 0, stop: int | None = None) -> Samples:
        """`(channels, samples)` of one of `song.stems`, as it is stored."""
        return self._sum(song, [stem], slice(start, stop))

    def stored(self, song: Song, stem: str) -> tuple[np.ndarray, float]:
        """One of `song.stems` as a read-only map of `(channels, samples)`, and the factor to full scale."""
        pcm = _memory_map(self.folder, song.file)
        return pcm[song.stems.index(stem)], 1 / INT16_SCALE if pcm.dtype == np.int16 else 1.0

    def mixture(self, song: Song) -> Samples:
        """`(channels, samples)`: the source's own mixture if it had one, or else the sum of the stems."""
        return self._sum(song, [MIXTURE] if song.has_mixture else song.stems, slice(None))

    def rest(self, song: Song, stem: str) -> Samples:
        """`(channels, samples)` of the sum of everything but `stem`."""
        own = parts_of(stem, song.stems)
        return self._sum(song, [part for part in song.stems if part not in own], slice(None))

    def sum_at(self, song: Song, positions: np.ndarray) -> Samples:
        """`(channels, positions)` of the sum of the stems."""
        return self._sum(song, song.stems, positions)

    def _sum(self, song: Song, parts: Sequence[str], samples: slice | np.ndarray) -> Samples:
        pcm = _memory_map(self.folder, song.file)[..., samples]
        order = [*song.stems, MIXTURE]
        if not parts:
            return np.zeros(pcm.shape[1:], np.float32)
        first, *rest = (pcm[order.index(part)] for part in parts)
        total = np.array(first, np.float32)
        for samples in rest:
            total += samples
        if pcm.dtype == np.int16:
            total /= INT16_SCALE
        return total


@lru_cache(maxsize=128)  # each map holds a file descriptor
def _memory_map(folder: Path, file: str) -> np.ndarray:
    return np.asarray(
        np.load(folder / file, mmap_mode="r", allow_pickle=False)
    )  # a plain array is sliced sooner
