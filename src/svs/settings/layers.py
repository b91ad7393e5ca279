"""Settings in layers: each overrides those before it, and every value remembers where it came from."""

import copy
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML, YAMLError

from svs.errors import UserError, lookup
from svs.settings.schema import Settings
from svs.settings.strict import validate

DEFAULT = "default"
PARAMS_FILE = Path("params.yaml")
PROFILES = Path(__file__).with_name("profiles")

# A file gives these whole, or a dimension of the default search could never be left out.
WHOLE_SECTIONS = {"search.space", "search.presets"}


@dataclass(frozen=True)
class Layer:
    origin: str
    values: Mapping[str, Any]  # by dotted path


@dataclass(frozen=True)
class Resolved:
    settings: Settings
    origins: Mapping[str, str]  # by dotted path, in the order they were applied

    def origin(self, path: str) -> str:
        covering = [origin for key, origin in self.origins.items() if f"{path}.".startswith(f"{key}.")]
        return covering[-1] if covering else DEFAULT


def flatten(values: Mapping[Any, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Nested sections as `(dotted path, value)`."""
    for key, value in values.items():
        path = f"{prefix}{key}"
        if isinstance(value, Mapping) and path not in WHOLE_SECTIONS:
            yield from flatten(value, f"{path}.")
        else:
            yield path, value


def file_layer(path: Path, origin: str | None = None) -> Layer:
    try:
        values = _parse(path.read_bytes(), str(path))
    except OSError as error:
        raise UserError(f"Cannot read the settings in {path}: {error.strerror}. Check the path.") from error
    if not isinstance(values, dict | None):
        raise UserError(f"{path} should hold `key: value` lines, as `svs settings` lists them.")
    return Layer(origin or str(path), dict(flatten(values or {})))


def profile_layer(name: str) -> Layer:
    """`quick` is the defaults of what the other profiles change."""
    files = {path.stem: file_layer(path, f"profile {name}") for path in sorted(PROFILES.glob("*.yaml"))}
    return lookup({"quick": Layer("profile quick", {})} | files, name, "--profile")


def assignment_layer(assignment: str) -> Layer:
    key, equals, text = assignment.partition("=")
    if not equals or not key.strip():
        raise UserError(f"--set {assignment}: write it as KEY=VALUE, such as train.steps=500.")
    return Layer("--set", dict(flatten({key.strip(): _parse(text, f"--set {assignment}")})))


def _parse(text: bytes | str, source: str) -> Any:
    try:
        return YAML(typ="safe", pure=True).load(text)
    except (YAMLError, ValueError, RecursionError) as error:
        mark = getattr(error, "problem_mark", None)
        place = f"{source}, line {mark.line + 1}" if mark and isinstance(text, bytes) else source
        problem = getattr(error, "problem", None) or str(error).partition("\n")[0]
        raise UserError(f"{place}: this is not valid YAML ({problem}). Correct it or quote it.") from error


def resolve(layers: Iterable[Layer], base: Settings | None = None) -> Resolved:
    values = (base or Settings()).model_dump()
    origins: dict[str, str] = {}
    for layer in layers:
        changes = dict(layer.values)
        family = changes.get("model.family")
        if (
            family is not None
            and isinstance(values["model"], dict)
            and family != values["model"].get("family")
        ):
            changes = {"model": {}} | changes  # one family's settings mean nothing to another
        for path, value in changes.items():
            _assign(values, path, copy.deepcopy(value))
            origins.pop(path, None)
            origins[path] = layer.origin
    return Resolved(validate(Settings, values), origins)


def changed(settings: Settings, values: Mapping[str, Any]) -> Settings:
    """`settings` with other values at some dotted paths."""
    return resolve([Layer("", values)], settings).settings


def _assign(values: dict[str, Any], path: str, value: Any) -> None:
    *sections, key = path.split(".")
    for section in sections:
        if not isinstance(values.get(section), dict):
            values[section] = {}
        values = values[section]
    values[key] = value
