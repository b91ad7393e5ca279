"""Data: its versions, their warnings, and what changed between two."""

from fastapi import APIRouter, HTTPException, Request, Response

from svs.dashboard.choices import version_choices
from svs.dashboard.rendering import page, paged
from svs.dashboard.site import SiteDep
from svs.data.versions.diff import changes_between
from svs.data.versions.index import list_versions, open_version
from svs.workspace import Workspace

router = APIRouter(prefix="/data")


@router.get("")
def all_versions(request: Request, site: SiteDep) -> Response:
    return page(request, "data.html", versions=paged(request, list_versions(site.workspace)))


@router.get("/{version}")
def one_version(request: Request, site: SiteDep, version: str, since: str | None = None) -> Response:
    workspace = site.workspace
    versions = list_versions(workspace)
    data = next((one for one in versions if one.version == version), None)
    if data is None:
        raise HTTPException(404)
    earlier = (one.version for one in versions if one.source == data.source and one.created < data.created)
    since = next(earlier, None) if since is None else since
    changes, unchanged = _changes(workspace, since, version) if since else ([], 0)
    return page(
        request,
        "data_version.html",
        data=data,
        warnings=paged(request, data.warnings, "warnings", 10),
        songs=paged(request, open_version(workspace, version).songs(), size=15),
        others={key: label for key, label in version_choices(workspace).items() if key != version},
        since=since,
        changes=paged(request, changes, "changes", 15),
        unchanged=unchanged,
    )


def _changes(workspace: Workspace, before: str, after: str) -> tuple[list[tuple[str, str, str]], int]:
    """Each change as its kind, its song and a description; and the number of unchanged songs."""
    changes = changes_between(workspace, before, after)
    rows = [("added", song.name, f"to {song.split}") for song in changes.added]
    rows += [("removed", song.name, f"from {song.split}") for song in changes.removed]
    for change in changes.changed:
        previous = change.before
        descriptions = {
            "audio": "other audio",
            "name": f"was called {previous.name}",
            "split": f"was in {previous.split}",
        }
        rows.append(("changed", change.after.name, ", ".join(descriptions[aspect] for aspect in change.what)))
    return rows, changes.unchanged
