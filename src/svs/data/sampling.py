"""Training samples. Each is a function of the seed, the step and its index in the batch alone.

So there is no state to checkpoint, and a batch is the same however it is divided among processes. The songs
and places that are drawn do not depend on the augmentations either, so a search's trials all hear the same.
"""

import math
import threading
from bisect import bisect_right
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate
from typing import Self

import numpy as np

from svs.audio import Samples
from svs.audio.convert import fit_channels, fit_length
from svs.data.augment import Effects
from svs.data.augmentations import DrawnEffect, EffectChain
from svs.data.format_cache import SongSource
from svs.data.stems import VOCALS, divides_vocals, parts_of, unpaired_stems, with_whole_vocals
from svs.settings.schema import AugmentSettings


class _Thread(threading.local):
    scratch: Samples = np.empty(0, np.float32)


_thread = _Thread()


class _Sums:
    """Rows of `(channels, samples)` that parts are added to. Passes over memory are the loader's whole cost.

    So a part is made in a row that it is the first of, or else in memory that this thread has used before.
    """

    def __init__(self, rows: list[Samples]) -> None:
        self.rows = rows
        self.unwritten = set(range(len(rows)))

    def room_for(self, indices: list[int]) -> Samples:
        """Where to make a part of these rows."""
        for index in indices:
            if index in self.unwritten:
                return self.rows[index]
        if _thread.scratch.shape != self.rows[0].shape:
            _thread.scratch = np.empty_like(self.rows[0])
        return _thread.scratch

    def add(self, part: Samples, indices: list[int]) -> None:
        for index in indices:
            row = self.rows[index]
            if index not in self.unwritten:
                row += part
            elif not np.may_share_memory(row, part):
                row[:] = part
        self.unwritten -= set(indices)

    def silence_the_rest(self) -> None:
        for index in self.unwritten:
            self.rows[index][:] = 0


@dataclass(frozen=True)
class _Pool:
    """Songs to draw from, with probability proportional to length."""

    sources: Sequence[SongSource]
    ends: list[int]

    @classmethod
    def of(cls, sources: Sequence[SongSource]) -> Self:
        return cls(sources, list(accumulate(song.samples for _, song in sources)))

    def draw(self, rng: np.random.Generator) -> SongSource:
        return self.sources[bisect_right(self.ends, rng.integers(self.ends[-1]))]


@dataclass(frozen=True)
class _Excerpt:
    source: SongSource
    place: float  # 0 is the song's first possible start, 1 its last
    effects: Effects


@dataclass(frozen=True)
class Unfinished:
    """An excerpt whose pitch and tempo are yet to be changed, and which is then added to its sample."""

    samples: Samples  # (channels, samples)
    pitch: float
    tempo: float
    rows: list[int]  # the targets that it is a part of, and the mixture, which comes last


