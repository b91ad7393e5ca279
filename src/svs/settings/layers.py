"""Settings in layers: each overrides those before it, and every value records where it came from."""

import copy
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from enum import IntEnum
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from svs.errors import UserError, lookup
from svs.settings.schema import JobSettings, SearchSettings, Settings, loss_weights
from svs.settings.strict import Assignment, normalize_name, validate
from svs.settings.yaml_reader import parse_yaml, read_yaml

S = TypeVar("S", bound=Settings | JobSettings)


DEFAULT = "default"
COMMAND_LINE = ("--set", "flag")
PARAMS_FILE = Path("params.yaml")
PROFILES = Path(__file__).with_name("profiles")

# A file replaces these as a whole, or a dimension of the default search could never be left out.
WHOLE_SECTIONS = {"search.space", "search.presets"}
# A name, or names with weights. A layer replaces those as a whole too, unless it names one term by its path.
LOSS_PATHS = {"train.loss", "fine_tune.loss"}


@dataclass(frozen=True)
class Layer:
    origin: str
    values: Mapping[str, Any]  # by dotted path


@dataclass(frozen=True)
class ResolvedSettings:
    settings: Settings
    origins: Mapping[str, str]  # by dotted path, in the order they were applied

    def origin(self, path: str) -> str:
        covering = [
            origin
            for key, origin in self.origins.items()
            if f"{path}.".startswith(f"{key}.") or (path in LOSS_PATHS and key.startswith(f"{path}."))
        ]
        return covering[-1] if covering else DEFAULT


def flatten(values: Mapping[Any, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Nested sections as `(dotted path, value)`."""
    for key, value in values.items():
        path = f"{prefix}{key}"
        if isinstance(value, Mapping) and path not in WHOLE_SECTIONS | LOSS_PATHS:
            yield from flatten(value, f"{path}.")
        else:
            yield path, value


def file_layer(path: Path, origin: str | None = None) -> Layer:
    values = read_yaml(path)
    if not isinstance(values, dict | None):
        raise UserError(f"{path} should hold `key: value` lines, as `svs settings` lists them.")
    # A section whose lines are all commented out reads as null, and changes nothing.
    sections = {
        path for path, _ in flatten(Settings().model_dump()) for path in _parents(path)
    } | WHOLE_SECTIONS
    given = {
        path: value for path, value in flatten(values or {}) if value is not None or path not in sections
    }
    return Layer(origin or str(path), given)


def _parents(path: str) -> list[str]:
    return [path[:index] for index, character in enumerate(path) if character == "."]


def profile_layer(name: str) -> Layer:
    """`quick` is the defaults of what the other profiles change."""
    files = {path.stem: file_layer(path, f"profile {name}") for path in sorted(PROFILES.glob("*.yaml"))}
    return lookup({"quick": Layer("profile quick", {})} | files, normalize_name(name), "--profile")


def assignment_layer(assignment: Assignment) -> Layer:
    if not isinstance(assignment, str):
        return Layer("--set", dict(flatten(assignment)))
    key, equals, text = assignment.partition("=")
    if not equals or not key.strip():
        raise UserError(f"--set {assignment}: write it as KEY=VALUE, such as train.steps=500.")
    return Layer("--set", dict(flatten({key.strip(): parse_yaml(text, f"--set {assignment}")})))


def resolve(layers: Iterable[Layer]) -> ResolvedSettings:
    """The defaults, overridden by each layer in turn."""
    return _with_one_search_budget(ResolvedSettings(*_merge(Settings(), layers)))


class _Intent(IntEnum):
    """How deliberately a value was given. Where two settings conflict, the higher wins."""

    NOT_GIVEN = 0
    DEFAULT_IN_FILE = 1  # as `svs init` writes them
    CHANGED_IN_FILE = 2
    PROFILE = 3
    COMMAND_LINE = 4


def _search_intent(resolved: ResolvedSettings, name: str) -> _Intent:
    origin = resolved.origin(f"search.{name}")
    if origin in COMMAND_LINE:
        return _Intent.COMMAND_LINE
    if origin.startswith("profile "):
        return _Intent.PROFILE
    if origin == DEFAULT:
        return _Intent.NOT_GIVEN
    is_default = getattr(resolved.settings.search, name) == getattr(SearchSettings(), name)
    return _Intent.DEFAULT_IN_FILE if is_default else _Intent.CHANGED_IN_FILE


def _with_one_search_budget(resolved: ResolvedSettings) -> ResolvedSettings:
    """A search is fixed if its trials were given more deliberately than `total_minutes` was."""
    search = resolved.settings.search
    if search.total_minutes is None:
        return resolved
    intent = partial(_search_intent, resolved)
    minutes_intent = intent("total_minutes")
    trials_intent = intent("trials")

    if search.trials == 0:  # no search, unless the command line asks for one
        if minutes_intent == _Intent.COMMAND_LINE and trials_intent != _Intent.COMMAND_LINE:
            return _derive(resolved, "search.trials", SearchSettings().trials, "search.total_minutes")
        return resolved
    strongest = max(("trials", "steps", "minutes"), key=intent)
    if intent(strongest) > minutes_intent:
        return _derive(resolved, "search.total_minutes", None, f"search.{strongest}")
    is_users_own = trials_intent in (_Intent.CHANGED_IN_FILE, _Intent.COMMAND_LINE)
    if is_users_own and trials_intent == minutes_intent and not search.max_trials:
        return _derive(resolved, "search.max_trials", search.trials, "search.trials")
    return resolved


def _derive(resolved: ResolvedSettings, path: str, value: Any, cause: str) -> ResolvedSettings:
    """Set `path`, and record that the setting `cause` decided it."""
    origins = {other: origin for other, origin in resolved.origins.items() if other != path}
    origins[path] = f"{cause}, from {resolved.origin(cause)}"
    return ResolvedSettings(with_overrides(resolved.settings, {path: value}), origins)


def with_overrides(settings: S, *overrides: Mapping[str, Any]) -> S:
    """`settings` with other values at some dotted paths, checked. Later `overrides` win."""
    return _merge(settings, [Layer("", values) for values in overrides])[0]


def _merge(base: S, layers: Iterable[Layer]) -> tuple[S, dict[str, str]]:
    values = base.model_dump()
    origins: dict[str, str] = {}
    for layer in layers:
        changes = dict(layer.values)
        family = changes.get("model.family")
        if (
            family is not None
            and isinstance(values["model"], dict)
            and normalize_name(family) != values["model"].get("family")
        ):
            changes = {"model": {}} | changes  # one family's settings mean nothing to another
        for path, value in changes.items():
            _assign(values, path, copy.deepcopy(value))
            origins.pop(path, None)
            origins[path] = layer.origin
    return validate(type(base), values), origins


def _assign(values: dict[str, Any], path: str, value: Any) -> None:
    *sections, key = path.split(".")
    for section in sections:
        if section == "loss" and ".".join(sections) in LOSS_PATHS and isinstance(values.get(section), str):
            values[section] = loss_weights(values[section])  # the new term is added to that one
        if not isinstance(values.get(section), dict):
            values[section] = {}
        values = values[section]
    values[key] = value
