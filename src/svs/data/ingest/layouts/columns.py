"""Finding a manifest's header, and what each of its columns holds."""

from dataclasses import dataclass
from itertools import islice

from svs.data.ingest.layouts import cells
from svs.data.ingest.layouts.names import StemNames, folded, words
from svs.data.ingest.layouts.vocabulary import AUDIO, SPLIT_WORDS
from svs.errors import UserError

TITLE_ROWS = 20  # rows allowed above the header
EMPTY = {"", "-", "–", "—", "n/a", "na", "#n/a", "none", "null", "nan"}

# The headings of each role, the likeliest first.
ROLES = {
    "track": "track, song, title, track name, song name, song title, name, track id, song id, id",
    "split": "split, subset, set, partition",
    "stem": "stem, stem name, instrument, source, type",
    "path": "path, file, file path, filepath, file name, filename, audio",
}


@dataclass(frozen=True)
class Table:
    headings: list[str]
    roles: dict[str, int]
    rows: list[cells.Row]  # each at least as long as `headings`

    @property
    def is_long(self) -> bool:
        """Whether a row is one file, rather than one song."""
        return {"track", "stem", "path"} <= self.roles.keys()

    def cell(self, row: list[str], role: str) -> str:
        return row[self.roles[role]] if role in self.roles else ""

    def values(self, column: int) -> list[str]:
        return [row[column] for _, row in self.rows if folded(row[column]) not in EMPTY]


def is_audio(cell: str) -> bool:
    return cell.lower().endswith(AUDIO)


def read_table(text: str, name: str, names: StemNames) -> Table:
    for delimiter in cells.DELIMITERS:
        rows = cells.rows(text, delimiter, name)
        for _, row in islice(rows, TITLE_ROWS):
            table = Table(row, _roles(row), [])
            if not any(map(is_audio, row)) and (table.is_long or _is_wide(table, names)):
                return _with_rows(table, list(rows))
    raise UserError(
        f"{name} has no header row that is understood. Expected `track, split, vocals, accompaniment` (a "
        "column a stem) or `track, split, stem, path`. Give other names for stems in data.stem_names."
    )


def _roles(headings: list[str]) -> dict[str, int]:
    plain = [" ".join(word for word, _, _ in words(heading)) for heading in headings]
    found = {role: [h for h in usual.split(", ") if h in plain] for role, usual in ROLES.items()}
    return {role: plain.index(matches[0]) for role, matches in found.items() if matches}


def _is_wide(table: Table, names: StemNames) -> bool:
    stems = sum(bool(names.alone(heading)) for heading in table.headings)
    return stems > 0 and stems + len(table.roles) > 1


def _with_rows(table: Table, rows: list[cells.Row]) -> Table:
    for line, row in rows:
        is_comment = row[0].startswith("#") and not any(row[1:])
        if row != table.headings and not is_comment:
            table.rows.append((line, row + [""] * (len(table.headings) - len(row))))
    for column in range(len(table.headings)):  # a split column is recognised whatever its heading
        values = table.values(column)
        if values and column not in table.roles.values() and all(folded(v) in SPLIT_WORDS for v in values):
            table.roles.setdefault("split", column)
    return table
