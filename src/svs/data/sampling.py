"""Training samples. Each is a function of the seed, the step and its index in the batch alone.

So there is no state to checkpoint, and a batch is the same however it is divided among processes.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from svs.audio import Samples
from svs.audio.convert import fit_channels
from svs.data.augment import Effects
from svs.data.format_cache import SongSource
from svs.data.stems import parts_of, unpaired_stems
from svs.settings.schema import AugmentSettings


@dataclass(frozen=True)
class _Pool:
    """Songs to draw from, with probability proportional to length."""

    sources: Sequence[SongSource]
    ends: np.ndarray

    @classmethod
    def of(cls, sources: Sequence[SongSource]) -> Self:
        return cls(sources, np.cumsum([song.samples for _, song in sources]))

    def draw(self, rng: np.random.Generator) -> SongSource:
        return self.sources[np.searchsorted(self.ends, rng.integers(self.ends[-1]), side="right")]


@dataclass(frozen=True)
class _Excerpt:
    source: SongSource
    place: float  # 0 is the song's first possible start, 1 its last
    effects: Effects


class Sampler:
    """Draws chunks of `length` samples from songs that share a rate and channels."""

    def __init__(
        self,
        sources: Sequence[SongSource],
        stems: Sequence[str],
        length: int,
        augment: AugmentSettings,
        seed: int,
    ) -> None:
        self.stems = stems
        self.length = length
        self.augment = augment
        self.seed = seed
        self._songs = _Pool.of(sources)
        self._channels = sources[0][1].channels
        stored = {stem for _, song in sources for stem in song.stems}
        self._pools_by_stem = {stem: _Pool.of([s for s in sources if stem in s[1].stems]) for stem in stored}
        self._unpaired = unpaired_stems(song.stems for _, song in sources)
        whole_songs = [source for source in sources if len(source[1].stems) > 1]
        self._whole_songs = _Pool.of(whole_songs) if whole_songs else None

    def batch(self, step: int, indices: Iterable[int]) -> tuple[Samples, Samples]:
        """Mixtures `(batch, channels, samples)` and their targets `(batch, stems, channels, samples)`."""
        positions = list(indices)
        mixtures = np.zeros((len(positions), self._channels, self.length), np.float32)
        targets = np.zeros((len(positions), len(self.stems), self._channels, self.length), np.float32)
        for index, mixture, own_targets in zip(positions, mixtures, targets, strict=True):
            parts = self._parts(step, index)
            for part in parts.values():
                mixture += part
            for stem, target in zip(self.stems, own_targets, strict=True):
                for name in parts_of(stem, list(parts)):
                    target += parts[name]
        return mixtures, targets

    def _parts(self, step: int, index: int) -> dict[str, Samples]:
        """One sample's stems, each `(channels, samples)`."""
        rng = np.random.default_rng([self.seed, step, index])
        anchor = self._excerpt(self._songs, rng)
        remix = rng.random() < self.augment.remix
        stems = anchor.source[1].stems
        if len(stems) == 1 and self._unpaired:
            stems = self._stems_with_partners(rng)
            remix = True
        parts = {}
        for stem in stems:
            excerpt = self._excerpt(self._pools_by_stem[stem], rng)
            if not remix:  # the stems stay aligned and in tune, but each has its own gain and channels
                shared = anchor.effects
                effects = Effects(excerpt.effects.gain, excerpt.effects.swap, shared.pitch, shared.tempo)
                excerpt = _Excerpt(anchor.source, anchor.place, effects)
            parts[stem] = self._read(excerpt, stem)
            if rng.random() < self.augment.mix_audio:  # two recordings of a stem are still that stem
                parts[stem] += self._read(self._excerpt(self._pools_by_stem[stem], rng), stem)
        if rng.random() < self.augment.mono:
            return {stem: fit_channels(fit_channels(part, 1), len(part)) for stem, part in parts.items()}
        return parts

    def _stems_with_partners(self, rng: np.random.Generator) -> list[str]:
        """The stems of a sample that began with a lone stem: the other lone ones, or else a whole song's."""
        if len(self._unpaired) > 1 or self._whole_songs is None:
            return self._unpaired
        return sorted({*self._unpaired, *self._whole_songs.draw(rng)[1].stems})

    def _excerpt(self, pool: _Pool, rng: np.random.Generator) -> _Excerpt:
        return _Excerpt(pool.draw(rng), rng.random(), Effects.draw(self.augment, rng))

    def _read(self, excerpt: _Excerpt, stem: str) -> Samples:
        corpus, song = excerpt.source
        needed = math.ceil(self.length * excerpt.effects.tempo)
        start = int(excerpt.place * (max(song.samples - needed, 0) + 1))
        return excerpt.effects.apply(
            corpus.part(song, stem, start, start + needed), song.sample_rate, self.length
        )
