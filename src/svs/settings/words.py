"""Settings as a person reads them in a table, and as a command takes them."""

import json
import shlex
from collections.abc import Mapping
from typing import Any

from svs.settings.layers import flatten


def name_of(path: str) -> str:
    return path.rpartition(".")[2]


def text(value: Any) -> str:
    """A setting's value, short enough for a table."""
    if isinstance(value, list):
        return f"[{', '.join(map(text, value))}]"
    if isinstance(value, dict):
        return f"({describe_params(value)})"
    if value is None or isinstance(value, bool):
        return json.dumps(value)
    return f"{value:.3g}" if isinstance(value, float) else str(value)


def describe_params(params: Mapping[str, Any]) -> str:
    return ", ".join(f"{name_of(path)} {text(value)}" for path, value in params.items())


def as_options(params: Mapping[str, Any]) -> str:
    """A trial's params, exactly, as the options of a command."""
    words = []
    for path, value in flatten(params):
        written = value if isinstance(value, str) else json.dumps(value)
        words += ["--preset", written] if path == "preset" else ["--set", f"{path}={written}"]
    return shlex.join(words)
