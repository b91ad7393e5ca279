"""A zip as a source. Files are extracted one at a time for decoding, under a name that svs chooses."""

import re
import shutil
import stat
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path, PurePosixPath
from typing import IO

from svs.data.ingest.sources.tree import MAX_FILES, FileStamp, Tree
from svs.errors import UserError

GIB = 2**30
MAX_UNPACKED = 1024 * GIB
MAX_MEMBER = 8 * GIB
MAX_RATIO = 100  # of a whole zip over 1 GiB; one silent stem alone compresses 1000:1

_ENCRYPTED = 0x1
_UTF8 = 0x800


class Archive(Tree):
    def __init__(self, path: Path, archive: zipfile.ZipFile, scratch: Path) -> None:
        self.path = path
        self.name = path.stem
        self._archive = archive
        self._scratch = scratch
        self._members: dict[PurePosixPath, zipfile.ZipInfo] = {}
        self._check_size(archive.infolist())
        for member in archive.infolist():
            name = _name(member)
            if not name.endswith("/"):
                self._members[self._check_member(member, name)] = member

    def _check_size(self, members: list[zipfile.ZipInfo]) -> None:
        size = sum(member.file_size for member in members)
        if len(members) > MAX_FILES:
            raise self._error(f"holds over {MAX_FILES:,} files")
        if size > MAX_UNPACKED:
            raise self._error(
                f"unpacks to {size / GIB:,.0f} GiB, over the limit of {MAX_UNPACKED // GIB} GiB"
            )
        if size > max(GIB, MAX_RATIO * self.path.stat().st_size):
            raise self._error(f"unpacks to {size / GIB:,.1f} GiB, over {MAX_RATIO} times its own size")

    def _check_member(self, member: zipfile.ZipInfo, name: str) -> PurePosixPath:
        file = PurePosixPath(name)
        if file.is_absolute() or ".." in file.parts or not file.parts or re.match(r"[A-Za-z]:/", name):
            raise UserError(f"{self.path} holds {name!r}, a path outside its folder. Make the zip again.")
        problems = {
            "is a link": stat.S_ISLNK(member.external_attr >> 16),
            "is there twice": file in self._members,
            "needs a password": member.flag_bits & _ENCRYPTED,
            f"is over the limit of {MAX_MEMBER // GIB} GiB": member.file_size > MAX_MEMBER,
            # Only with these two does zipfile stop at the size that the zip declares.
            "is not packed with Deflate": member.compress_type
            not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED),
        }
        for problem, found in problems.items():
            if found:
                raise self._error(f"holds {name!r}, which {problem}")
        return file

    def _error(self, cause: str) -> UserError:
        return UserError(f"{self.path} {cause}. If you trust it, unpack it yourself and name the folder.")

    @property
    def files(self) -> list[PurePosixPath]:
        return sorted(self._members)

    def has(self, file: PurePosixPath) -> bool:
        return file in self._members

    def stamp(self, file: PurePosixPath) -> FileStamp:
        return FileStamp.of(self.path, str(file))

    @contextmanager
    def open(self, file: PurePosixPath) -> Iterator[IO[bytes]]:
        try:
            with self._archive.open(self._members[file]) as stream:
                yield stream
        except (zipfile.BadZipFile, zlib.error, EOFError) as error:
            raise UserError(f"{file} is damaged in {self.path} ({error}). Copy the zip again.") from error

    @contextmanager
    def local(self, file: PurePosixPath) -> Iterator[Path]:
        with tempfile.TemporaryDirectory(prefix=".draft-", dir=self._scratch) as folder:
            copy = Path(folder) / f"member{file.suffix}"
            with self.open(file) as stream, copy.open("wb") as written:
                shutil.copyfileobj(stream, written)
            yield copy


def _name(member: zipfile.ZipInfo) -> str:
    name = member.filename
    if not member.flag_bits & _UTF8:  # macOS writes UTF-8 without setting the flag
        with suppress(UnicodeError):
            name = name.encode("cp437").decode()
    return name.replace("\\", "/")


@contextmanager
def open_archive(path: Path, scratch: Path) -> Iterator[Archive]:
    try:
        archive = zipfile.ZipFile(path)
    except (zipfile.BadZipFile, UnicodeError, NotImplementedError) as error:
        raise UserError(
            f"{path} is not a whole zip ({error}). Name a folder of stems, a zip of one, or a CSV manifest."
        ) from error
    with archive:
        yield Archive(path, archive, scratch)
