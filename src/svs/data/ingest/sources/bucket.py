"""A bucket's files as a source. A file is downloaded when it is read, and only the last few are kept."""

import tempfile
import threading
import uuid
from collections import defaultdict
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path, PurePosixPath
from typing import IO

from svs.data.ingest.sources.archive import open_archive
from svs.data.ingest.sources.tree import FileStamp, Tree
from svs.errors import UserError
from svs.storage import bucket
from svs.storage.objects import ObjectInfo
from svs.workspace import Workspace

MAX_LOCAL_COPIES = 32  # per thread: a song's files are hashed first, and then decoded


class Prefix(Tree):
    """The files as they were listed. One that is replaced meanwhile is refused, never mixed in."""

    def __init__(self, uri: str, listed: list[ObjectInfo], scratch: Path) -> None:
        self.uri = uri
        self.name = uri.rpartition("/")[2]
        self._scratch = scratch
        self._copies: dict[int, dict[PurePosixPath, Path]] = defaultdict(dict)
        self._listed = {PurePosixPath(file.name): file for file in listed}
        for file in listed:
            if {"", ".", ".."} & {*file.name.split("/")}:
                raise UserError(f"{uri}/{file.name} cannot be a file's name inside a folder. Rename it.")

    @property
    def files(self) -> list[PurePosixPath]:
        return sorted(self._listed)

    def has(self, file: PurePosixPath) -> bool:
        return file in self._listed

    def stamp(self, file: PurePosixPath) -> FileStamp:
        # Every write makes a new generation, so no time need pass before a stamp can be trusted.
        found = self._listed[file]
        return FileStamp(ascii((self.uri, found.name)), f"{found.generation} {found.checksum}", written=0.0)

    def open(self, file: PurePosixPath) -> AbstractContextManager[IO[bytes]]:
        return self._copy(file).open("rb")

    def peek(self, file: PurePosixPath) -> AbstractContextManager[IO[bytes]]:
        return bucket.open_ranges(f"{self.uri}/{file}")

    def local(self, file: PurePosixPath) -> AbstractContextManager[Path]:
        return nullcontext(self._copy(file))

    def _copy(self, file: PurePosixPath) -> Path:
        copies = self._copies[threading.get_ident()]
        if file not in copies:
            if len(copies) >= MAX_LOCAL_COPIES:
                copies.pop(next(iter(copies))).unlink()
            copy = self._scratch / f"{uuid.uuid4().hex}{file.suffix}"
            bucket.download(f"{self.uri}/{file}", copy, self._listed[file].generation)
            copies[file] = copy
        return copies[file]


def list_source(workspace: Workspace, uri: str) -> tuple[str, str | None, list[ObjectInfo]]:
    """The prefix of a source, the one file in it that `uri` names if any, and the files below the prefix."""
    is_file = bucket.exists(uri) and not uri.endswith("/")
    prefix, _, name = uri.rpartition("/") if is_file else (uri.rstrip("/"), "", "")
    files = bucket.list_files(prefix)
    own = workspace.bucket
    if own and own.startswith(f"{prefix}/"):  # svs's own files are no stems
        files = [file for file in files if not f"{prefix}/{file.name}".startswith(f"{own}/")]
    if not files:
        raise UserError(f"{uri} holds no files. Check the address, or upload the stems.")
    return prefix, name or None, files


@contextmanager
def open_bucket(
    workspace: Workspace, uri: str, sheet_suffixes: tuple[str, ...]
) -> Iterator[tuple[Tree, PurePosixPath | None]]:
    """The files of a prefix or of a zip; or those beside a manifest, with the manifest."""
    prefix, name, files = list_source(workspace, uri)
    with tempfile.TemporaryDirectory(prefix=".draft-", dir=workspace.folder("sources")) as folder:
        if name and not name.lower().endswith(sheet_suffixes):
            bucket.download(uri, copy := Path(folder, name))
            with open_archive(copy, Path(folder)) as archive:
                yield archive, None
        else:
            yield Prefix(prefix, files, Path(folder)), PurePosixPath(name) if name else None
