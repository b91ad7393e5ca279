"""A song through a network in the chunks of MSST (Music-Source-Separation-Training), in bounded memory.

MSST holds the whole song, and lays one grid of chunks over it. Here each stage is given the audio a piece at
a time, with `last` set on the final one, and returns whatever later audio can no longer change.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import chain
from tempfile import SpooledTemporaryFile
from typing import IO, Self

import numpy as np
import soxr

from svs.audio import Samples
from svs.audio.convert import fit_channels, fit_length
from svs.models.base import Chunking, Signature
from svs.separation.chunking import channel_groups

# `(batch, channels, chunk)` to `(batch, stems, channels, chunk)`.
Network = Callable[[Samples], Samples]
Pieces = Iterator[tuple[Samples, bool]]  # `(channels, samples)`, each with whether it is the last

PIECE_SAMPLES = 2**17
SPOOL_BYTES = 2**24  # a longer song waits on disk for its statistics
MIN_DEVIATION = 1e-12  # MSST divides a silent song by zero


@dataclass(frozen=True)
class Grid:
    """Where a song's chunks lie, and how they are run. Sizes are in samples at the model's rate."""

    chunk: int
    chunking: Chunking
    batch_size: int
    delays: Sequence[int]  # one pass for each, and the passes are averaged

    @property
    def border(self) -> int:
        """How much is reflected at each end of the song."""
        return self.chunk - self.chunking.step

    def window(self, first: bool, last: bool) -> Samples:
        window = np.ones(self.chunk, np.float32)
        fade = self.chunking.fade
        if not first:
            window[:fade] = np.linspace(0, 1, fade)
        if first or not last:
            window[self.chunk - fade :] = np.linspace(1, 0, fade)
        return window


class Buffer:
    """A first-in, first-out queue of `(..., samples)`."""

    def __init__(self, *shape: int) -> None:
        self.samples: Samples = np.zeros((*shape, 0), np.float32)

    def __len__(self) -> int:
        return int(self.samples.shape[-1])

    def append(self, samples: Samples) -> None:
        self.samples = np.concatenate([self.samples, samples], axis=-1)

    def take(self, count: int) -> Samples:
        taken = self.samples[..., :count]
        self.samples = self.samples[..., count:]
        return taken


class Resampler:
    """`svs.audio.convert.resample` for a stream of `(*shape, samples)`."""

    def __init__(self, rate: int, new_rate: int, *shape: int) -> None:
        self.shape = shape
        self.rows = int(np.prod(shape))
        self.stream = None if rate == new_rate else soxr.ResampleStream(rate, new_rate, self.rows)

    def push(self, samples: Samples, last: bool) -> Samples:
        if self.stream is None:
            return samples
        rows = np.ascontiguousarray(samples.reshape(self.rows, samples.shape[-1]).T)
        resampled = self.stream.resample_chunk(rows, last).T
        return resampled.reshape(*self.shape, resampled.shape[-1])


class OverlapAdd:
    """One pass of MSST's algorithm, from `(channels, samples)` to `(stems, channels, samples)`."""

    def __init__(self, network: Network, grid: Grid, stems: int, channels: int, delay: int) -> None:
        self.network = network
        self.grid = grid
        self.audio = Buffer(channels)  # from the start of the next chunk
        self.audio.append(np.zeros((channels, delay), np.float32))
        self.tail = self.audio.samples  # the end of the song, to reflect
        self.total = np.zeros((stems, channels, grid.chunk), np.float32)  # these two also start at that chunk
        self.weight = np.zeros(grid.chunk, np.float32)
        self.reflected = False
        # Positions in the padded song: the next chunk's start, and the part that is returned.
        self.position = 0
        self.start = delay
        self.stop = delay

    def push(self, samples: Samples, last: bool) -> Samples:
        grid = self.grid
        step = self.grid.chunking.step
        self._append(samples, last)
        finished = [self.total[..., :0]]
        batch_length = (grid.batch_size - 1) * step + grid.chunk
        # Until the song ends, a batch waits for one sample more, which shows that none of it is the last.
        while self.position < self.stop and (last or (self.reflected and len(self.audio) > batch_length)):
            # A chunk that starts in the final border would be dropped whole, so it is not computed.
            offsets = range(0, self.stop - self.position, step)[: grid.batch_size]
            chunks = [self._filled(self.audio.samples[:, at : at + grid.chunk]) for at in offsets]
            finished += map(self._add, self.network(np.stack(chunks)))
        return np.concatenate(finished, axis=-1)

    def _append(self, samples: Samples, last: bool) -> None:
        """Add audio, and reflect both ends of a song that proves longer than two borders."""
        border = self.grid.border
        self.audio.append(samples)
        self.tail = np.concatenate([self.tail, samples], axis=-1)[:, -border - 1 :]
        self.stop += samples.shape[-1]
        if not self.reflected and self.stop > 2 * border:
            self.audio.samples = np.pad(self.audio.samples, [(0, 0), (border, 0)], mode="reflect")
            self.reflected, self.start, self.stop = True, self.start + border, self.stop + border
        if last and self.reflected:
            self.audio.append(self.tail[:, -2::-1])

    def _filled(self, chunk: Samples) -> Samples:
        padding = [(0, 0), (0, self.grid.chunk - chunk.shape[-1])]
        mostly_there = chunk.shape[-1] > self.grid.chunk // 2
        return np.pad(chunk, padding, mode="reflect") if mostly_there else np.pad(chunk, padding)

    def _add(self, estimate: Samples) -> Samples:
        """Add the next chunk's stems, and return the samples that no later chunk covers."""
        step = self.grid.chunking.step
        window = self.grid.window(first=self.position == 0, last=len(self.audio) <= step)
        self.total += estimate * window
        self.weight += window
        kept = slice(min(max(self.start - self.position, 0), step), min(self.stop - self.position, step))
        finished = self.total[..., kept] / np.where(self.weight[kept] > 0, self.weight[kept], 1)
        self.total, self.weight = (fit_length(s[..., step:], len(window)) for s in (self.total, self.weight))
        self.audio.take(step)
        self.position += step
        return finished.astype(np.float32, copy=False)


