"""A CSV manifest: a row per song with a column per stem, or a row per file with a stem column."""

import posixpath
from contextlib import suppress
from pathlib import PurePosixPath
from unicodedata import normalize

from svs.data.corpus import SPLITS
from svs.data.ingest.layouts import cells
from svs.data.ingest.layouts.columns import EMPTY, is_audio, read_table
from svs.data.ingest.layouts.names import StemNames, folded
from svs.data.ingest.layouts.track import Found, Part, Place, Track, place_of
from svs.data.ingest.layouts.vocabulary import SPLIT_WORDS
from svs.data.ingest.sources.tree import Tree
from svs.errors import UserError, suggest

MAX_BYTES = 64 * 2**20


def find_in_sheet(tree: Tree, sheet: PurePosixPath, names: StemNames) -> Found:
    with tree.open(sheet) as stream:
        raw = stream.read(MAX_BYTES + 1)
    if len(raw) > MAX_BYTES:
        raise UserError(
            f"{sheet} is over the limit of {MAX_BYTES >> 20} MiB. Keep only the columns of the songs."
        )
    try:
        text = cells.decode(raw)
    except UnicodeDecodeError as error:
        # A code page is never guessed: it is used only if no other finds all the files too.
        readings = {}
        for page in cells.CODE_PAGES:
            with suppress(UnicodeDecodeError, UserError):
                found = _Sheet(tree, sheet, names, raw.decode(page)).read()
                readings[repr(found.tracks)] = found
        if len(readings) == 1:
            return readings.popitem()[1]
        line = raw.count(b"\n", 0, error.start) + 1
        raise UserError(f"{sheet}, line {line}: this is not Unicode text. Save it as CSV UTF-8.") from None
    return _Sheet(tree, sheet, names, text).read()


class _Sheet:
    def __init__(self, tree: Tree, sheet: PurePosixPath, names: StemNames, text: str) -> None:
        self._tree, self._sheet, self._names = tree, sheet, names
        self._table = read_table(text, str(sheet), names)
        self._found = Found()
        self._tracks: dict[tuple[str | None, ...], Track] = {}

    def read(self) -> Found:
        table = self._table
        columns = [] if table.is_long else [c for c in range(len(table.headings)) if self._holds_files(c)]
        for line, row in table.rows:
            listed = [(table.headings[column], row[column]) for column in columns]
            if table.is_long:
                listed = [(table.cell(row, "stem"), table.cell(row, "path"))]
            try:
                self._add(line, row, [(label, cell) for label, cell in listed if folded(cell) not in EMPTY])
            except UserError as error:
                raise UserError(f"{self._sheet}, line {line}: {error}") from None
        if not self._tracks:
            raise UserError(f"{self._sheet} lists no audio files. Add a row for each song below the header.")
        self._found.tracks = list(self._tracks.values())
        return self._found

    def _holds_files(self, column: int) -> bool:
        """A column headed "singer" may hold files or people."""
        heading, values = self._table.headings[column], self._table.values(column)
        if column == self._table.roles.get("track") or not values:
            return False
        if any(map(is_audio, values)):
            return True
        if not self._names.alone(heading):
            return False
        if not (holds := any(map(self._locate, values))):
            self._warn(f"the column {heading!r} names no file")
        return holds

    def _add(self, line: int, row: list[str], listed: list[tuple[str, str]]) -> None:
        """`listed` is the row's files as `(stem label, path)` pairs."""
        if any(row[len(self._table.headings) :]):
            raise UserError("there are more cells than columns. Quote a cell that holds a comma.")
        if not (parts := [self._part(label, cell) for label, cell in listed]):
            self._warn(f"line {line} names no file")
            return
        place = self._place(row, parts)
        track = self._tracks.setdefault((place.split, *map(folded, place.path)), Track(place, []))
        if all(part in track.parts for part in parts):
            self._warn(f"line {line} repeats an earlier one")
        elif track.parts and not self._table.is_long:
            raise UserError(f"another song is already called {place.path[-1]!r}. Give each its own name.")
        else:
            track.parts += parts

    def _warn(self, cause: str) -> None:
        self._found.warnings.append(f"{self._sheet}, {cause}, and is left out.")

    def _part(self, label: str, cell: str) -> Part:
        if not label:
            raise UserError(f"{cell!r} has no stem. Name one, such as vocals.")
        if not (file := self._locate(cell)):
            raise UserError(f"there is no file {cell!r}. Give its path from the manifest's folder.")
        reading = self._names.read(label)
        if not reading.known:
            self._found.guessed[file] = reading.stem
        return Part(reading.stem, file)

    def _locate(self, cell: str) -> PurePosixPath | None:
        """Windows writes backslashes, and macOS decomposes accents (NFD)."""
        slashed = cell.replace("\\", "/")
        spellings = (cell, slashed, normalize("NFC", slashed), normalize("NFD", slashed))
        files = (PurePosixPath(posixpath.normpath(self._sheet.parent / text)) for text in spellings)
        return next(filter(self._tree.has, files), None)

    def _place(self, row: list[str], parts: list[Part]) -> Place:
        title, split = self._table.cell(row, "track"), folded(self._table.cell(row, "split"))
        if not title and self._table.is_long:
            raise UserError("the track has no name. Repeat it on every row.")
        if split not in EMPTY and split not in SPLIT_WORDS:
            raise UserError(f"there is no split {split!r}. {suggest(split, SPLITS)}")
        file = parts[0].file
        by_folder = (
            None if "split" in self._table.roles or file.is_absolute() else place_of(file.parent).split
        )
        path = (normalize("NFC", title),) if title else (str(file), self._title_from(parts))
        return Place(SPLIT_WORDS.get(split, by_folder), path)

    def _title_from(self, parts: list[Part]) -> str:
        file = parts[0].file
        reading = self._names.read(file.stem)
        together = all(part.file.parent == file.parent for part in parts)
        return (reading.known and reading.title) or (together and file.parent.name) or file.stem
