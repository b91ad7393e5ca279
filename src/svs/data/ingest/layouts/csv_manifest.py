"""A CSV manifest: a row per song with a column per stem, or a row per file with a stem column.

Without a column for the song, each file stands alone, as in the `instrum,path` lists of MSST
(Music-Source-Separation-Training), which mixes them at random.
"""

import csv
import io
import posixpath
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import PurePosixPath
from unicodedata import normalize

from svs.data.corpus import SPLITS
from svs.data.ingest.layouts.track import FoundTracks, StemSource, Track
from svs.data.ingest.names.location import SongLocation, location_of
from svs.data.ingest.names.parse import OWN_NAME, StemNames, normalize_text, words
from svs.data.ingest.names.vocabulary import AUDIO, SPLIT_WORDS
from svs.data.ingest.sources.tree import Tree
from svs.errors import UserError, suggest
from svs.text import decode_text

Row = tuple[int, list[str]]  # its line, and its cells

DELIMITERS = ",;\t|"
CODE_PAGES = ("cp1252", "mac_roman", "cp850", "cp1250", "cp1251", "cp932", "gbk", "cp950", "cp949")

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\x00\x1a"))

TITLE_ROWS = 20  # rows allowed above the header
EMPTY = {"", "-", "–", "—", "n/a", "na", "#n/a", "none", "null", "nan"}

# The headings of each role, the likeliest first.
ROLES = {
    "track": "track, song, title, track name, song name, song title, name, track id, song id, id",
    "split": "split, subset, set, partition",
    "group": "group, group id, group name",
    "stem": "stem, stem name, instrument, instrum, source, type",
    "path": "path, file, file path, filepath, file name, filename, audio",
}

MAX_BYTES = 64 * 2**20


def read_rows(text: str, delimiter: str, name: str) -> Iterator[Row]:
    """The rows that are not empty, with their cells trimmed."""
    lines = io.StringIO(text.translate(_INVISIBLE), newline="")
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            cells = [_strip_cell(cell) for cell in row]
            if any(cells):
                yield reader.line_num, cells
    except csv.Error as error:
        raise UserError(f"{name}, line {reader.line_num}: {error}. Save it again as CSV UTF-8.") from error


def _strip_cell(cell: str) -> str:
    """Without space around it, or the quotes that Windows adds to a copied path."""
    cell = cell.strip()
    return cell[1:-1] if len(cell) > 1 and cell[0] == cell[-1] == '"' else cell


# Finding a manifest's header, and what each of its columns holds.


@dataclass(frozen=True)
class Table:
    headings: list[str]
    roles: dict[str, int]
    rows: list[Row]  # each at least as long as `headings`

    @property
    def is_long(self) -> bool:
        """Whether a row is one file, rather than one song."""
        return {"stem", "path"} <= self.roles.keys()

    @property
    def is_unpaired(self) -> bool:
        """Whether nothing says which files belong together."""
        return self.is_long and "track" not in self.roles

    def cell(self, row: list[str], role: str) -> str:
        return row[self.roles[role]] if role in self.roles else ""

    def values(self, column: int) -> list[str]:
        return [row[column] for _, row in self.rows if normalize_text(row[column]) not in EMPTY]


def is_audio(cell: str) -> bool:
    return cell.lower().endswith(AUDIO)


def read_table(text: str, name: str, names: StemNames) -> Table:
    for delimiter in DELIMITERS:
        rows = read_rows(text, delimiter, name)
        for _, row in islice(rows, TITLE_ROWS):
            table = Table(row, _roles(row, names), [])
            if not any(map(is_audio, row)) and (table.is_long or _is_wide(table, names)):
                return _with_rows(table, list(rows))
    raise UserError(
        f"{name} has no header row that is understood. Expected `track, split, vocals, accompaniment` (a "
        "column a stem) or `track, split, stem, path`. Give other names for stems in data.stem_names."
    )


def _roles(headings: list[str], names: StemNames) -> dict[str, int]:
    plain = [" ".join(word for word, _, _ in words(heading)) for heading in headings]
    found = {role: [h for h in usual.split(", ") if h in plain] for role, usual in ROLES.items()}
    roles = {role: plain.index(matches[0]) for role, matches in found.items() if matches}
    if "stem" in roles:
        # In `vocals, instrum, file` and `type, file, vocals, music`, the files are in the stems' columns.
        has_stem_columns = sum(bool(names.alone(heading)) for heading in headings) > 1
        is_stem_name = names.alone(headings[roles["stem"]])
        if has_stem_columns and (is_stem_name or "track" not in roles):
            del roles["stem"]
    return roles


def _is_wide(table: Table, names: StemNames) -> bool:
    stems = sum(bool(names.alone(heading)) for heading in table.headings)
    return stems > 0 and stems + len(table.roles) > 1


def _with_rows(table: Table, rows: list[Row]) -> Table:
    for line, row in rows:
        is_comment = row[0].startswith("#") and not any(row[1:])
        if row != table.headings and not is_comment:
            table.rows.append((line, row + [""] * (len(table.headings) - len(row))))
    for column in range(len(table.headings)):  # a split column is recognised whatever its heading
        values = table.values(column)
        if (
            values
            and column not in table.roles.values()
            and all(normalize_text(v) in SPLIT_WORDS for v in values)
        ):
            table.roles.setdefault("split", column)
    return table


