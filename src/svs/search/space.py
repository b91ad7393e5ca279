"""The search space: which settings vary, and over what.

A trial's `params` map dotted settings to values. Across families they also hold a "preset", and Optuna
knows that preset's own dimensions as `<preset>/<setting>`, so that families do not share them.
"""

import json
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice, product
from pathlib import Path
from typing import Any, Self

import numpy as np
from optuna import Trial
from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution, IntDistribution
from pydantic import model_validator

from svs.errors import SettingsError, UserError, suggest
from svs.models.factory import PRESET, apply_params, check_model, model_entries, preset_layer
from svs.models.folder import DESCRIPTION, read_description
from svs.models.provenance import Coverage, has_values
from svs.plugins import Entry
from svs.search.named_settings import named_values, searched_entries
from svs.settings import StrictModel, validate
from svs.settings.layers import LOSS_PATHS, flatten
from svs.settings.schema import Budget, StudySettings
from svs.training.fine_tuning import with_fine_tuning_recipe
from svs.training.losses import LOSSES
from svs.training.recipe import Recipe, recipe_entries

# The search itself sets how long a trial trains.
NOT_SEARCHABLE = {
    "model.family",
    "train.init",
    "train.teacher",
    "train.validations",
    *(f"train.{b}" for b in Budget.model_fields),
}
PRESET_DISTANCE = 3  # another family counts as so many other settings
MAX_KINDS = 12  # that are sized before a search, at a few seconds each
GRID = ("model.block", "model.depth")  # the rows and the columns, in a space that varies them
MAX_AXIS = 12  # choices along one side of the grid
FIXABLE = {"stems", "data.sample_rate", "data.channels"}

Params = dict[str, Any]
Point = dict[str, Any]  # the same in Optuna's form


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


