"""A song through a model, a piece at a time: to the model's format, through its chunks, and back."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import chain, pairwise
from tempfile import SpooledTemporaryFile
from typing import IO, Self

import numpy as np
import soxr

from svs.audio import Samples
from svs.audio.convert import fit_channels, fit_length
from svs.models.base import Signature
from svs.separation.chunking import Buffer, Grid, Network, OverlapAdd
from svs.separation.wiener import WienerFilter

Pieces = Iterator[tuple[Samples, bool]]  # `(channels, samples)`, each with whether it is the last

PIECE_SAMPLES = 2**17
SPOOL_BYTES = 2**24  # a longer song waits on disk for its statistics
MIN_DEVIATION = 1e-12  # MSST divides a silent song by zero


@dataclass(frozen=True)
class Passes:
    """How a network is run over a song."""

    network: Network
    signature: Signature
    grid: Grid
    batch_size: int
    silences: list[tuple[int, int]]  # before and after the song, for each pass; the passes are averaged
    standardize: bool = False  # the song is brought to zero mean and unit variance, and its stems back
    wiener_iterations: int = 0  # on the averaged passes


def channel_groups(channels: int, size: int) -> list[slice]:
    """A song's channels go through a model in groups of its own `size`, so a mono one keeps a stereo image.

    In 5.1 and 7.1, the centre, where the voice is, and the subwoofer are no stereo pair.
    """
    starts = set(range(0, channels, size))
    if size == 2 and channels in (6, 8):
        starts.add(3)
    return [slice(start, stop) for start, stop in pairwise([*sorted(starts), channels])]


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
            count += len(average)
            total += average.sum()
            squares += np.square(average).sum()
            channel_squares += np.square(piece, dtype=np.float64).sum() / len(piece)
        mean = total / max(count, 1)
        variance, of_channels = (max(s / max(count, 1) - mean**2, 0) for s in (squares, channel_squares))
        # Channels that cancel exactly have an average with no level, though they are not silent.
        return cls(float(mean), max(float(variance or of_channels) ** 0.5, MIN_DEVIATION))


class GroupStream:
    """One group of a song's channels: `(channels, samples)` to `(stems, channels, samples)`, at its rate."""

    def __init__(self, passes: Passes, rate: int, level: Level) -> None:
        signature = passes.signature
        shape = (len(signature.stems), signature.channels)
        self.channels = signature.channels
        self.level = level
        self.to_model = Resampler(rate, signature.sample_rate, self.channels)
        self.to_song = Resampler(signature.sample_rate, rate, *shape)
        self.passes = [
            OverlapAdd(passes.network, passes.grid, shape, passes.batch_size, silence)
            for silence in passes.silences
        ]
        self.results = [Buffer(*shape) for _ in self.passes]
        self.wiener = WienerFilter(signature, passes.wiener_iterations) if passes.wiener_iterations else None

    def push(self, samples: Samples, last: bool) -> Samples:
        level = self.level
        mixture = self.to_model.push(fit_channels(samples, self.channels), last)
        if level == Level():
            stems = self._averaged(mixture, last)
        else:
            stems = self._averaged((mixture - level.mean) / level.deviation, last)
            stems = stems * level.deviation + level.mean
        if self.wiener:
            stems = self.wiener.push(mixture, stems, last)
        return fit_channels(self.to_song.push(stems, last), len(samples))

    def _averaged(self, mixture: Samples, last: bool) -> Samples:
        for one_pass, result in zip(self.passes, self.results, strict=True):
            result.append(one_pass.push(mixture, last))
        ready = min(map(len, self.results))
        stems = [result.take(ready) for result in self.results]
        return np.mean(stems, axis=0) if len(stems) > 1 else stems[0]


def stream_song(passes: Passes, blocks: Iterable[Samples], rate: int) -> Iterator[tuple[Samples, Samples]]:
    """Consecutive `(channels, samples)` pieces of the mixture, each with its `(stems, channels, samples)`."""
    signature = passes.signature
    pieces = short_pieces(blocks)
    first = next(pieces, None)
    if first is None:
        return
    channels = len(first[0])
    pieces = chain([first], pieces)
    groups = channel_groups(channels, signature.channels)
    with ExitStack() as stack:
        levels = [Level()] * len(groups)
        if passes.standardize:
            replay = _stored(pieces, stack.enter_context(SpooledTemporaryFile(SPOOL_BYTES)))
            levels = [Level.of(_as_heard(replay(), group, rate, signature)) for group in groups]
            pieces = replay()
        streams = [GroupStream(passes, rate, level) for level in levels]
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


def short_pieces(blocks: Iterable[Samples]) -> Pieces:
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
