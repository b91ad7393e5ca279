"""The cells of a CSV file, however a spreadsheet saved it."""

import codecs
import csv
import io
from collections.abc import Iterator

from svs.errors import UserError

Row = tuple[int, list[str]]  # its line, and its cells

DELIMITERS = ",;\t|"
CODE_PAGES = ("cp1252", "mac_roman", "cp850", "cp1250", "cp1251", "cp932", "gbk", "cp950", "cp949")

_BOM_ENCODINGS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\x00\x1a"))


def decode(raw: bytes) -> str:
    """Text in any form of Unicode. Raises UnicodeDecodeError for a code page, which no file declares."""
    encoding = next((name for mark, name in _BOM_ENCODINGS.items() if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and 0 in raw[:2]:
        encoding = "utf-16-le" if raw[0] else "utf-16-be"
    return raw.decode(encoding)


def rows(text: str, delimiter: str, name: str) -> Iterator[Row]:
    """The rows that are not empty, with their cells trimmed."""
    lines = io.StringIO(text.translate(_INVISIBLE), newline="")
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            if any(cells := [_strip_cell(cell) for cell in row]):
                yield reader.line_num, cells
    except csv.Error as error:
        raise UserError(f"{name}, line {reader.line_num}: {error}. Save it again as CSV UTF-8.") from error


def _strip_cell(cell: str) -> str:
    """Without space around it, or the quotes that Windows adds to a copied path."""
    cell = cell.strip()
    return cell[1:-1] if len(cell) > 1 and cell[0] == cell[-1] == '"' else cell
