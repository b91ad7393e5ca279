"""A method's arguments, checked and converted as the command line's parser does for a command's."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, get_type_hints

from pydantic import ConfigDict, TypeAdapter, ValidationError

from svs.errors import UserError
from svs.text import expand_home

MAX_DEPTH = 20
_AS_TYPED = ConfigDict(coerce_numbers_to_str=True)  # version 3 is "3" on the command line


def checked_arguments(action: Callable[..., Any], arguments: Mapping[str, Any]) -> dict[str, Any]:
    types = get_type_hints(action)
    return {name: checked(name, value, types[name]) for name, value in arguments.items()}


def checked(name: str, value: Any, annotation: Any) -> Any:
    value = _plain(name, value)
    if isinstance(value, bool) and annotation is not bool:
        raise UserError(f"{name} is not a switch, so it cannot be {value}. Give it a value.")
    try:
        converted = TypeAdapter(annotation, config=_AS_TYPED).validate_python(value)
    except ValidationError as error:
        problem = error.errors()[0]["msg"].removeprefix("Input ").partition(" for <")[0]
        raise UserError(f"{name} is {value!r}, which {problem}.") from None
    return expand_home(str(converted)) if isinstance(converted, Path) else converted


def checked_overrides(overrides: Any) -> dict[str, Any]:
    if overrides is None:
        return {}
    if not isinstance(overrides, Mapping):
        raise UserError(f'overrides is {overrides!r}. Give a dictionary, such as {{"train.steps": 20}}.')
    return {str(path): _plain(str(path), value) for path, value in overrides.items()}


def _plain(name: str, value: Any, depth: int = 0) -> Any:
    """`value` in the types that YAML has. The worker could not rebuild an object of the user's program."""
    if depth > MAX_DEPTH:
        raise UserError(f"{name} is nested more than {MAX_DEPTH} deep. Check that it does not hold itself.")
    if hasattr(value, "tolist") and not isinstance(value, type):  # NumPy's and torch's numbers and arrays
        value = value.tolist()
    if isinstance(value, os.PathLike):
        value = os.fsdecode(value)
    match value:
        case None | bool():
            return value
        case str() if "\0" in value:
            raise UserError(f"{name} is {value!r}, with a NUL character. Remove that.")
        case str():
            return str.__str__(value)  # an enum's value, where `str` would give its name
        case int():
            return int(value)
        case float():
            return float(value)
        case Mapping():
            return {str(key): _plain(name, each, depth + 1) for key, each in value.items()}
        case list() | tuple() | range():
            return [_plain(name, each, depth + 1) for each in value]
    kind = "a class" if isinstance(value, type) else f"of the type {type(value).__name__}"
    raise UserError(
        f"{name} is {kind}. Give text, a path, a number, a list or a dictionary, as in params.yaml."
    )
