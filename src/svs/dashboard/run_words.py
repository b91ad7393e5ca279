"""What a run or a schedule is asked to do, in words. Settings come as they are stored, by any release."""

import json
import math
from collections.abc import Iterator, Mapping
from typing import Any

from svs.data.ingest.sources import SYNTHETIC
from svs.registry import DEFAULT_NAME, SYNTHETIC_NAME
from svs.registry.lineage import architecture_label
from svs.runs.records import RunRecord
from svs.settings import Settings
from svs.settings.layers import flatten

Values = Mapping[str, Any]


def model_name(run: RunRecord) -> str:
    """The name under which the run registers its model."""
    synthetic = run.result("prepare").get("synthetic", run.settings["data"]["source"] == SYNTHETIC)
    usual = SYNTHETIC_NAME if synthetic else DEFAULT_NAME
    return run.result("register").get("name") or run.settings.get("name") or usual


def describe_request(settings: Values) -> str:
    """One or two sentences on its search and its training."""
    search = settings["search"]
    start = settings["train"].get("init")
    training = _budget(settings["train"])
    if start:
        varied = _dimensions(search["space"], fine_tunes=True) if search["trials"] else {}
        searched = f" It first searches for the best {_alternatives(varied)}." if varied else ""
        return f"Fine-tunes {'version ' * start.isdecimal()}{start} for {training}.{searched}"
    if not search["trials"]:
        return f"Trains {architecture_label(settings['model'])} for {training}, without a search."
    branches = search.get("presets") or {settings["model"]["family"]: search["space"]}
    spaces = {name: _dimensions(space or {}, fine_tunes=False) for name, space in branches.items()}
    models = "; ".join(
        f"{name} with {_alternatives(space)}" if space else name for name, space in spaces.items()
    )
    count = sum(math.prod(map(_size, space.values())) for space in spaces.values())
    return f"{_search_budget(search, count)}: {models}. Then it trains the best for {training}."


def changed_settings(settings: Values) -> dict[str, str]:
    """Those that are not svs's defaults, by dotted path."""
    defaults = dict(flatten(Settings().model_dump()))
    changed = {path: value for path, value in flatten(settings) if value != defaults.get(path)}
    return {path: json.dumps(value, ensure_ascii=False) for path, value in changed.items()}


def _search_budget(search: Values, count: float) -> str:
    models = "a range of models" if math.isinf(count) else f"{count:,} model{'s' * (count != 1)}"
    if search.get("total_minutes"):
        return f"Searches for {search['total_minutes']:g} min among {models}"
    trials = search["trials"]
    tried = f"{trials:,} of {models}" if trials < count else models
    return f"Tries {tried}, for {_budget(search)} each"


def _budget(section: Values) -> str:
    steps = section["steps"]
    minutes = section["minutes"]
    if steps and minutes:
        return f"{steps:,} steps or at most {minutes:g} min"
    return f"{steps:,} steps" if steps else f"{minutes:g} min"


def _dimensions(space: Values, fine_tunes: bool) -> dict[str, Any]:
    """One space serves both kinds of run."""
    return {path: values for path, values in _leaves(space) if path.startswith("fine_tune.") == fine_tunes}


def _leaves(space: Values, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in space.items():
        if isinstance(value, Mapping) and "low" not in value:
            yield from _leaves(value, f"{prefix}{key}.")
        elif value is not None:
            yield f"{prefix}{key}", value


def _size(dimension: Any) -> float:
    if isinstance(dimension, Mapping):
        return math.inf
    return len(dimension) if isinstance(dimension, list) else 1


def _alternatives(dimensions: Values) -> str:
    named = [f"{path.rpartition('.')[2].replace('_', ' ')} {_choices(v)}" for path, v in dimensions.items()]
    return ", and ".join(named)


def _choices(dimension: Any) -> str:
    if isinstance(dimension, Mapping):
        return f"from {dimension['low']} to {dimension['high']}"
    *others, last = map(str, dimension if isinstance(dimension, list) else [dimension])
    return f"{', '.join(others)} or {last}" if others else last