@dataclass(frozen=True)
class SearchSpace:
    branches: dict[str | None, dict[str, Dimension]]  # by preset; None is the settings' own model

    @classmethod
    def of(cls, settings: StudySettings) -> Self:
        """The settings' space. An unknown name, or a choice that no trial could use, is refused."""
        space = cls.read(settings)
        for preset, dimensions in space.branches.items():
            _check(apply_params(settings, {PRESET: preset} if preset else {}), dimensions, _where(preset))
        return space

    @classmethod
    def read(cls, settings: StudySettings) -> Self:
        """As `of`, for settings that were checked before. It loads no family and no plug-in."""
        search = settings.search
        fine_tunes = settings.train.init is not None
        sections: dict[Any, Any] = {} if fine_tunes else search.presets
        return cls(
            {
                preset: {
                    path: dimension
                    for path, dimension in _dimensions(section, _where(preset))
                    if path.startswith("fine_tune") == fine_tunes  # one space serves both kinds of run
                }
                for preset, section in (sections or {None: search.space}).items()
            }
        )

    def kinds(self) -> list[Params]:
        """Each preset, and each choice that is no number, such as a block. One says little about another."""
        found: list[Params] = [{PRESET: preset} for preset in self.branches if preset]
        for preset, dimensions in self.branches.items():
            within = {PRESET: preset} if preset else {}
            for path, dimension in dimensions.items():
                if isinstance(dimension, list) and len(dimension) > 1 and not _are_numbers(dimension):
                    found += [within | {path: choice} for choice in dimension]
        return found

    def axes(self) -> dict[str, list[Any]]:
        """The choices of up to two settings, by which the trials are laid out in a grid."""
        if len(self.branches) > 1:
            return {PRESET: list(self.branches)}
        (dimensions,) = self.branches.values()
        paths = sorted(dimensions, key=lambda path: GRID.index(path) if path in GRID else len(GRID))
        choices = {path: _choices(dimensions[path]) for path in paths}
        usable = [path for path in paths if 1 < len(choices[path]) <= MAX_AXIS]
        return {path: list(choices[path]) for path in usable[:2]}

    def cells(self) -> list[Params]:
        axes = self.axes()
        return Coverage(axes=axes).cells() if axes else []

    def varies_more(self) -> bool:
        """Whether it varies a setting that is no axis of the grid."""
        axes = self.axes()
        return any(
            path not in axes and len(_choices(dimension)) != 1
            for dimensions in self.branches.values()
            for path, dimension in dimensions.items()
        )

    def encode(self, params: Params) -> Point:
        """Some of a trial's params, in Optuna's form."""
        preset = params.get(PRESET, next(iter(self.branches)))
        values = {_name(preset, path): _storable(value) for path, value in params.items() if path != PRESET}
        return ({PRESET: preset} if preset else {}) | values

    def whole_number_ranges(self, settings: StudySettings) -> Iterator[str]:
        """Where a setting that takes fractions has a range without any, as `{low: 0, high: 1}` is."""
        for preset, dimensions in self.branches.items():
            own = _values(apply_params(settings, {PRESET: preset} if preset else {}), dimensions)
            for path, dimension in dimensions.items():
                if isinstance(dimension, list) or dimension.step or not isinstance(own[path], float):
                    continue
                if isinstance(dimension.distribution(), IntDistribution):
                    yield f"{_where(preset)}.{path}"

    def suggest(self, trial: Trial) -> Params:
        presets = list(self.branches)
        preset = str(trial.suggest_categorical(PRESET, presets)) if any(presets) else None
        for path, dimension in self.branches[preset].items():
            _suggest(trial, _name(preset, path), _distribution(dimension))
        return self.decode(trial.params)

    def decode(self, stored: Mapping[str, Any]) -> Params:
        """A trial's params, from Optuna's form of them."""
        params = {name.rpartition("/")[2]: value for name, value in stored.items()}
        for path, dimension in self.branches[stored.get(PRESET)].items():
            if path in params and isinstance(dimension, list):
                params[path] = next(choice for choice in dimension if _storable(choice) == params[path])
        return params

    def starting_points(self, settings: StudySettings) -> Iterator[Point]:
        """The settings' own values, or each preset's, as far as the space holds them; in Optuna's form."""
        for preset, dimensions in self.branches.items():
            point: dict[str, Any] = {PRESET: preset} if preset else {}
            own = _values(apply_params(settings, point), _single_settings(dimensions))
            for path, dimension in dimensions.items():
                if isinstance(dimension, list):
                    same = [each for each in dimension if has_values(own, dict(flatten({path: each})))]
                else:
                    same = [own[path]] if _is_in_range(own[path], dimension) else []
                if same:
                    point[_name(preset, path)] = _storable(same[0])
            yield point

    def largest_of_each_kind(self) -> Iterator[list[Params]]:
        """For each preset, and each choice of its models that is no number, such as a block: its trials.

        Those have the numbers of the model and of the batch at their highest first, since one that large may
        not be possible to build.
        """
        for preset, dimensions in self.branches.items():
            kinds: dict[str, list[Any]] = {PRESET: [preset]} if preset else {}
            sizes: dict[str, list[Any]] = {}
            for path, dimension in dimensions.items():
                choices = dimension if isinstance(dimension, list) else [dimension.high, dimension.low]
                if not (path.startswith("model") or path.endswith((".batch_size", ".lora_rank"))):
                    continue
                if _are_numbers(choices):
                    sizes[path] = sorted(choices, reverse=True)
                else:
                    kinds[path] = choices
            for kind in islice(product(*kinds.values()), MAX_KINDS):
                combinations = islice(product(*sizes.values()), MAX_KINDS)
                yield [dict(zip([*kinds, *sizes], [*kind, *size], strict=True)) for size in combinations]

    def distributions(self, point: Point) -> dict[str, BaseDistribution]:
        preset = point.get(PRESET)
        own = {_name(preset, path): _distribution(each) for path, each in self.branches[preset].items()}
        return own | ({PRESET: CategoricalDistribution(list(self.branches))} if preset else {})

    def random_point(self, rng: np.random.Generator, given: Point | None = None) -> Point:
        """A point with the `given` values, and the others drawn evenly."""
        preset = (given or {}).get(PRESET) or list(self.branches)[rng.integers(len(self.branches))]
        drawn = {_name(preset, path): _draw(each, rng) for path, each in self.branches[preset].items()}
        return ({PRESET: preset} if preset else {}) | drawn | (given or {})

    def distances(self, points: Sequence[Point]) -> np.ndarray:
        """`(settings, points, points)`: 0 for the same value, up to 1 for another choice or the far end."""
        presets = np.array([point.get(PRESET) or "" for point in points])
        found = [presets[:, None] != presets] * PRESET_DISTANCE * (len(self.branches) > 1)
        for preset, dimensions in self.branches.items():
            for path, dimension in dimensions.items():
                values = [point.get(_name(preset, path)) for point in points]
                places = np.array([_place(dimension, value) for value in values])
                has = presets == (preset or "")
                apart = 1 - np.exp(-2 * np.square(places[:, None] - places))
                found.append(np.where(has[:, None] & has, apart, has[:, None] != has))
        return np.array(found, dtype=float).reshape(-1, len(points), len(points))


