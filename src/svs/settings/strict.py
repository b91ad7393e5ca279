"""Strict pydantic models, and validation errors that a user can act on."""

from collections.abc import Mapping
from typing import Annotated, Any, TypeVar, get_args, get_origin

from pydantic import BaseModel, ConfigDict, ValidationError, model_validator
from pydantic_core import ErrorDetails

from svs.errors import SettingsError, suggest

T = TypeVar("T", bound=BaseModel)
Assignment = str | Mapping[str, Any]  # `KEY=VALUE` from `--set`, or `overrides` from Python


class StrictModel(BaseModel):
    """No unknown keys, no silent conversions, no changes after the check."""

    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, allow_inf_nan=False)


def normalize_name(name: Any) -> Any:
    """A name in its normalised spelling: `TFC_TDF` is `tfc-tdf`."""
    return name.strip().lower().replace("_", "-").replace(" ", "-") if isinstance(name, str) else name


class LenientModel(StrictModel):
    """A model of user-written values, which are coerced wherever that is unambiguous."""

    @model_validator(mode="before")
    @classmethod
    def _coerce(cls, values: Any) -> Any:
        if not isinstance(values, dict):
            return values
        fields = cls.model_fields
        return {k: _coerce(v, fields[k].annotation) if k in fields else v for k, v in values.items()}


def _coerce(value: Any, annotation: Any) -> Any:
    kinds = _leaf_types(annotation)
    if isinstance(value, list) and _choices(annotation):
        return [_coerce(member, annotation) for member in value]
    if isinstance(value, str) and normalize_name(value) in _choices(annotation):
        return normalize_name(value)
    if isinstance(value, str) and kinds == {bool}:
        return {"yes": True, "on": True, "no": False, "off": False}.get(value.lower(), value)
    if isinstance(value, float) and value.is_integer() and int in kinds and float not in kinds:
        return int(value)  # 1e5 steps
    return value


def _leaf_types(annotation: Any) -> set[Any]:
    inner = get_args(annotation)[:1] if get_origin(annotation) is Annotated else get_args(annotation)
    return {kind for member in inner for kind in _leaf_types(member)} if inner else {annotation}


def validate(kind: type[T], values: Any, prefix: str = "") -> T:
    """Check `values`, naming each error by its path below `prefix`."""
    try:
        return kind.model_validate(values)
    except ValidationError as error:
        messages: dict[str, str] = {}
        for detail in error.errors():
            keys, owner = _locate(kind, detail["loc"])
            # A union reports once for each alternative; the first is enough.
            messages.setdefault(".".join(filter(None, [prefix, *keys])), _describe(detail, keys, owner))
        raise SettingsError(messages) from None


def _locate(kind: type[BaseModel], location: tuple[int | str, ...]) -> tuple[list[str], type[BaseModel]]:
    """The keys of an error's location, without pydantic's union labels, and the model that has the last."""
    keys = [str(location[0])] if location else []
    field = kind.model_fields.get(keys[0]) if keys else None
    inner = field.annotation if field else None
    if len(location) > 1 and isinstance(inner, type) and issubclass(inner, BaseModel):
        deeper, owner = _locate(inner, location[1:])
        return keys + deeper, owner
    return keys, kind


def _describe(detail: ErrorDetails, keys: list[str], owner: type[BaseModel]) -> str:
    given = detail["input"]
    match detail["type"]:
        case "extra_forbidden":
            return f"there is no such setting. {suggest(keys[-1], owner.model_fields)}"
        case "literal_error" if choices := _choices(owner.model_fields[keys[-1]].annotation):
            return f"there is no {given!r}. {suggest(given, choices)}"
        case "value_error":
            return f"{detail['ctx']['error']}."
        case "missing":
            return "a value is required."
        case "model_type" | "dict_type":
            return f"should be a section of `key: value` lines, not {given!r}."
    return f"{detail['msg'].removeprefix('Input ')}, not {given!r}."


def _choices(annotation: Any) -> list[str]:
    if isinstance(annotation, str):
        return [annotation]
    return list(dict.fromkeys(name for inner in get_args(annotation) for name in _choices(inner)))