def find_in_manifest(tree: Tree, sheet: PurePosixPath, names: StemNames) -> FoundTracks:
    with tree.open(sheet) as stream:
        raw = stream.read(MAX_BYTES + 1)
    if len(raw) > MAX_BYTES:
        raise UserError(
            f"{sheet} is over the limit of {MAX_BYTES >> 20} MiB. Keep only the columns of the songs."
        )
    try:
        text = decode_text(raw)
    except UnicodeDecodeError as error:
        # Detectors misread about half of short manifests. So the files decide: a code page is used only if
        # no other finds them all too.
        readings = {}
        for page in CODE_PAGES:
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
        self._tree = tree
        self._sheet = sheet
        self._names = names
        self._table = read_table(text, str(sheet), names)
        self._found = FoundTracks()
        self._tracks: dict[tuple[str | None, ...], Track] = {}

    def read(self) -> FoundTracks:
        table = self._table
        columns = [] if table.is_long else [c for c in range(len(table.headings)) if self._holds_files(c)]
        for line, row in table.rows:
            listed = [(table.headings[column], row[column]) for column in columns]
            if table.is_long:
                listed = [(table.cell(row, "stem"), table.cell(row, "path"))]
            try:
                self._add(
                    line, row, [(label, cell) for label, cell in listed if normalize_text(cell) not in EMPTY]
                )
            except UserError as error:
                raise UserError(f"{self._sheet}, line {line}: {error}") from None
        if not self._tracks:
            raise UserError(f"{self._sheet} lists no audio files. Add a row for each song below the header.")
        self._found.tracks = list(self._tracks.values())
        return self._found

    def _holds_files(self, column: int) -> bool:
        """A column headed "singer" may hold files or people."""
        heading = self._table.headings[column]
        values = self._table.values(column)
        if column in map(self._table.roles.get, ("track", "group")) or not values:
            return False
        if any(map(is_audio, values)):
            return True
        if not self._names.alone(heading):
            return False
        holds = any(map(self._locate, values))
        if not holds:
            self._warn(f"the column {heading!r} names no file")
        return holds

    def _add(self, line: int, row: list[str], listed: list[tuple[str, str]]) -> None:
        """`listed` is the row's files as `(stem label, path)` pairs."""
        if any(row[len(self._table.headings) :]):
            raise UserError("there are more cells than columns. Quote a cell that holds a comma.")
        parts = [self._part(label, cell) for label, cell in listed]
        if not parts:
            self._warn(f"line {line} names no file")
            return
        place = self._place(row, parts)
        track = self._tracks.setdefault((place.split, *map(normalize_text, place.path)), Track(place, []))
        group = self._table.cell(row, "group")
        if normalize_text(group) not in EMPTY:
            if track.group not in (None, group):
                raise UserError(f"the song is in the groups {track.group!r} and {group!r}. Give it one.")
            track.group = group
        if all(part in track.parts for part in parts):
            self._warn(f"line {line} repeats an earlier one")
        elif track.parts and (self._table.is_unpaired or not self._table.is_long):
            raise UserError(f"another song is already called {place.path[-1]!r}. Give each its own name.")
        else:
            track.parts += parts

    def _warn(self, cause: str) -> None:
        self._found.warnings.append(f"{self._sheet}, {cause}, and is left out.")

    def _part(self, label: str, cell: str) -> StemSource:
        if not label:
            raise UserError(f"{cell!r} has no stem. Name one, such as vocals.")
        file = self._locate(cell)
        if not file:
            raise UserError(f"there is no file {cell!r}. Give its path from the manifest's folder.")
        reading = self._names.read(label)
        reason = OWN_NAME if reading.reason == OWN_NAME else "the manifest"
        return replace(self._found.part(file, replace(reading, reason=reason)), label=label)

    def _locate(self, cell: str) -> PurePosixPath | None:
        """Windows writes backslashes, and macOS decomposes accents (NFD)."""
        slashed = cell.replace("\\", "/")
        spellings = (cell, slashed, normalize("NFC", slashed), normalize("NFD", slashed))
        files = (PurePosixPath(posixpath.normpath(self._sheet.parent / text)) for text in spellings)
        return next(filter(self._tree.has, files), None)

    def _place(self, row: list[str], parts: list[StemSource]) -> SongLocation:
        title = self._table.cell(row, "track")
        split = normalize_text(self._table.cell(row, "split"))
        if not title and self._table.is_long and not self._table.is_unpaired:
            raise UserError("the track has no name. Repeat it on every row.")
        if split not in EMPTY and split not in SPLIT_WORDS:
            raise UserError(f"there is no split {split!r}. {suggest(split, SPLITS)}")
        file = parts[0].file
        by_folder = (
            None if "split" in self._table.roles or file.is_absolute() else location_of(file.parent).split
        )
        if title:
            path: tuple[str, ...] = (normalize("NFC", title),)
        elif self._table.is_unpaired:
            path = file.with_suffix("").parts
        else:
            path = (str(file), self._title_from(parts))
        return SongLocation(SPLIT_WORDS.get(split, by_folder), path)

    def _title_from(self, parts: list[StemSource]) -> str:
        file = parts[0].file
        reading = self._names.read(file.stem)
        together = all(part.file.parent == file.parent for part in parts)
        return (reading.known and reading.title) or (together and file.parent.name) or file.stem
