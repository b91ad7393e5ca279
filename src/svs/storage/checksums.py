"""Checksums that travel with what they cover: at the end of a cache's file, or in a list in a folder.

They are there to notice a bad disk or a broken copy, so they are CRC-32, which is about as fast as reading.
"""

import json
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from svs.storage.checked_files import CheckedFiles
from svs.storage.files import atomic_file, atomic_folder

FOLDER_CHECKSUMS = ".checksums.json"
DIGITS = 8
BLOCK_BYTES = 2**20


def crc32_of(buffers: Iterable[Any]) -> str:
    """Of bytes or contiguous arrays, one after the other."""
    value = 0
    for buffer in buffers:
        value = zlib.crc32(buffer, value)
    return f"{value:0{DIGITS}x}"


def _file_crc32(path: Path, without_last: int = 0) -> str:
    length = path.stat().st_size - without_last
    with path.open("rb") as file:
        return crc32_of(file.read(min(BLOCK_BYTES, length - at)) for at in range(0, length, BLOCK_BYTES))


@contextmanager
def new_entry(path: Path) -> Iterator[Path]:
    """As `atomic_file`, and the checksum is appended. NumPy reads an array's file as before."""
    with atomic_file(path) as draft:
        yield draft
        checksum = _file_crc32(draft)
        with draft.open("ab") as file:
            file.write(checksum.encode())


def is_whole_entry(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            file.seek(-DIGITS, 2)
            return file.read() == _file_crc32(path, without_last=DIGITS).encode()
    except OSError:
        return False


def write_entry(path: Path, content: bytes) -> None:
    with new_entry(path) as draft:
        draft.write_bytes(content)


def read_entry(path: Path) -> bytes | None:
    """What `write_entry` wrote. None if it is missing or damaged, and so has to be made again."""
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    content = stored[:-DIGITS]
    return content if stored[-DIGITS:] == crc32_of([content]).encode() else None


def write_checksums(folder: Path) -> None:
    """List the checksum of each file that the folder has now."""
    # Python rewrites its bytecode when it imports a registered version's code.
    files = sorted(path for path in folder.rglob("[!.]*") if path.is_file() and path.suffix != ".pyc")
    checksums = {path.relative_to(folder).as_posix(): _file_crc32(path) for path in files}
    (folder / FOLDER_CHECKSUMS).write_text(json.dumps(checksums), encoding="utf-8")


@contextmanager
def new_folder(path: Path) -> Iterator[Path]:
    """As `atomic_folder`, and the folder gets its list of checksums."""
    with atomic_folder(path) as draft:
        yield draft
        write_checksums(draft)


def damaged_files(folder: Path, checked: CheckedFiles | None = None) -> list[str]:
    """The listed files that are missing or have changed. Without a readable list, none is known to be."""
    damaged = []
    for name, checksum in _listed(folder).items():
        matches = partial(_matches, checksum=checksum)
        if not (checked.passes(folder / name, checksum, matches) if checked else matches(folder / name)):
            damaged.append(name)
    return damaged


def is_whole_folder(folder: Path) -> bool:
    return bool(_listed(folder)) and not damaged_files(folder)


def _listed(folder: Path) -> dict[str, str]:
    try:
        return dict(json.loads((folder / FOLDER_CHECKSUMS).read_bytes()))
    except (OSError, ValueError):
        return {}


def _matches(path: Path, checksum: str) -> bool:
    try:
        return _file_crc32(path) == checksum
    except OSError:
        return False
