"""The files of a source, wherever they are. A new kind of storage is one more `Tree`."""

import os
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path, PurePosixPath
from typing import IO, Self

from svs.errors import UserError

MAX_FILES = 1_000_000


@dataclass(frozen=True)
class FileStamp:
    """What is known of a file without reading it."""

    address: str
    state: str  # differs after any write
    written: float

    @classmethod
    def of(cls, path: Path, member: str = "") -> Self:
        # The change time counts too: `cp -p` and `rsync -t` put the modification time back.
        found = path.stat()
        state = f"{found.st_ino} {found.st_size} {found.st_mtime_ns} {found.st_ctime_ns}"
        return cls(ascii((str(path), member)), state, found.st_ctime)


class Tree(ABC):
    name: str

    @property
    @abstractmethod
    def files(self) -> list[PurePosixPath]:
        """Every file, sorted. A hidden folder may be listed in place of the files in it."""

    @abstractmethod
    def has(self, file: PurePosixPath) -> bool: ...

    @abstractmethod
    def stamp(self, file: PurePosixPath) -> FileStamp: ...

    @abstractmethod
    def open(self, file: PurePosixPath) -> AbstractContextManager[IO[bytes]]: ...

    def peek(self, file: PurePosixPath) -> AbstractContextManager[IO[bytes]]:
        """`open` for reading a few headers, which need not fetch the whole file."""
        return self.open(file)

    @abstractmethod
    def local(self, file: PurePosixPath) -> AbstractContextManager[Path]:
        """The file on this machine's disk, for as long as the block lasts."""


def is_hidden(name: str) -> bool:
    """Whether it names a hidden or system file. A song may be called "...And Justice"."""
    return (name.startswith(".") and not name.startswith("..")) or name in ("__MACOSX", "@eaDir")


class Folder(Tree):
    def __init__(self, root: Path, without: Path | None = None) -> None:
        self.root = root
        self.name = root.name
        self._without = without

    @cached_property
    def files(self) -> list[PurePosixPath]:
        files = []
        for path in self._walk(self.root, frozenset([self.root.resolve(), self._without])):
            files.append(PurePosixPath(path.relative_to(self.root).as_posix()))
            if len(files) > MAX_FILES:
                raise UserError(f"{self.root} holds over {MAX_FILES:,} files. Name the folder of the songs.")
        return sorted(files)

    def _walk(self, folder: Path, excluded: frozenset[Path | None]) -> Iterator[Path]:
        """Links are followed, unless they lead back to a folder above."""
        with os.scandir(folder) as listing:
            entries = [(Path(entry.path), entry.is_dir()) for entry in listing]
        for path, is_folder in entries:
            if not is_folder or is_hidden(path.name):
                yield path
            elif (real := path.resolve()) not in excluded:
                yield from self._walk(path, excluded | {real})

    def has(self, file: PurePosixPath) -> bool:
        return os.path.isfile(self.root / file)  # noqa: PTH113 - Path.is_file raises on a name too long

    def stamp(self, file: PurePosixPath) -> FileStamp:
        if not self.has(file):
            raise UserError(
                f"{self.root / file} is a broken link, or no ordinary file. Restore or remove it."
            )
        return FileStamp.of(self.root / file)

    def open(self, file: PurePosixPath) -> AbstractContextManager[IO[bytes]]:
        return (self.root / file).open("rb")

    def local(self, file: PurePosixPath) -> AbstractContextManager[Path]:
        return nullcontext(self.root / file)
