"""Audio of any length through a network that takes one chunk at a time, cross-faded and in bounded memory.

The audio is given a piece at a time, with `last` set on the final one. Each piece returns whatever later
audio can no longer change, so the result does not depend on how the pieces are cut.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from svs.audio import Samples
from svs.audio.convert import fit_length

# `(batch, channels, chunk)` to `(batch, stems, channels, chunk)`.
Network = Callable[[Samples], Samples]


def hop_of(chunk: int, overlap: float) -> int:
    return max(1, round(chunk * (1 - overlap)))


@dataclass(frozen=True)
class Grid:
    """Where chunks lie, in samples, and how they are padded and weighted.

    The windows are triangles. The last chunk ends with the audio, so the network sees padding only when the
    audio is shorter than a chunk.
    """

    chunk: int
    step: int

    @property
    def border(self) -> int:
        """How much is reflected at each end of the audio."""
        return 0

    def final_starts(self, first: int, length: int) -> Sequence[int]:
        """The starts of the chunks from `first` on, in audio of `length` samples with its borders."""
        last = max(length - self.chunk, 0)
        return [*range(first, last, self.step), last]

    def lead(self, remaining: int) -> int:
        """How far before a chunk the network's input begins, with `remaining` samples of audio to come."""
        return 0

    def padded(self, audio: Samples) -> Samples:
        """`(channels, samples)` of a chunk that the audio ends in, filled up."""
        return fit_length(audio, self.chunk)

    def window(self, is_first: bool, remaining: int) -> Samples:
        """That of a chunk with `remaining` samples of audio from its start on."""
        if is_first and remaining <= self.chunk:  # the only one, which then keeps every bit
            return np.ones(remaining, np.float32)
        return self.triangle()

    def triangle(self) -> Samples:
        ramp = np.arange(1, self.chunk + 1, dtype=np.float32)
        return np.minimum(ramp, ramp[::-1])


@dataclass(frozen=True)
class MSSTGrid(Grid):
    """That of MSST (Music-Source-Separation-Training): reflected ends, and flat windows with short fades."""

    fade: int

    @property
    def border(self) -> int:
        return self.chunk - self.step

    def final_starts(self, first: int, length: int) -> Sequence[int]:
        return range(first, length, self.step)

    def padded(self, audio: Samples) -> Samples:
        if audio.shape[-1] <= self.chunk // 2:
            return fit_length(audio, self.chunk)
        return np.pad(audio, [(0, 0), (0, self.chunk - audio.shape[-1])], mode="reflect")

    def window(self, is_first: bool, remaining: int) -> Samples:
        is_last = remaining <= self.step
        window = np.ones(self.chunk, np.float32)
        if not is_first:
            window[: self.fade] = np.linspace(0, 1, self.fade)
        if is_first or not is_last:
            window[self.chunk - self.fade :] = np.linspace(1, 0, self.fade)
        return window


@dataclass(frozen=True)
class DemucsGrid(Grid):
    """That of Demucs: triangles at even steps, and a chunk that the audio ends in is centred in its input."""

    def final_starts(self, first: int, length: int) -> Sequence[int]:
        return range(first, length, self.step)

    def lead(self, remaining: int) -> int:
        return max(self.chunk - remaining, 0) // 2

    def window(self, is_first: bool, remaining: int) -> Samples:
        return self.triangle()


@dataclass(frozen=True)
class WholeSongGrid(Grid):
    """Audio that is shorter than a chunk goes through the network as it is."""

    def padded(self, audio: Samples) -> Samples:
        return audio


class Buffer:
    """A first-in, first-out queue of `(*shape, samples)`."""

    def __init__(self, *shape: int) -> None:
        self.samples: Samples = np.zeros((*shape, 0), np.float32)

    def __len__(self) -> int:
        return int(self.samples.shape[-1])

    def append(self, samples: Samples) -> None:
        self.samples = np.concatenate([self.samples, samples], axis=-1) if len(self) else samples

    def extend_to(self, length: int) -> None:
        """Append silence."""
        self.samples = fit_length(self.samples, max(length, len(self)))

    def take(self, count: int) -> Samples:
        taken = self.samples[..., :count]
        self.samples = self.samples[..., count:]
        return taken