def without_dimensions(
    section: Mapping[str, Any], paths: Collection[str], prefix: str = ""
) -> dict[str, Any]:
    """A space, as the settings write it, without the dimensions at `paths`."""
    kept = {}
    for key, inner in section.items():
        path = f"{prefix}{key}"
        if path in paths:
            continue
        kept[key] = inner
        if isinstance(inner, dict):
            kept[key] = without_dimensions(inner, paths, f"{path}.")
        elif isinstance(inner, list) and path not in LOSS_PATHS:
            choices = [without_dimensions(c, paths, f"{path}.") if isinstance(c, dict) else c for c in inner]
            if choices != inner:  # some sections may now be the same
                kept[key] = [choice for index, choice in enumerate(choices) if choice not in choices[:index]]
    return kept


def presets_keeping(settings: StudySettings, paths: Collection[str]) -> dict[str, Any]:
    """`search.presets`, changed so that every trial has the settings' own values at `paths`.

    Where a preset would replace such a value, the value becomes a dimension with one choice.
    """
    changed = {*paths, *(path.rpartition(".")[0] for path in paths)}  # a loss's term stands for the whole sum
    own = {path: value for path, value in flatten(settings.model_dump()) if path in changed}
    presets = {}
    for preset, section in settings.search.presets.items():
        replaced = tuple(f"{path}." for path in preset_layer(preset, "search.presets").values)
        kept = {path: value for path, value in own.items() if f"{path}.".startswith(replaced)}
        theirs = _values(apply_params(settings, {PRESET: preset}), kept)
        if kept.pop("model.family", theirs["model.family"]) != theirs["model.family"]:
            raise UserError(f"--set model.family: {_where(preset)} is of another family. Leave one out.")
        unknown = sorted(kept.keys() - theirs.keys())
        if unknown:
            raise UserError(
                f"--set {unknown[0]}: the preset {preset} has no such setting. "
                "Give it under search.presets, to the presets that have it."
            )
        if isinstance(section, dict | None):  # anything else is refused when the space is read
            section = without_dimensions(section or {}, paths) | {path: [v] for path, v in kept.items()}
        presets[preset] = section
    return presets


def possible_entries(settings: StudySettings, searching: bool) -> list[Entry]:
    """What a training by these settings may use in the registry, or any trial of their search."""
    entries = []
    branches = SearchSpace.of(settings).branches if searching else {None: {}}
    for preset, dimensions in branches.items():
        own = with_fine_tuning_recipe(apply_params(settings, {PRESET: preset} if preset else {}))
        entries += model_entries(own.model) + recipe_entries(own.train)
        for path, dimension in _single_settings(dimensions).items():
            entries += searched_entries(own, path, dimension if isinstance(dimension, list) else [])
    start = Path(settings.train.init or "")
    if settings.train.init and not settings.fine_tune.loss and (start / DESCRIPTION).is_file():
        trained_with = read_description(start).provenance.plugins
        entries += [LOSSES.entry(record.name) for record in trained_with if record.kind == LOSSES.noun]
    return list(dict.fromkeys(entries))


