"""Resolving a model reference: a folder, a published model, a version number or an alias.

Only the last two import MLflow.
"""

import logging
import re
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from svs.errors import INSTALL_ALL, SettingsError, UserError
from svs.models.exchange.published import is_published, name_in_catalogue, open_published, pin_reference
from svs.registry import CANDIDATE, CHAMPION, DEFAULT_NAME, SYNTHETIC_NAME
from svs.settings.schema import Settings, check_name
from svs.text import expand_home
from svs.workspace import Workspace

if TYPE_CHECKING:
    from svs.models.base import SeparationModel

log = logging.getLogger(__name__)


def open_model(workspace: Workspace, reference: str, name: str | None) -> "SeparationModel[Any]":
    """The model in a folder, a published one, or a version or alias of the registered model `name`."""
    from svs.models.folder import load_model  # resolving a name needs no torch

    kind = _kind(reference)
    if kind == "folder":
        return load_model(expand_home(reference))
    if kind == "published":
        return open_published(reference)

    try:
        from svs.registry.versions import find_version, open_version_model
    except ModuleNotFoundError as error:
        raise UserError(
            f"{reference!r} is not a model folder, and this installation has no registry to look it up in. "
            f"Give the folder that `svs models export {reference} --out DIR` writes. {INSTALL_ALL}"
        ) from error

    name = resolve_name(workspace, name)
    return open_version_model(workspace, name, find_version(workspace, name, reference))


def open_start(workspace: Workspace, settings: Settings) -> "SeparationModel[Any] | None":
    """The model that `train.init` names. An int8 one is trained in its fp32 weights."""
    from svs.models.combined import trainable_part

    if not settings.train.init:
        return None
    named = open_model(workspace, settings.train.init, settings.name)
    start = trainable_part(named)
    if start is not named:
        log.info("%s is an ensemble, so its member with the most weight is fine-tuned.", settings.train.init)
    start.int8_ranges = {}
    return start


def check_reference(workspace: Workspace, reference: str, name: str | None) -> None:
    """Refuse a folder, a version or an alias that is not there. No weights are read or fetched."""
    from svs.models.folder import read_description
    from svs.registry.versions import find_version

    kind = _kind(reference)
    if kind == "folder":
        read_description(expand_home(reference))
    elif kind == "registered":
        find_version(workspace, resolve_name(workspace, name), reference)


def check_out(out: Path, reference: str, result: str) -> None:
    """Refuse a folder that cannot take `result`, which is made from the model `reference`."""
    from svs.models.folder import check_model_folder

    check_model_folder(out)
    if out.resolve() == expand_home(reference).resolve():
        raise UserError(f"--out {out} would replace the model with {result}. Choose another folder.")


def stems_of(workspace: Workspace, reference: str, name: str | None) -> list[str]:
    """The stems that a model was trained for. One of the catalogue is not fetched for that, and has none."""
    from svs.models.folder import read_description

    kind = _kind(reference)
    if kind == "folder":
        return read_description(expand_home(reference)).signature.stems
    if kind == "published":
        return [] if name_in_catalogue(reference) else list(_stems_on_hub(pin_reference(reference)))
    from svs.registry.versions import find_version, get_version

    name = name or default_name(workspace)
    return get_version(workspace, name, find_version(workspace, name, reference)).lineage.stems


@cache
def _stems_on_hub(pinned: str) -> tuple[str, ...]:
    return tuple(open_published(pinned).signature.stems)


def _kind(reference: str) -> Literal["folder", "published", "registered"]:
    from svs.models.folder import DESCRIPTION

    if Path(reference, DESCRIPTION).is_file():
        return "folder"
    if is_published(reference):
        return "published"
    return "folder" if _is_path(reference) else "registered"


def _is_path(reference: str) -> bool:
    """A folder that holds no model and happens to be called "3" or "champion" does not shadow a version."""
    if not re.fullmatch(r"[\w-]+", reference, re.ASCII):
        return True
    return Path(reference).exists() and not (reference.isdecimal() or reference in (CHAMPION, CANDIDATE))


def resolve_name(workspace: Workspace, name: str | None) -> str:
    """The registered model that a command means, with a log line if it falls back on the synthetic one."""
    if name is not None:
        try:
            return check_name(name)
        except ValueError as error:
            raise SettingsError.at("name", f"{error}.") from None
    name = default_name(workspace)
    if name == SYNTHETIC_NAME:
        log.info("Using %s, the only registered model. It was trained on synthetic data.", name)
    return name


def default_name(workspace: Workspace) -> str:
    """`svs`, or `svs-synthetic` while there is no other."""
    from svs.registry.listing import model_names

    return SYNTHETIC_NAME if model_names(workspace) == [SYNTHETIC_NAME] else DEFAULT_NAME
