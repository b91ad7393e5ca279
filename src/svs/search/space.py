"""The search space: which settings vary, and over what.

A trial's `params` map dotted settings to values. Across families they also hold a "preset", and Optuna
knows that preset's own dimensions as `<preset>/<setting>`, so that families do not share them.
"""

import json
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Self

from optuna import Trial
from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution, IntDistribution
from pydantic import model_validator

from svs.errors import UserError, suggest
from svs.models.factory import preset_layer, with_model_defaults
from svs.settings import StrictModel, validate
from svs.settings.layers import S, flatten, with_overrides
from svs.settings.schema import Budget, StudySettings

PRESET = "preset"
# The search itself sets how long a trial trains.
NOT_SEARCHABLE = {
    "model.family",
    "train.init",
    "train.validations",
    *(f"train.{b}" for b in Budget.model_fields),
}
FIXABLE = {"stems", "data.sample_rate", "data.channels"}

Params = dict[str, Any]


class Range(StrictModel):
    """Whole numbers if both ends are whole."""

    low: int | float
    high: int | float
    step: int | float | None = None
    log: bool = False

    @model_validator(mode="after")
    def _is_usable(self) -> Self:
        self.distribution()
        return self

    def distribution(self) -> IntDistribution | FloatDistribution:
        if isinstance(self.low, int) and isinstance(self.high, int) and not isinstance(self.step, float):
            return IntDistribution(self.low, self.high, self.log, self.step or 1)
        return FloatDistribution(self.low, self.high, self.log, self.step)


Dimension = Range | list[Any]


def apply_params(settings: S, params: Mapping[str, Any]) -> S:
    """`settings` with a trial's preset, if it has one, and then its values."""
    values = dict(params)
    preset = preset_layer(values.pop(PRESET), "search.presets").values if PRESET in values else {}
    settings = with_overrides(settings, preset, values)
    return with_overrides(settings, {"model": with_model_defaults(settings.model)})


@dataclass(frozen=True)
class SearchSpace:
    branches: dict[str | None, dict[str, Dimension]]  # by preset; None is the settings' own model

    @classmethod
    def of(cls, settings: StudySettings) -> Self:
        """The settings' space. An unknown name, or a choice that no trial could use, is refused."""
        search = settings.search
        fine_tunes = settings.train.init is not None
        sections: dict[Any, Any] = {} if fine_tunes else search.presets
        space = cls(
            {
                preset: {
                    path: dimension
                    for path, dimension in _dimensions(section, _where(preset))
                    if path.startswith("fine_tune.") == fine_tunes  # one space serves both kinds of run
                }
                for preset, section in (sections or {None: search.space}).items()
            }
        )
        for preset, dimensions in space.branches.items():
            _check(apply_params(settings, {PRESET: preset} if preset else {}), dimensions, _where(preset))
        return space

    def suggest(self, trial: Trial) -> Params:
        presets = list(self.branches)
        preset = str(trial.suggest_categorical(PRESET, presets)) if any(presets) else None
        for path, dimension in self.branches[preset].items():
            _suggest(trial, f"{preset}/{path}" if preset else path, _distribution(dimension))
        return self.decode(trial.params)

    def decode(self, stored: Mapping[str, Any]) -> Params:
        """A trial's params, from Optuna's form of them."""
        params = {name.rpartition("/")[2]: value for name, value in stored.items()}
        for path, dimension in self.branches[stored.get(PRESET)].items():
            if path in params and isinstance(dimension, list):
                params[path] = next(choice for choice in dimension if _storable(choice) == params[path])
        return params

    def starting_points(self, settings: StudySettings) -> Iterator[dict[str, Any]]:
        """The settings' own values, or each preset's, as far as the space holds them; in Optuna's form."""
        for preset, dimensions in self.branches.items():
            point: dict[str, Any] = {PRESET: preset} if preset else {}
            own = dict(flatten(apply_params(settings, point).model_dump()))
            for path, dimension in dimensions.items():
                value = own[path]
                if value in dimension if isinstance(dimension, list) else _is_in_range(value, dimension):
                    point[f"{preset}/{path}" if preset else path] = _storable(value)
            yield point