def _values(settings: StudySettings, paths: Collection[str], where: str = "") -> dict[str, Any]:
    """By dotted path, with those that are not written out: the model's, and the plug-ins' among `paths`."""
    _, config = check_model(settings.model)
    values = dict(flatten(settings.model_dump())) | dict(flatten({"model": dict(config)}))
    for path in paths:
        values = named_values(settings, path, f"{where}.{path}".lstrip(".")) | values
    return values


def _single_settings(dimensions: dict[str, Dimension]) -> dict[str, Dimension]:
    """With each list of sections, such as whole recipes, taken apart into the choices of single settings."""
    found: dict[str, Any] = {}
    for path, dimension in dimensions.items():
        if isinstance(dimension, Range):
            found[path] = dimension
            continue
        inner: dict[str, list[Any]] = {}
        for choice in dimension:
            for setting, value in flatten({path: choice}):
                inner.setdefault(setting, []).append(value)
        twice = sorted(inner.keys() & (found.keys() | dimensions.keys() - {path}))
        if twice:
            raise UserError(f"The search varies {twice[0]} twice, once within {path}. Leave one out.")
        found |= inner
    return found


def _choices(dimension: Dimension) -> Sequence[Any]:
    """Empty for a range of fractions."""
    if isinstance(dimension, list):
        return dimension
    span = dimension.distribution()
    return range(span.low, span.high + 1, span.step) if isinstance(span, IntDistribution) else []


def _are_numbers(choices: Sequence[Any]) -> bool:
    return all(type(choice) in (int, float) for choice in choices)


def _name(preset: str | None, path: str) -> str:
    return f"{preset}/{path}" if preset else path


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
    dimensions = _single_settings(dimensions)
    values = _values(settings, dimensions, where)
    known = [path for path in values if path.startswith(("model.", "train.", "fine_tune."))]
    searchable = [path for path in known if path not in NOT_SEARCHABLE]
    for path, dimension in dimensions.items():
        # A preset may also set `stems` or the audio format. Those can be fixed, but trials cannot vary them.
        if path in FIXABLE and isinstance(dimension, list) and len(dimension) == 1:
            continue
        if path not in searchable:
            raise UserError(f"{where}.{path}: this is not a setting to search. {suggest(path, searchable)}")
        for value in dimension if isinstance(dimension, list) else (dimension.low, dimension.high):
            try:
                Recipe.of(with_fine_tuning_recipe(apply_params(settings, {path: value})).train)
            except SettingsError as error:
                # An error on the whole section is about a combination: another dimension may resolve it.
                own = [each for each in error.problems if f"{each}.".startswith(f"{path}.")]
                if own:
                    raise error.renamed({each: f"{where}.{each}" for each in own}) from error


def _storable(choice: Any) -> Any:
    """Optuna stores only plain values, so a list (a block type per level) is stored as JSON."""
    return json.dumps(choice) if isinstance(choice, list | dict) else choice


def _is_in_range(value: Any, span: Range) -> bool:
    if type(value) not in (int, float) or not span.low <= value <= span.high:
        return False
    return not span.step or (value - span.low) % span.step == 0


def _draw(dimension: Dimension, rng: np.random.Generator) -> Any:
    if isinstance(dimension, list):
        return _storable(dimension[rng.integers(len(dimension))])
    span = dimension.distribution()
    if span.log:
        value = min(max(math.exp(rng.uniform(math.log(span.low), math.log(span.high))), span.low), span.high)
        return round(value) if isinstance(span, IntDistribution) else value
    if span.step:
        steps = int(rng.integers(round((span.high - span.low) / span.step) + 1))
        return min(span.low + span.step * steps, span.high)
    return float(rng.uniform(span.low, span.high))


def _place(dimension: Dimension, value: Any) -> float:
    """Numbers lie in order between 0 and 1, and other choices far apart. A missing value may lie anywhere."""
    if isinstance(dimension, Range):
        scale = math.log if dimension.log else float
        low = scale(dimension.low)
        high = scale(dimension.high)
        return 0.0 if value is None or low == high else (scale(value) - low) / (high - low)
    choices = [_storable(choice) for choice in dimension]
    if value not in choices:
        return 0.0
    if _are_numbers(choices):
        return sorted(choices).index(value) / max(1, len(choices) - 1)
    return 10.0 * choices.index(value)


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