@dataclass(frozen=True)
class Level:
    """What is subtracted from a song and what it is divided by, before the network."""

    mean: float = 0.0
    deviation: float = 1.0

    @classmethod
    def of(cls, pieces: Iterable[Samples]) -> Self:
        """Of the channels' average, over all pieces of `(channels, samples)`."""
        count = 0
        total = 0.0
        squares = 0.0
        channel_squares = 0.0
        for piece in pieces:
            average = piece.mean(0, dtype=np.float64)
            count = count + len(average)
            total = total + average.sum()
            squares += np.square(average).sum()
            channel_squares += np.square(piece, dtype=np.float64).sum() / len(piece)
        mean = total / max(count, 1)
        variance, of_channels = (max(s / max(count, 1) - mean**2, 0) for s in (squares, channel_squares))
        # Channels that cancel exactly have an average with no level, though they are not silent.
        return cls(float(mean), max(float(variance or of_channels) ** 0.5, MIN_DEVIATION))


class GroupStream:
    """One group of a song's channels: `(channels, samples)` to `(stems, channels, samples)`, at its rate."""

    def __init__(self, network: Network, grid: Grid, signature: Signature, rate: int, level: Level) -> None:
        stems = len(signature.stems)
        self.channels = signature.channels
        self.level = level
        self.to_model = Resampler(rate, signature.sample_rate, self.channels)
        self.to_song = Resampler(signature.sample_rate, rate, stems, self.channels)
        self.passes = [OverlapAdd(network, grid, stems, self.channels, delay) for delay in grid.delays]
        self.results = [Buffer(stems, self.channels) for _ in grid.delays]

    def push(self, samples: Samples, last: bool) -> Samples:
        mean = self.level.mean
        deviation = self.level.deviation
        standardized = (self.to_model.push(fit_channels(samples, self.channels), last) - mean) / deviation
        for one_pass, result in zip(self.passes, self.results, strict=True):
            result.append(one_pass.push(standardized, last))
        ready = min(map(len, self.results))
        stems = np.mean([result.take(ready) for result in self.results], axis=0) * deviation + mean
        return fit_channels(self.to_song.push(stems, last), len(samples))


def in_msst_chunks(
    network: Network, blocks: Iterable[Samples], rate: int, grid: Grid, signature: Signature
) -> Iterator[tuple[Samples, Samples]]:
    """Consecutive `(channels, samples)` pieces of the mixture, each with its `(stems, channels, samples)`."""
    pieces = _pieces(blocks)
    first = next(pieces, None)
    if first is None:
        return
    channels = len(first[0])
    pieces = chain([first], pieces)
    groups = channel_groups(channels, signature.channels)
    with ExitStack() as stack:
        levels = [Level()] * len(groups)
        if grid.chunking.standardize:
            replay = _stored(pieces, stack.enter_context(SpooledTemporaryFile(SPOOL_BYTES)))
            levels = [Level.of(_as_heard(replay(), group, rate, signature)) for group in groups]
            pieces = replay()
        streams = [GroupStream(network, grid, signature, rate, level) for level in levels]
        mixture = Buffer(channels)
        estimates = Buffer(len(signature.stems), channels)
        for piece, last in pieces:
            mixture.append(piece)
            parts = [stream.push(piece[group], last) for stream, group in zip(streams, groups, strict=True)]
            estimates.append(np.concatenate(parts, axis=1))
            # Resampling there and back can end a sample short or long.
            ready = len(mixture) if last else min(len(mixture), len(estimates))
            if ready:
                yield mixture.take(ready), fit_length(estimates.take(ready), ready)


def _pieces(blocks: Iterable[Samples]) -> Pieces:
    """The blocks, cut so that none is long."""
    previous = None
    for block in blocks:
        for start in range(0, block.shape[-1], PIECE_SAMPLES):
            if previous is not None:
                yield previous, False
            previous = np.array(block[:, start : start + PIECE_SAMPLES], np.float32, order="C")
    if previous is not None:
        yield previous, True


def _stored(pieces: Pieces, file: IO[bytes]) -> Callable[[], Pieces]:
    """Write the pieces to `file`. Each call of the result reads them again."""
    layout = []
    for piece, last in pieces:
        file.write(piece.tobytes())
        layout.append((piece.nbytes, piece.shape, last))

    def replay() -> Pieces:
        file.seek(0)
        for size, shape, last in layout:
            yield np.frombuffer(file.read(size), np.float32).reshape(shape), last

    return replay


def _as_heard(pieces: Pieces, group: slice, rate: int, signature: Signature) -> Iterator[Samples]:
    """A group of channels, at the model's rate and with its number of channels."""
    resampler = Resampler(rate, signature.sample_rate, signature.channels)
    return (resampler.push(fit_channels(piece[group], signature.channels), last) for piece, last in pieces)