def without_dimensions(
    section: Mapping[str, Any], paths: Collection[str], prefix: str = ""
) -> dict[str, Any]:
    """A space, as the settings write it, without the dimensions at `paths`."""
    return {
        key: without_dimensions(inner, paths, f"{prefix}{key}.") if isinstance(inner, dict) else inner
        for key, inner in section.items()
        if f"{prefix}{key}" not in paths
    }


def presets_keeping(settings: StudySettings, paths: Collection[str]) -> dict[str, Any]:
    """`search.presets`, changed so that every trial has the settings' own values at `paths`.

    Where a preset would replace such a value, the value becomes a dimension with one choice.
    """
    own = {path: value for path, value in flatten(settings.model_dump()) if path in paths}
    presets = {}
    for preset, section in settings.search.presets.items():
        replaced = preset_layer(preset, "search.presets").values
        theirs = dict(flatten(apply_params(settings, {PRESET: preset}).model_dump()))
        kept = {path: value for path, value in own.items() if path in replaced or path.startswith("model.")}
        if kept.pop("model.family", theirs["model.family"]) != theirs["model.family"]:
            raise UserError(f"--set model.family: {_where(preset)} is of another family. Leave one out.")
        if unknown := sorted(kept.keys() - theirs.keys()):
            raise UserError(
                f"--set {unknown[0]}: the preset {preset} has no such setting. "
                "Give it under search.presets, to the presets that have it."
            )
        if isinstance(section, dict | None):  # anything else is refused when the space is read
            section = without_dimensions(section or {}, paths) | {path: [v] for path, v in kept.items()}
        presets[preset] = section
    return presets


def _where(preset: str | None) -> str:
    return f"search.presets.{preset}" if preset else "search.space"


def _dimensions(section: Any, where: str, path: str = "") -> Iterator[tuple[str, Dimension]]:
    if section is None:  # how `--set` leaves a dimension out
        return
    if isinstance(section, dict) and not (path and section.keys() & {"low", "high"}):
        for key, inner in section.items():
            yield from _dimensions(inner, where, f"{path}.{key}".lstrip("."))
    elif isinstance(section, dict):
        yield path, validate(Range, section, f"{where}.{path}")
    elif isinstance(section, list) and section and path:
        yield path, section
    else:
        raise UserError(
            f"{where}.{path}".rstrip(".")
            + ": should give each setting a list of choices, or a range such as "
            f"{{low: 1, high: 5}}, not {section!r}."
        )


def _check(settings: StudySettings, dimensions: dict[str, Dimension], where: str) -> None:
    known = [path for path, _ in flatten(settings.model_dump(include={"model", "train", "fine_tune"}))]
    searchable = [path for path in known if path not in NOT_SEARCHABLE]
    for path, dimension in dimensions.items():
        # A preset may also set `stems` or the audio format. Those can be fixed, but trials cannot vary them.
        if path in FIXABLE and isinstance(dimension, list) and len(dimension) == 1:
            continue
        if path not in searchable:
            raise UserError(f"{where}.{path}: this is not a setting to search. {suggest(path, searchable)}")
        for value in dimension if isinstance(dimension, list) else (dimension.low, dimension.high):
            try:
                apply_params(settings, {path: value})
            except UserError as error:
                # An error on the whole section is about a combination: another dimension may resolve it.
                if str(error).startswith(f"{path}:"):
                    raise UserError(f"{where}.{error}") from error


def _storable(choice: Any) -> Any:
    """Optuna stores only plain values, so a list (a block type per level) is stored as JSON."""
    return json.dumps(choice) if isinstance(choice, list | dict) else choice


def _is_in_range(value: Any, span: Range) -> bool:
    if type(value) not in (int, float) or not span.low <= value <= span.high:
        return False
    return not span.step or (value - span.low) % span.step == 0


def _distribution(dimension: Dimension) -> BaseDistribution:
    if isinstance(dimension, list):
        return CategoricalDistribution([_storable(choice) for choice in dimension])
    return dimension.distribution()


def _suggest(trial: Trial, name: str, dist: BaseDistribution) -> None:
    if isinstance(dist, IntDistribution):
        trial.suggest_int(name, dist.low, dist.high, step=dist.step, log=dist.log)
    elif isinstance(dist, FloatDistribution):
        trial.suggest_float(name, dist.low, dist.high, step=dist.step, log=dist.log)
    elif isinstance(dist, CategoricalDistribution):
        trial.suggest_categorical(name, dist.choices)
