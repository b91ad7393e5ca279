"""Turning a file's bytes into text, and text into Markdown."""

import json
import re


def decode_text(raw: bytes, errors: str = "strict") -> str:
    """Text in UTF-8, UTF-16 or UTF-32, with or without a byte-order mark."""
    return raw.decode(json.detect_encoding(raw), errors)


def markdown_text(text: str) -> str:
    """`text` on one line, with nothing that Markdown would take for markup. A_word needs no escape."""
    return re.sub(r"[\\`*\[\]<>|&~#]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", " ".join(text.split()))
