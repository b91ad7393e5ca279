"""A stored song's file. It is named by a digest of its audio, so it shows by itself whether it is whole."""

import hashlib
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from tokenize import TokenError
from typing import Protocol

import numpy as np

from svs.settings.schema import fingerprint
from svs.storage.checked_files import CheckedFiles

DIGITS = 32


class StoredSong(Protocol):
    @property
    def digest(self) -> str: ...
    @property
    def sample_rate(self) -> int: ...
    @property
    def stems(self) -> list[str]: ...
    @property
    def file(self) -> str: ...


def pcm_digest(properties: Iterable[object], pcm: np.ndarray) -> str:
    """Of `(parts, channels, samples)`. A song's `properties` are its rate and its list of stems."""
    digest = _begin_digest(properties, pcm)
    digest.update(pcm.data)
    return digest.hexdigest()[:DIGITS]


def _begin_digest(properties: Iterable[object], pcm: np.ndarray) -> "hashlib._Hash":
    return hashlib.sha256(fingerprint(*properties, pcm.shape, pcm.dtype.str).encode())


def map_pcm(path: Path) -> np.memmap | None:
    """`(parts, channels, samples)`, or None if the file is cut short or its header is damaged."""
    try:
        return np.lib.format.open_memmap(path, mode="r")
    except (ValueError, TypeError, SyntaxError, TokenError):  # the header is a literal of Python's
        return None


def holds_song(checked: CheckedFiles, path: Path, song: StoredSong) -> bool:
    return checked.passes(path, song.digest, partial(_has_digest, song))


def _has_digest(song: StoredSong, path: Path) -> bool:
    pcm = map_pcm(path)
    if pcm is None:
        return False
    begun = _begin_digest([song.sample_rate, song.stems], pcm)
    with path.open("rb") as file:  # mapped pages would count as this process's memory
        file.seek(pcm.offset)
        return hashlib.file_digest(file, lambda: begun).hexdigest()[:DIGITS] == song.digest
