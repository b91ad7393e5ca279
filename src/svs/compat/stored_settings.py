"""Reading the settings that a run, a schedule or a compiled pipeline holds, whichever release wrote them."""

from typing import Any

from svs.settings import Settings, validate
from svs.settings.schema import RECIPE_FIELDS, TrainSettings


def read_stored_settings(values: Any) -> Settings:
    if isinstance(values, dict):
        values = _with_fine_tune(_with_search_kind(values))
    return validate(Settings, values)


def _with_search_kind(values: dict[str, Any]) -> dict[str, Any]:
    """Format 1 stored no `search.total_minutes`, and its searches were all fixed."""
    search = values.get("search")
    if not isinstance(search, dict) or "trials" not in search:
        return values
    return values | {"search": {"total_minutes": None} | search}


def _with_fine_tune(values: dict[str, Any]) -> dict[str, Any]:
    """Format 1 stored no `fine_tune`. What its user had changed in `train` goes on applying."""
    train = values.get("train")
    if "fine_tune" in values or not isinstance(train, dict):
        return values
    defaults = TrainSettings().model_dump(include=RECIPE_FIELDS)
    augment = train.get("augment")
    if isinstance(augment, dict) and "mono" not in augment:
        del defaults["augment"]["mono"]  # it was added later
    changed = {key: value for key, value in train.items() if key in defaults and value != defaults[key]}
    return values | {"fine_tune": changed}
