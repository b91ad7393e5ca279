"""A CSV manifest: a row a song with a column a stem, or a row a file with a column that names its stem."""

import posixpath
import unicodedata
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import PurePosixPath

from svs.data.corpus import SPLITS
from svs.data.layouts import cells
from svs.data.layouts.names import StemNames, folded, words
from svs.data.layouts.track import Found, Part, Place, Track, place_of
from svs.data.layouts.vocabulary import AUDIO, SPLIT_WORDS
from svs.data.sources.tree import Tree
from svs.errors import UserError, suggest

MAX_BYTES = 64 * 2**20
TITLE_ROWS = 20  # that may stand above the header
EMPTY = {"", "-", "–", "—", "n/a", "na", "#n/a", "none", "null", "nan"}

# The headings of each role, the likeliest first.
ROLES = {
    "track": (
        "track",
        "song",
        "title",
        "track name",
        "song name",
        "song title",
        "name",
        "track id",
        "song id",
        "id",
    ),
    "split": ("split", "subset", "set", "partition"),
    "stem": ("stem", "stem name", "instrument", "source", "type"),
    "path": ("path", "file", "file path", "filepath", "file name", "filename", "audio"),
}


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
        # A code page is never guessed at: it is taken only if no other finds all the files too.
        readings = {}
        for page in cells.CODE_PAGES:
            with suppress(UnicodeDecodeError, UserError):
                found = _Sheet(tree, sheet, names).read(raw.decode(page))
                readings[repr(found.tracks)] = found
        if len(readings) == 1:
            return readings.popitem()[1]
        line = raw.count(b"\n", 0, error.start) + 1
        raise UserError(f"{sheet}, line {line}: this is not Unicode text. Save it as CSV UTF-8.") from None
    return _Sheet(tree, sheet, names).read(text)


@dataclass(frozen=True)
class _Header:
    cells: list[str]
    roles: dict[str, int]

    @property
    def is_long(self) -> bool:
        return {"track", "stem", "path"} <= self.roles.keys()

    def cell(self, row: list[str], role: str) -> str:
        return row[self.roles[role]] if role in self.roles else ""


class _Sheet:
    def __init__(self, tree: Tree, sheet: PurePosixPath, names: StemNames) -> None:
        self._tree, self._sheet, self._names = tree, sheet, names
        self._found = Found()
        self._tracks: dict[Place, Track] = {}

    def read(self, text: str) -> Found:
        header, rows = self._table(text)
        for line, row in rows:
            if row == header.cells or (row[0].startswith("#") and not any(row[1:])):
                continue
            try:
                self._add(header, line, row + [""] * (len(header.cells) - len(row)))
            except UserError as error:
                raise UserError(f"{self._sheet}, line {line}: {error}") from None
        self._found.tracks = list(self._tracks.values())
        return self._found

    def _table(self, text: str) -> tuple[_Header, list[cells.Row]]:
        for delimiter in cells.DELIMITERS:
            rows = cells.rows(text, delimiter, str(self._sheet))
            for _, row in islice(rows, TITLE_ROWS):
                plain = [" ".join(word for word, _, _ in words(cell)) for cell in row]
                columns = {
                    role: [plain.index(h) for h in headings if h in plain] for role, headings in ROLES.items()
                }
                header = _Header(row, {role: found[0] for role, found in columns.items() if found})
                stems = sum(bool(self._names.alone(cell)) for cell in row if not _is_audio(cell))
                if header.is_long or (
                    stems and stems + len(header.roles) > 1 and not any(map(_is_audio, row))
                ):
                    return header, list(rows)
        raise UserError(
            f"{self._sheet} has no header row that is understood. Expected the columns `track, split, vocals, "
            "accompaniment` (one for each stem) or `track, split, stem, path`. The split may be left out."
        )

    def _add(self, header: _Header, line: int, row: list[str]) -> None:
        if any(row[len(header.cells) :]):
            raise UserError("there are more cells than columns. Put quotes around a cell that holds a comma.")
        parts = [self._part(label, cell) for label, cell in self._listed(header, row)]
        if not parts:
            self._found.warnings.append(f"{self._sheet}, line {line} names no file, and is left out.")
            return
        place = self._place(header, row, parts[0].file)
        track = self._tracks.setdefault(place, Track(place, []))
        if all(part in track.parts for part in parts):
            self._found.warnings.append(
                f"{self._sheet}, line {line} repeats an earlier one, and is left out."
            )
        elif track.parts and not header.is_long:
            raise UserError(f"another song is already called {place.path[-1]!r}. Give each its own name.")
        else:
            track.parts += parts

    def _listed(self, header: _Header, row: list[str]) -> list[tuple[str, str]]:
        """The row's files, each after what the sheet calls its stem."""
        if header.is_long:
            listed = [(header.cell(row, "stem"), header.cell(row, "path"))]
        else:
            listed = [
                (heading, cell)
                for column, (heading, cell) in enumerate(zip(header.cells, row, strict=False))
                if column != header.roles.get("track") and (self._names.alone(heading) or _is_audio(cell))
            ]
        return [(label, cell) for label, cell in listed if folded(cell) not in EMPTY]

    def _part(self, label: str, cell: str) -> Part:
        if not label:
            raise UserError(f"{cell!r} has no stem. Name one, such as vocals.")
        for text in (cell, cell.replace("\\", "/")):
            for form in ("NFC", "NFD"):
                path = posixpath.normpath(self._sheet.parent / unicodedata.normalize(form, text))  # type: ignore[arg-type]
                if self._tree.has(file := PurePosixPath(path)):
                    reading = self._names.read(label)
                    if not reading.known:
                        self._found.guessed[file] = reading.stem
                    return Part(reading.stem, file)
        raise UserError(f"there is no file {cell!r}. Give its path from the folder of the manifest.")

    def _place(self, header: _Header, row: list[str], file: PurePosixPath) -> Place:
        title, split = header.cell(row, "track"), folded(header.cell(row, "split"))
        if not title and header.is_long:
            raise UserError("the track has no name. Repeat it on every row.")
        if split not in EMPTY and split not in SPLIT_WORDS:
            raise UserError(f"there is no split {split!r}. {suggest(split, SPLITS)}")
        if not title:
            reading = self._names.read(file.stem)
            title = reading.title if reading.known else file.stem
            path = place_of(file.parent).below(title).path or (file.stem,)
        else:
            path = (unicodedata.normalize("NFC", title),)
        by_folder = None if "split" in header.roles or file.is_absolute() else place_of(file.parent).split
        return Place(SPLIT_WORDS.get(split, by_folder), path)


def _is_audio(cell: str) -> bool:
    return cell.lower().endswith(AUDIO)
