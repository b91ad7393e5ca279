"""Text: from a file's bytes, into Markdown, and a path as a user types it."""

import json
import os
import re
from pathlib import Path


def decode_text(raw: bytes, errors: str = "strict") -> str:
    """Text in UTF-8, UTF-16 or UTF-32, with or without a byte-order mark."""
    return raw.decode(json.detect_encoding(raw), errors)


def markdown_text(text: str) -> str:
    """`text` on one line, with nothing that Markdown would take for markup. A_word needs no escape."""
    return re.sub(r"[\\`*\[\]<>|&~#]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", " ".join(text.split()))


def expand_home(path: str) -> Path:
    """As a shell does: "~song" stays as it is if no user has that name. `Path.expanduser` would raise."""
    return Path(os.path.expanduser(path))  # noqa: PTH111
