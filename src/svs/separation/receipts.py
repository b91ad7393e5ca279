"""What a batch has done: a receipt for each song, kept with the stems, so that a rerun can skip it."""

import hashlib
import json
import os
from collections.abc import Iterable
from enum import StrEnum
from pathlib import Path
from typing import Any, Self

from pydantic import BaseModel

from svs.separation.drafts import publish
from svs.storage.files import check_format, write_document

FORMAT = 1
FOLDER = ".svs-receipts"


class Change(StrEnum):
    """Why a song that has a receipt is separated again."""

    MODEL = "the model changed"
    OPTIONS = "the options changed"
    SONG = "the song changed"
    STEMS = "a stem was missing or altered"


class Recipe(BaseModel):
    """All that decides the stems, apart from the song."""

    model: str  # its digest
    options: dict[str, Any]


class Fingerprint(BaseModel):
    """A file's content. The size and the times spare reading a file that nobody has touched."""

    sha256: str
    size: int
    modified_ns: int
    # Tag editors and `cp -p` keep the time of modification, but not this one. Nor does renaming a stem.
    changed_ns: int | None

    @classmethod
    def of_song(cls, path: Path) -> Self:
        with path.open("rb") as file:
            stat = os.fstat(file.fileno())
            digest = hashlib.file_digest(file, "sha256").hexdigest()
        return cls(
            sha256=digest, size=stat.st_size, modified_ns=stat.st_mtime_ns, changed_ns=stat.st_ctime_ns
        )

    @classmethod
    def of_stem(cls, path: Path) -> Self:
        return cls.of_song(path).model_copy(update={"changed_ns": None})

    def found_at(self, path: Path) -> Self | None:
        """The fingerprint with the file's present times, or None if the file does not have this content."""
        try:
            stat = path.stat()
            if stat.st_size != self.size:
                return None
            if stat.st_mtime_ns == self.modified_ns and self.changed_ns in (None, stat.st_ctime_ns):
                return self
            present = self.of_stem(path) if self.changed_ns is None else self.of_song(path)
        except OSError:
            return None
        return present if present.sha256 == self.sha256 else None


class Stem(BaseModel):
    path: str  # from the output folder, so that the folder can be moved
    content: Fingerprint


class Receipt(BaseModel):
    recipe: Recipe
    song: Fingerprint
    stems: dict[str, Stem]
    warnings: list[str]


class ReceiptFile:
    """The receipt for one set of output paths. Batches with other formats or names have their own."""

    def __init__(self, out: Path, drafts: Path, paths: Iterable[Path]) -> None:
        names = sorted(path.relative_to(out).as_posix() for path in paths)
        key = hashlib.sha256(json.dumps(names).encode()).hexdigest()[:32]
        self._out = out
        self._drafts = drafts
        self._path = out / FOLDER / f"{key}.json"
        self._names = names

    def read(self) -> Receipt | None:
        receipt = _read(self._path)
        # Its stems are deleted when they are outdated, so it may name no other files.
        if receipt and all(stem.path in self._names for stem in receipt.stems.values()):
            return receipt
        return None

    def change(self, receipt: Receipt, song: Path, recipe: Recipe) -> Change | None:
        """What is no longer as the receipt says. Files that were only touched or copied have not changed."""
        if receipt.recipe.model != recipe.model:
            return Change.MODEL
        if receipt.recipe.options != recipe.options:
            return Change.OPTIONS
        present_song = receipt.song.found_at(song)
        if present_song is None:
            return Change.SONG
        present_stems = {}
        for name, stem in receipt.stems.items():
            content = stem.content.found_at(self._out / stem.path)
            if content is None:
                return Change.STEMS
            present_stems[name] = Stem(path=stem.path, content=content)
        present = receipt.model_copy(update={"song": present_song, "stems": present_stems})
        if present != receipt:
            self.write(present)  # so that the next batch need not read them again
        return None

    def write(self, receipt: Receipt) -> None:
        draft = self._drafts / self._path.name
        write_document(draft, FORMAT, receipt.model_dump())
        publish(draft, self._path)

    def remove_outdated(self, earlier: Receipt, receipt: Receipt) -> None:
        """A stem that clips is a WAV, so a new stem may not take the place of the earlier one."""
        kept = {stem.path for stem in receipt.stems.values()}
        for stem in earlier.stems.values():
            path = self._out / stem.path
            if stem.path not in kept and stem.content.found_at(path):
                path.unlink()


def written_stems(out: Path) -> set[Path]:
    """The files that batches have written into `out`."""
    receipts = filter(None, map(_read, (out / FOLDER).glob("*.json")))
    return {out / stem.path for receipt in receipts for stem in receipt.stems.values()}


def _read(path: Path) -> Receipt | None:
    """A receipt that is missing or damaged only means that its song is separated again."""
    try:
        body = json.loads(path.read_bytes())
        check_format(body["format"], FORMAT, f"The receipt {path}")
        return Receipt.model_validate(body)
    except (OSError, ValueError, KeyError, TypeError):
        return None
