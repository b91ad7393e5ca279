"""Reading Demucs's two kinds of file, each of which holds a network's class, its arguments and its weights.

A `.th` file pickles the class itself. A `.safetensors` file names it in its metadata, and has the arguments
there as JSON. Neither the class nor anything else that a file names is imported.
"""

import json
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import Any

from safetensors import safe_open
from torch.serialization import get_unsafe_globals_in_checkpoint

from svs.errors import UserError
from svs.models.exchange.state_dict import Skipped, Weights, is_safetensors, read_checkpoint, weights_in

SUFFIX = ".th"
HT_DEMUCS = "demucs.htdemucs.HTDemucs"


@dataclass(frozen=True)
class Package:
    args: list[Any]
    kwargs: dict[str, Any]
    weights: Weights


def is_package(path: Path) -> bool:
    """Whether the file names a class of Demucs's. No weights are read."""
    try:
        names = [_metadata(path)["klass"]] if is_safetensors(path) else get_unsafe_globals_in_checkpoint(path)
    except Exception:  # reading it as another kind of checkpoint says what is wrong with it
        return False
    return any(name.startswith("demucs.") for name in names)


def read_package(path: Path) -> Package:
    stored = read_checkpoint(path)
    fields = _metadata(path) if is_safetensors(path) else stored
    if not isinstance(fields, dict) or not {"klass", "args", "kwargs"} <= fields.keys():
        raise UserError(
            f"{path} does not say which network its weights are for. Give a model that Demucs released, "
            "or one that its tools/export.py made from a training's checkpoint."
        )
    _check_class(fields["klass"], path)
    if "structure" in fields or _is_quantised(fields.get("state")):
        raise UserError(f"{path} holds quantised weights. Give the model that it was made from.")
    try:
        args = _decoded(fields["args"])
        kwargs = _decoded(fields["kwargs"])
        return Package(
            [_plain(value) for value in args],
            {str(key): _plain(value) for key, value in kwargs.items()},
            weights_in(stored, path),
        )
    except (ValueError, TypeError, KeyError, AttributeError, ZeroDivisionError, RecursionError) as error:
        raise UserError(f"The network's arguments in {path} are damaged. Fetch the file again.") from error


def _metadata(path: Path) -> dict[str, str]:
    with safe_open(path, "pt") as file:
        return file.metadata() or {}


def _check_class(found: Any, path: Path) -> None:
    name = getattr(found, "name", found)
    if name != HT_DEMUCS:
        raise UserError(
            f"{path} holds a {name!r}, and of Demucs's networks svs has only HT Demucs. "
            "Give a file of htdemucs, htdemucs_ft or htdemucs_6s."
        )


def _is_quantised(state: Any) -> bool:
    return isinstance(state, dict) and "__quantized" in state


def _decoded(value: Any) -> Any:
    return json.loads(value) if isinstance(value, str) else value


def _plain(value: Any) -> Any:
    """An argument's value, with a fraction as a `Fraction` however it was stored."""
    if isinstance(value, tuple):
        return list(value)
    if isinstance(value, dict) and value.get("_type") == "fraction":
        return Fraction(value["numerator"], value["denominator"])
    if isinstance(value, Skipped) and value.name == "fractions.Fraction":
        # Before Python 3.11, a fraction was pickled as text.
        parts = value.arguments[0].split("/") if len(value.arguments) == 1 else value.arguments
        return Fraction(*map(int, parts))
    return value
