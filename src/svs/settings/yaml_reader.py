"""Reading user-written YAML, in any Unicode encoding and within size limits."""

import re
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML, YAMLError
from ruamel.yaml.composer import MaxDepthExceededError

from svs.errors import UserError
from svs.text import decode_text

YAML_SUFFIXES = (".yaml", ".yml")
MAX_BYTES = 1_000_000
MAX_DEPTH = 20
MAX_VALUES = 20_000  # a few aliases can stand for millions

# Text that was copied from a web page or a chat has spaces that YAML takes for letters.
_ODD_SPACES = str.maketrans(
    dict.fromkeys([0xA0, *range(0x2000, 0x200B), 0x202F, 0x205F, 0x3000], " ")
    | dict.fromkeys([0x200B, 0x2060, 0xFEFF], "")
)
_GAP = f"[ {''.join(map(chr, _ODD_SPACES))}]"
_QUOTED_OR_SYNTAX = re.compile(
    rf"""(?P<quoted>"[^"\n]*"|'[^'\n]*')"""
    rf"|^(?:{_GAP}|-)*(?:[\w.]+{_GAP}*(?=:))?"  # the indentation, and a key
    rf"|(?<=[:,\[{{]){_GAP}+|(?<!{_GAP}){_GAP}+(?=[#,\]}}\r]|$)",
    re.MULTILINE,
)


def read_yaml(path: Path) -> Any:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise UserError(f"Cannot read the settings in {path}: {error.strerror}. Check the path.") from error
    if len(content) > MAX_BYTES:
        raise UserError(f"{path} is over 1 MB, too large to be settings. Check the path.")
    try:
        text = decode_text(content)
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise UserError(f"{path}, line {line}: this is not UTF-8. Save the file as UTF-8.") from error
    return parse_yaml(text, str(path))


def parse_yaml(text: str, source: str) -> Any:
    text = _QUOTED_OR_SYNTAX.sub(lambda found: found["quoted"] or found[0].translate(_ODD_SPACES), text)
    reader = YAML(typ="safe", pure=True)
    reader.max_depth = MAX_DEPTH + 1  # it counts a plain value as a level
    try:
        value = reader.load(text)
    except MaxDepthExceededError:
        raise _too_deep(source) from None
    except (YAMLError, ValueError, TypeError) as error:
        raise UserError(_describe(error, text, source)) from error
    _check_aliases(value, source)
    return value


def _check_aliases(value: Any, source: str) -> None:
    """The parser does not expand an alias, so it cannot tell how deep or how large one makes the whole."""
    pending = [(value, 0)]
    for _ in range(MAX_VALUES):
        if not pending:
            return
        item, depth = pending.pop()
        if depth > MAX_DEPTH:
            raise _too_deep(source)
        if isinstance(item, dict | list):
            members = item.values() if isinstance(item, dict) else item
            pending += [(member, depth + 1) for member in members]
    raise UserError(f"{source} holds more than {MAX_VALUES:,} values. Check its aliases.")


def _too_deep(source: str) -> UserError:
    return UserError(f"{source} is nested more than {MAX_DEPTH} deep. Check its brackets and aliases.")


def _describe(error: Exception, text: str, source: str) -> str:
    mark = getattr(error, "problem_mark", None)
    place = f"{source}, line {mark.line + 1}" if mark and "\n" in text else source
    problem = getattr(error, "problem", None) or str(error).partition("\n")[0]
    if "'\\t'" in problem:
        return f"{place}: YAML does not allow a tab here. Use spaces."
    if "duplicate key" in problem:
        return f"{place}: {problem.partition(' with value')[0]}. Keep one of the two."
    return f"{place}: this is not valid YAML ({problem}). Correct it or quote it."
