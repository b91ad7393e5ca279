"""Looking up registered models, their versions and their aliases."""

from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mlflow.entities.model_registry import ModelVersion
from mlflow.exceptions import MlflowException

from svs.errors import UserError, suggest
from svs.registry import CHAMPION
from svs.registry.artifacts import ARTIFACT, CARD, DOCUMENTS, MODEL_FOLDER, check_files, checksum, downloaded
from svs.registry.lineage import SCORES_TAG, Lineage, Scores
from svs.settings import StrictModel
from svs.storage.sqlite_files import is_absent
from svs.tracking.mlflow_runs import client
from svs.workspace import Workspace

if TYPE_CHECKING:
    from svs.models.base import SeparationModel

MAX_VERSION = 2**31 - 1
RESTORE_MODEL = "Registering its model folder again restores it."
RESTORE_DOCUMENTS = "Register its model folder again, with --evaluation."

# MLflow calls a missing alias an invalid parameter.
_NOT_FOUND_CODES = ("RESOURCE_DOES_NOT_EXIST", "INVALID_PARAMETER_VALUE")


class Version(StrictModel):
    name: str
    version: int
    aliases: list[str]
    created: str
    run_id: str | None  # the MLflow run that holds its files
    lineage: Lineage
    scores: Scores | None


def model_names(workspace: Workspace) -> list[str]:
    if is_absent(workspace.tracking_uri):
        return []
    return sorted(model.name for model in _pages(client(workspace).search_registered_models))


def list_versions(workspace: Workspace, name: str) -> list[Version]:
    """Every version, the newest first, in two calls to the registry however many there are."""
    aliased = aliases(workspace, name)
    found = [_version(entry, aliased) for entry in search_versions(workspace, name)]
    return sorted(found, key=lambda entry: -entry.version)


def get_version(workspace: Workspace, name: str, version: int) -> Version:
    entry = registry_entry(workspace, name, version)
    return _version(entry, dict.fromkeys(entry.aliases, version))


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


def check_registered(workspace: Workspace, name: str) -> None:
    names = model_names(workspace)
    if not names:
        raise UserError(
            f"No model is registered in {workspace.root}. `svs run` trains one, and "
            "`svs models register DIR` adds one of yours."
        )
    if name not in names:
        raise UserError(f"--name: no model is registered as {name!r}. {suggest(name, names)}")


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


def search_versions(workspace: Workspace, name: str, digest: str | None = None) -> list[ModelVersion]:
    conditions = f"name = '{name}'" + (f" and tags.`svs.digest` = '{digest}'" if digest else "")
    return list(_pages(partial(client(workspace).search_model_versions, conditions)))


def _version(entry: ModelVersion, aliased: dict[str, int]) -> Version:
    created = datetime.fromtimestamp(entry.creation_timestamp / 1000, UTC)
    return Version(
        name=entry.name,
        version=int(entry.version),
        aliases=sorted(alias for alias, version in aliased.items() if version == int(entry.version)),
        created=created.isoformat(timespec="milliseconds"),
        run_id=entry.run_id or None,
        lineage=Lineage.from_tags(entry.tags),
        scores=Scores.model_validate_json(entry.tags[SCORES_TAG]) if SCORES_TAG in entry.tags else None,
    )


def _pages(search: Callable[..., Any]) -> Iterator[Any]:
    page = search()
    yield from page
    while page.token:
        page = search(page_token=page.token)
        yield from page


def _none_if_missing(get: Callable[[], Any]) -> Any:
    try:
        return get()
    except MlflowException as error:
        if error.error_code not in _NOT_FOUND_CODES:
            raise
        return None
