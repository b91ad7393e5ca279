"""Looking up a registered version or an alias, and opening its files."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mlflow.entities.model_registry import ModelVersion
from mlflow.exceptions import MlflowException

from svs.errors import UserError, suggest
from svs.registry import CHAMPION
from svs.registry.artifacts import ARTIFACT, CARD, DOCUMENTS, MODEL_FOLDER, check_files, checksum, downloaded
from svs.registry.lineage import Lineage
from svs.registry.listing import Version, check_registered
from svs.tracking.mlflow_runs import client
from svs.workspace import Workspace

if TYPE_CHECKING:
    from svs.models.base import SeparationModel

MAX_VERSION = 2**31 - 1
RESTORE_MODEL = "Registering its model folder again restores it."
RESTORE_DOCUMENTS = "Register its model folder again, with --evaluation."

# MLflow calls a missing alias an invalid parameter.
_NOT_FOUND_CODES = ("RESOURCE_DOES_NOT_EXIST", "INVALID_PARAMETER_VALUE")


def get_version(workspace: Workspace, name: str, version: int) -> Version:
    entry = registry_entry(workspace, name, version)
    return Version.of(entry, dict.fromkeys(entry.aliases, version))


def aliases(workspace: Workspace, name: str) -> dict[str, int]:
    model = _none_if_missing(lambda: client(workspace).get_registered_model(name))
    return {alias: int(version) for alias, version in model.aliases.items()} if model else {}


def aliased_version(workspace: Workspace, name: str, alias: str) -> int | None:
    """None if there is no such model or alias. Raises if the registry is unreachable."""
    entry = _none_if_missing(lambda: client(workspace).get_model_version_by_alias(name, alias))
    return int(entry.version) if entry else None


def find_version(workspace: Workspace, name: str, reference: str) -> int:
    """The version that a number or an alias stands for."""
    if reference.isdecimal():
        return int(registry_entry(workspace, name, int(reference)).version)
    version = aliased_version(workspace, name, reference)
    if version:
        return version
    check_registered(workspace, name)
    if reference == CHAMPION:
        raise UserError(
            f"{name} has no champion yet. Promote a version with `svs models promote`, "
            "or name a version or a model folder."
        )
    known = suggest(reference, [*aliases(workspace, name), "latest"])
    raise UserError(f"{reference!r} is not a folder, a version number or an alias of {name}. {known}")


def open_version_model(workspace: Workspace, name: str, version: int) -> "SeparationModel[Any]":
    """The model, from the stored artifact, once its weights have matched their checksum."""
    from svs.models.folder import load_model  # listing versions needs no torch

    entry = registry_entry(workspace, name, version)
    subject = f"The stored model of {name} version {version}"
    with downloaded(workspace, str(entry.source), MODEL_FOLDER, subject, RESTORE_MODEL) as folder:
        _check_model_folder(entry, folder)
        return load_model(folder)


def _check_model_folder(entry: ModelVersion, folder: Path) -> None:
    from svs.models.folder import WEIGHTS, read_description

    expected = Lineage.from_tags(entry.tags).checksum
    if expected and checksum(folder / WEIGHTS) != expected:
        raise UserError(f"{WEIGHTS} does not match its checksum")
    read_description(folder)
    check_files(folder)


def read_version_document(workspace: Workspace, name: str, version: int, file: str = CARD) -> str:
    """The version's card or, if it was registered with an evaluation, its `report.html` or `scores.json`."""
    root = _run_address(registry_entry(workspace, name, version))
    subject = f"The {file} of {name} version {version}"
    with downloaded(workspace, root, DOCUMENTS, subject, RESTORE_DOCUMENTS) as folder:
        check_files(folder, only=file)
        return (folder / file).read_text(encoding="utf-8", errors="replace")


def verify_model_files(workspace: Workspace, entry: ModelVersion) -> None:
    """Check the weights, and also what only MLflow's own loader reads."""
    subject = f"The stored model of {entry.name} version {entry.version}"
    with downloaded(workspace, _run_address(entry), ARTIFACT, subject, RESTORE_MODEL) as folder:
        _check_model_folder(entry, folder / MODEL_FOLDER)
        check_files(folder)


def verify_documents(workspace: Workspace, entry: ModelVersion) -> None:
    subject = f"The documents of {entry.name} version {entry.version}"
    with downloaded(workspace, _run_address(entry), DOCUMENTS, subject, RESTORE_DOCUMENTS) as folder:
        check_files(folder)


def _run_address(entry: ModelVersion) -> str:
    return str(entry.source).rpartition("/")[0]


def registry_entry(workspace: Workspace, name: str, version: int) -> ModelVersion:
    mlflow = client(workspace)
    if 0 < version <= MAX_VERSION and (
        entry := _none_if_missing(lambda: mlflow.get_model_version(name, str(version)))
    ):
        return entry
    check_registered(workspace, name)
    raise UserError(f"{name} has no version {version}. `svs models list` shows those it has.")


def _none_if_missing(get: Callable[[], Any]) -> Any:
    try:
        return get()
    except MlflowException as error:
        if error.error_code not in _NOT_FOUND_CODES:
            raise
        return None