class OverlapAdd:
    """One pass over audio, from `(channels, samples)` to `shape`, which is `(stems, channels)`, by samples.

    `silence` is how many zeros go before and after the audio, which shifts it against the grid.
    """

    def __init__(
        self,
        network: Network,
        grid: Grid,
        shape: tuple[int, int],
        batch_size: int = 1,
        silence: tuple[int, int] = (0, 0),
    ) -> None:
        self.network = network
        self.grid = grid
        self.batch_size = batch_size
        self.silence = silence
        self.has_borders = grid.border == 0
        # Positions count from the start of the padded audio. The three buffers all begin at `origin`.
        self.origin = 0
        self.audio: Buffer | None = None
        self.total = Buffer(*shape)
        self.weight = Buffer()
        self.next_start = 0
        self.start = silence[0]  # of the audio itself, without its padding
        self.stop = silence[0]

    def push(self, samples: Samples, last: bool) -> Samples:
        audio = self._append(samples, last)
        starts = self._starts(self.origin + len(audio), last)
        if starts:
            self.total.extend_to(min(starts[-1] + self.grid.chunk - self.origin, len(audio)))
            self.weight.extend_to(len(self.total))
            self.next_start = starts[-1] + self.grid.step
        for first in range(0, len(starts), self.batch_size):
            self._add_chunks(audio, starts[first : first + self.batch_size])
        # The final chunk may start just after the latest one, so all from that one's start on can change.
        return self._take(audio, self.stop if last else max(starts, default=self.origin))

    def _append(self, samples: Samples, last: bool) -> Buffer:
        """Add audio, and reflect both ends of it once it proves longer than two borders."""
        if self.audio is None:
            self.audio = Buffer(len(samples))
            self.audio.extend_to(self.silence[0])
        audio = self.audio
        border = self.grid.border
        audio.append(samples)
        self.stop += samples.shape[-1]
        if last:
            audio.extend_to(len(audio) + self.silence[1])
        if not self.has_borders and len(audio) > 2 * border:
            audio.samples = np.pad(audio.samples, [(0, 0), (border, 0)], mode="reflect")
            self.has_borders = True
            self.start += border
            self.stop += border
        if last and border and self.has_borders:
            audio.samples = np.pad(audio.samples, [(0, 0), (0, border)], mode="reflect")
        return audio

    def _starts(self, length: int, last: bool) -> Sequence[int]:
        """The chunks to run now. Until the audio ends, those are whole batches, with audio after them."""
        grid = self.grid
        if last:
            starts = grid.final_starts(self.next_start, length)
            return [start for start in starts if start < self.stop]  # the others hold only padding
        starts = range(self.next_start, length - grid.chunk if self.has_borders else 0, grid.step)
        return starts[: len(starts) - len(starts) % self.batch_size]

    def _add_chunks(self, audio: Buffer, starts: Sequence[int]) -> None:
        grid = self.grid
        offsets = [start - self.origin for start in starts]
        chunks = [self._input(audio, offset) for offset in offsets]
        for offset, output in zip(offsets, self.network(np.stack(chunks)), strict=True):
            remaining = len(audio) - offset
            lead = grid.lead(remaining)
            estimate = output[..., lead : lead + remaining]
            length = estimate.shape[-1]
            window = grid.window(self.origin + offset == 0, remaining)[:length]
            self.total.samples[..., offset : offset + length] += estimate * window
            self.weight.samples[offset : offset + length] += window

    def _input(self, audio: Buffer, offset: int) -> Samples:
        """What the network is given for the chunk at `offset`. There is silence before the audio's start."""
        first = offset - self.grid.lead(len(audio) - offset)
        samples = audio.samples[:, max(first, 0) : first + self.grid.chunk]
        if first < 0:
            samples = np.pad(samples, [(0, 0), (-first, 0)])
        return self.grid.padded(samples)

    def _take(self, audio: Buffer, until: int) -> Samples:
        """The finished stems before the position `until`, without the padding."""
        count = until - self.origin
        padding = max(self.start - self.origin, 0)
        self.origin = until
        audio.take(count)
        weight = self.weight.take(count)[padding:]
        weight[weight == 0] = 1  # where a fade begins, and no other chunk lies
        return np.divide(self.total.take(count)[..., padding:], weight, dtype=np.float32)
