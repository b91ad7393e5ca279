"""Listing registered models and their versions. MLflow is imported only for a registry on a server."""

from collections.abc import Callable, Iterator, Mapping
from datetime import UTC, datetime
from functools import partial
from typing import TYPE_CHECKING, Any, Self

from svs.errors import UserError, suggest
from svs.registry.lineage import SCORES_TAG, Lineage, Scores
from svs.settings import StrictModel
from svs.storage.sqlite_files import is_absent
from svs.tracking.registry_tables import VersionRow, local_database, read_model_names, read_versions
from svs.workspace import Workspace

if TYPE_CHECKING:
    from mlflow import MlflowClient
    from mlflow.entities.model_registry import ModelVersion


class Version(StrictModel):
    name: str
    version: int
    aliases: list[str]
    created: str
    run_id: str | None  # the MLflow run that holds its files
    lineage: Lineage
    scores: Scores | None

    @classmethod
    def of(cls, entry: "ModelVersion | VersionRow", aliased: Mapping[str, int]) -> Self:
        created = datetime.fromtimestamp(entry.creation_timestamp / 1000, UTC)
        return cls(
            name=entry.name,
            version=int(entry.version),
            aliases=sorted(alias for alias, version in aliased.items() if version == int(entry.version)),
            created=created.isoformat(timespec="milliseconds"),
            run_id=entry.run_id or None,
            lineage=Lineage.from_tags(entry.tags),
            scores=Scores.model_validate_json(entry.tags[SCORES_TAG]) if SCORES_TAG in entry.tags else None,
        )


def model_names(workspace: Workspace) -> list[str]:
    if is_absent(workspace.tracking_uri):
        return []
    database = local_database(workspace.tracking_uri)
    if database:
        return sorted(read_model_names(database))
    return sorted(model.name for model in _pages(_client(workspace).search_registered_models))


def check_registered(workspace: Workspace, name: str) -> None:
    names = model_names(workspace)
    if not names:
        raise UserError(
            f"No model is registered in {workspace.root}. `svs run` trains one, and "
            "`svs models register DIR` adds one of yours."
        )
    if name not in names:
        raise UserError(f"--name: no model is registered as {name!r}. {suggest(name, names)}")


def list_versions(workspace: Workspace, name: str) -> list[Version]:
    """Every version, the newest first, in two calls to the registry however many there are."""
    database = local_database(workspace.tracking_uri)
    if database:
        rows, aliased = read_versions(database, name)
        found = [Version.of(row, aliased) for row in rows]
    else:
        entries = search_versions(workspace, name)
        named = _client(workspace).get_registered_model(name).aliases if entries else {}
        aliased = {alias: int(version) for alias, version in named.items()}
        found = [Version.of(entry, aliased) for entry in entries]
    return sorted(found, key=lambda entry: -entry.version)


def search_versions(workspace: Workspace, name: str, digest: str | None = None) -> list["ModelVersion"]:
    conditions = f"name = '{name}'" + (f" and tags.`svs.digest` = '{digest}'" if digest else "")
    return list(_pages(partial(_client(workspace).search_model_versions, conditions)))


def _client(workspace: Workspace) -> "MlflowClient":
    from svs.tracking.mlflow_runs import client

    return client(workspace)


def _pages(search: Callable[..., Any]) -> Iterator[Any]:
    page = search()
    yield from page
    while page.token:
        page = search(page_token=page.token)
        yield from page
