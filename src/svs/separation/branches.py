"""One stream of audio for several readers, and several streams side by side, in bounded memory."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from tempfile import SpooledTemporaryFile
from typing import IO

import numpy as np

from svs.audio import Samples
from svs.separation.chunking import Buffer
from svs.separation.streaming import SPOOL_BYTES

Waiting = Callable[[], Samples]  # gives a piece that a reader has not come to yet


@contextmanager
def branches(pieces: Iterable[Samples], count: int, on_disk: bool) -> Iterator[list[Iterator[Samples]]]:
    """`count` readers that each get all of `pieces`, and must not change them.

    A piece waits until every reader has had it. Where one reads the whole song first, pieces wait `on_disk`.
    """
    source = iter(pieces)
    queues: list[deque[Waiting]] = [deque() for _ in range(count)]

    def read(own: deque[Waiting]) -> Iterator[Samples]:
        while True:
            if not own:
                piece = next(source, None)
                if piece is None:
                    return
                waiting = _written(piece, file) if on_disk else piece.view
                for queue in queues:
                    queue.append(waiting)
            yield own.popleft()()

    with SpooledTemporaryFile(SPOOL_BYTES) as file:
        yield [read(queue) for queue in queues]


def _written(piece: Samples, file: IO[bytes]) -> Waiting:
    start = file.seek(0, os.SEEK_END)
    size = file.write(piece.tobytes())
    shape = piece.shape

    def read() -> Samples:
        file.seek(start)
        return np.frombuffer(file.read(size), np.float32).reshape(shape)

    return read


def aligned(streams: Sequence[Iterator[Samples]]) -> Iterator[list[Samples]]:
    """The same stretch of each stream of `(..., samples)` in turn. The streams are equally long."""
    buffers = [Buffer() for _ in streams]
    while True:
        for stream, buffer in zip(streams, buffers, strict=True):
            if not len(buffer):
                piece = next(stream, None)
                if piece is None:
                    return
                buffer.append(piece)
        ready = min(map(len, buffers))
        yield [buffer.take(ready) for buffer in buffers]
