"""Turning a file's bytes into text."""

import json


def decode_text(raw: bytes, errors: str = "strict") -> str:
    """Text in UTF-8, UTF-16 or UTF-32, with or without a byte-order mark."""
    return raw.decode(json.detect_encoding(raw), errors)
