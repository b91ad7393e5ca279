"""Data: its versions, their warnings and audits, and what changed between two."""

from fastapi import APIRouter, HTTPException, Request, Response
from fastapi.responses import FileResponse

from svs.audio.write import write_audio
from svs.dashboard.choices import version_choices
from svs.dashboard.rendering import page, paged, redirect
from svs.dashboard.security import FormFields
from svs.dashboard.site import SiteDep
from svs.data.versions.diff import changes_between
from svs.data.versions.index import describe_version, list_versions, open_version
from svs.errors import UserError
from svs.evaluation.audit import audit_folder, read_report
from svs.settings.layers import with_overrides
from svs.steps.audit import find_auditor
from svs.workspace import Workspace

router = APIRouter(prefix="/data")

LEAD_SECONDS = 2  # of a flagged place, before its loudest moment
PLACE_SECONDS = 8


@router.get("")
def all_versions(request: Request, site: SiteDep) -> Response:
    return page(request, "data.html", versions=paged(request, list_versions(site.workspace)))


@router.get("/{version}")
def one_version(
    request: Request, site: SiteDep, version: str, since: str | None = None, task: str | None = None
) -> Response:
    workspace = site.workspace
    watched = site.tasks.get(task)  # before the audit is read, or it could be shown done with no result
    versions = list_versions(workspace)
    data = next((one for one in versions if one.version == version), None)
    if data is None:
        raise HTTPException(404)
    earlier = (one.version for one in versions if one.source == data.source and one.created < data.created)
    since = next(earlier, None) if since is None else since
    changes, unchanged = _changes(workspace, since, version) if since else ([], 0)
    audit = read_report(workspace, version)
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
        audit=audit,
        flagged=paged(request, audit.flagged if audit else [], "flagged", 10),
        task=watched,
    )


@router.post("/{version}/audit")
def start_audit(site: SiteDep, version: str, fields: FormFields) -> Response:
    if describe_version(site.workspace, version) is None:
        raise HTTPException(404)
    settings = site.settings()
    model = str(fields.get("model", "")).strip()
    if model:
        settings = with_overrides(settings, {"data.audit.model": model})

    def work() -> None:
        auditor = find_auditor(site.workspace, settings)
        if auditor is None:
            raise UserError("There is no champion yet. Name a model's version, alias or folder.")
        auditor.audit(open_version(site.workspace, version))
        auditor.save(version)

    return redirect("data", version, task=site.tasks.start(f"Auditing {version} with {model!r}", work).id)


@router.get("/{version}/places/{digest}/{stem}/{second}.wav")
def flagged_place(site: SiteDep, version: str, digest: str, stem: str, second: int) -> Response:
    """A few seconds of a stem, around a place that the version's audit has flagged."""
    audit = read_report(site.workspace, version) if describe_version(site.workspace, version) else None
    flagged = audit.flagged if audit and not audit.left_out else []
    places = {(song.digest, one.stem, int(one.second)) for song in flagged for one in song.findings}
    if (digest, stem, second) not in places:
        raise HTTPException(404)
    path = audit_folder(site.workspace) / "places" / f"{digest}-{stem}-{second}.wav"
    if not path.exists():
        corpus = open_version(site.workspace, version)
        song = next(song for song in corpus.songs() if song.digest == digest)
        start = max(second - LEAD_SECONDS, 0) * song.sample_rate
        excerpt = corpus.stem(song, stem, start, start + PLACE_SECONDS * song.sample_rate)
        write_audio(path, excerpt, song.sample_rate)
    return FileResponse(path)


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