@dataclass(frozen=True)
class Packed:
    """What a device has to do for a sample, beside adding up its excerpts."""

    unfinished: list[Unfinished]
    is_mono: bool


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
        self._chain = EffectChain(augment)
        self._songs = _Pool.of(sources)
        self.channels = sources[0][1].channels
        self.rate = sources[0][1].sample_rate
        self._stored_stems = {stem for _, song in sources for stem in song.stems}
        self._pools_by_stem = {
            stem: _Pool.of([source for source in sources if stem in with_whole_vocals(source[1].stems)])
            for stem in {stem for _, song in sources for stem in with_whole_vocals(song.stems)}
        }
        self._unpaired = unpaired_stems(song.stems for _, song in sources)
        whole_songs = [source for source in sources if len(with_whole_vocals(source[1].stems)) > 1]
        self._whole_songs = _Pool.of(whole_songs) if whole_songs else None

    def batch(self, step: int, indices: Iterable[int]) -> tuple[Samples, Samples]:
        """Mixtures `(batch, channels, samples)` and their targets `(batch, stems, channels, samples)`."""
        positions = list(indices)
        mixtures = np.empty((len(positions), self.channels, self.length), np.float32)
        targets = np.empty((len(positions), len(self.stems), self.channels, self.length), np.float32)
        for index, mixture, own_targets in zip(positions, mixtures, targets, strict=True):
            self.fill(step, index, mixture, own_targets)
        return mixtures, targets

    def fill(self, step: int, index: int, mixture: Samples, targets: Samples) -> None:
        """Write one sample into `(channels, samples)` and `(stems, channels, samples)`."""
        excerpts, is_mono = self._draw(step, index)
        sums = _Sums([*targets, mixture])
        for name, rows in self._rows(list(excerpts)).items():
            drawn = self._chain.draw([self.seed, step, index], name)
            stem = self._stem(excerpts[name], name, drawn, sums.room_for(rows))
            sums.add(_in_mono(stem, is_mono), rows)
        sums.silence_the_rest()

    @cached_property
    def packing(self) -> tuple[int, np.dtype]:
        """The most excerpts that a sample has, and a type that holds any of them as it is stored."""
        types = {corpus.stored(song, song.stems[0])[0].dtype for corpus, song in self._songs.sources}
        return len(self._stored_stems) * (2 if self.augment.mix_audio else 1), np.result_type(*types)

    def pack(self, step: int, index: int, pcm: np.ndarray, gains: Samples) -> Packed:
        """Copy one sample's excerpts for a device to mix, which is all the work that a core must do.

        `pcm` is `(excerpts, channels, samples)`, as `packing` says. `gains` is `(stems + 1, excerpts)`, and
        gets each excerpt's gain in each target, and lastly in the mixture.
        """
        excerpts, is_mono = self._draw(step, index)
        gains[:] = 0
        unfinished = []
        slot = 0
        for name, rows in self._rows(list(excerpts)).items():
            drawn = self._chain.draw([self.seed, step, index], name)
            if drawn:  # these run in NumPy, so the whole stem is made here
                unfinished.append(Unfinished(self._stem(excerpts[name], name, drawn), 1.0, 1.0, rows))
                continue
            for excerpt in excerpts[name]:
                effects = excerpt.effects
                if effects.changes_time:
                    unfinished.append(
                        Unfinished(self._read(excerpt, name), effects.pitch, effects.tempo, rows)
                    )
                    continue
                samples, gain = self._stored(excerpt, name)
                pcm[slot, :, : samples.shape[-1]] = samples
                pcm[slot, :, samples.shape[-1] :] = 0
                gains[rows, slot] = gain
                slot += 1
        pcm[slot:] = 0
        return Packed(unfinished, is_mono)

    def _rows(self, names: list[str]) -> dict[str, list[int]]:
        """For each stem of a sample, the targets that it is a part of, and the mixture, which comes last."""
        sums = [*(parts_of(stem, names) for stem in self.stems), names]
        return {name: [row for row, parts in enumerate(sums) if name in parts] for name in names}

    def _draw(self, step: int, index: int) -> tuple[dict[str, list[_Excerpt]], bool]:
        """The excerpts of each stem of one sample, and whether the sample is mono. No audio is read."""
        rng = np.random.default_rng([self.seed, step, index])
        anchor = self._excerpt(self._songs, rng)
        remix = rng.random() < self.augment.remix
        stems = with_whole_vocals(anchor.source[1].stems)
        if len(stems) == 1 and self._unpaired:
            stems = self._stems_with_partners(rng)
            remix = True
        excerpts = {}
        for number, stem in enumerate(stems, 1):
            excerpt = self._excerpt(self._pools_by_stem[stem], rng)
            if not remix:  # the stems stay aligned and in tune, but each has its own gain and channels
                shared = anchor.effects
                effects = Effects(excerpt.effects.gain, excerpt.effects.swap, shared.pitch, shared.tempo)
                excerpt = _Excerpt(anchor.source, anchor.place, effects)
            excerpts[stem] = [excerpt]
            if rng.random() < self.augment.mix_audio:  # two recordings of a stem are still that stem
                own_rng = np.random.default_rng([self.seed, step, index, number])
                excerpts[stem].append(self._excerpt(self._pools_by_stem[stem], own_rng))
        is_mono = rng.random() < self.augment.mono
        return self._as_stored(excerpts, rng), is_mono

    def _as_stored(
        self, excerpts: dict[str, list[_Excerpt]], rng: np.random.Generator
    ) -> dict[str, list[_Excerpt]]:
        """An excerpt of divided vocals becomes one of the lead and one of the backing vocals.

        They stay in step and in tune, as harmonies are. Only a model that tells them apart hears their
        balance change.
        """
        stored: dict[str, list[_Excerpt]] = {}
        for stem, drawn in excerpts.items():
            for excerpt in drawn:
                parts = parts_of(VOCALS, excerpt.source[1].stems) if stem == VOCALS else [stem]
                for index, part in enumerate(parts):
                    effects = excerpt.effects
                    if index and divides_vocals(self.stems):
                        effects = replace(effects, gain=Effects.draw(self.augment, rng).gain)
                    stored.setdefault(part, []).append(replace(excerpt, effects=effects))
        return stored

    def _stems_with_partners(self, rng: np.random.Generator) -> list[str]:
        """The stems of a sample that began with a lone stem: the other lone ones, or else a whole song's."""
        if len(self._unpaired) > 1 or self._whole_songs is None:
            return self._unpaired
        return sorted({*self._unpaired, *with_whole_vocals(self._whole_songs.draw(rng)[1].stems)})

    def _excerpt(self, pool: _Pool, rng: np.random.Generator) -> _Excerpt:
        return _Excerpt(pool.draw(rng), rng.random(), Effects.draw(self.augment, rng))

    def _stem(
        self, excerpts: list[_Excerpt], name: str, drawn: list[DrawnEffect], row: Samples | None = None
    ) -> Samples:
        """`(channels, length)`: their sum, with all their effects. It may be written in `row`."""
        first, *others = excerpts
        total = self._finished(first, name, row)
        for other in others:
            total += self._finished(other, name)
        for effect in drawn:
            total = effect.apply(total, self.rate)
        return total

    def _finished(self, excerpt: _Excerpt, name: str, row: Samples | None = None) -> Samples:
        effects = excerpt.effects
        if not effects.changes_time:
            return fit_length(self._read(excerpt, name, row), self.length)
        corpus, song = excerpt.source
        return effects.apply(corpus.part(song, name, *self._span(excerpt)), self.rate, self.length)

    def _read(self, excerpt: _Excerpt, name: str, row: Samples | None = None) -> Samples:
        """`(channels, samples)` with its gain and its channels' order."""
        samples, gain = self._stored(excerpt, name)
        out = np.empty(samples.shape, np.float32) if row is None else row[:, : samples.shape[-1]]
        out[:] = samples  # a product of two types would go through NumPy's slower buffers
        out *= gain
        return out

    def _stored(self, excerpt: _Excerpt, name: str) -> tuple[np.ndarray, np.float32]:
        """A view of its `(channels, samples)` in the song's file, and the gain that those need."""
        corpus, song = excerpt.source
        pcm, scale = corpus.stored(song, name)
        start, stop = self._span(excerpt)
        return pcm[:: -1 if excerpt.effects.swap else 1, start:stop], np.float32(excerpt.effects.gain * scale)

    def _span(self, excerpt: _Excerpt) -> tuple[int, int]:
        needed = math.ceil(self.length * excerpt.effects.tempo)
        start = int(excerpt.place * (max(excerpt.source[1].samples - needed, 0) + 1))
        return start, start + needed


def _in_mono(samples: Samples, is_mono: bool) -> Samples:
    return fit_channels(fit_channels(samples, 1), len(samples)) if is_mono else samples
