"""Data: its versions, their warnings and audits, and what changed between two."""

from fastapi import APIRouter, HTTPException, Request, Response
from fastapi.responses import FileResponse

from svs.audio.write import write_audio
from svs.dashboard.choices import version_choices
from svs.dashboard.links import url
from svs.dashboard.rendering import page, paged, redirect
from svs.dashboard.security import FormFields
from svs.dashboard.site import Site, SiteDep
from svs.dashboard.tasks import SentForm, Task, start_task, unfinished_tasks
from svs.data.versions.diff import changes_between
from svs.data.versions.index import describe_version, list_versions, open_manifest, open_version
from svs.errors import UserError
from svs.evaluation.audit import DOUBT, audit_folder, read_report, report_time
from svs.registry import CHAMPION
from svs.registry.reference import check_reference
from svs.settings.layers import with_overrides
from svs.steps.audit import find_auditor
from svs.workspace import Workspace

router = APIRouter(prefix="/data")

LEAD_SECONDS = 2  # of a flagged place, before its loudest moment
PLACE_SECONDS = 8
AUDIT = "the audit of "  # and a version, as the subject of its task
NO_CHAMPION = "There is no champion yet. Name a model's version, alias or folder."


@router.get("")
def all_versions(request: Request, site: SiteDep) -> Response:
    audits = [task for task in unfinished_tasks(site.workspace) if task.subject.startswith(AUDIT)]
    return page(request, "data.html", tasks=audits, versions=paged(request, list_versions(site.workspace)))


@router.get("/{version}")
def one_version(request: Request, site: SiteDep, version: str, since: str | None = None) -> Response:
    return _render(request, site, version, since)


@router.post("/{version}/audit")
def start_audit(request: Request, site: SiteDep, version: str, fields: FormFields) -> Response:
    if describe_version(site.workspace, version) is None:
        raise HTTPException(404)
    model = str(fields.get("model", "")).strip()
    settings = with_overrides(site.settings(), {"data.audit.model": model or None})
    try:
        check_reference(site.workspace, model or CHAMPION, settings.name)
    except UserError as error:
        return _render(request, site, version, None, model, {"model": str(error) if model else NO_CHAMPION})

    def work() -> None:
        auditor = find_auditor(site.workspace, settings)
        if auditor is None:
            raise UserError(NO_CHAMPION)
        auditor.audit(open_version(site.workspace, version))
        auditor.save(version)

    task = Task(
        subject=AUDIT + version,
        page=url("data", version),
        label=f"Auditing the data {version[:8]} with {f'the model {model}' if model else 'the champion'}",
        form=SentForm.of(request, fields),
    )
    start_task(site.workspace, task, work)
    return redirect("data", version)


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


def _render(
    request: Request,
    site: Site,
    version: str,
    since: str | None,
    model: str | None = None,
    errors: dict[str, str] | None = None,
) -> Response:
    workspace = site.workspace
    tasks = [task for task in unfinished_tasks(workspace) if task.subject == AUDIT + version]
    versions = {one.version: one for one in list_versions(workspace)}
    if version not in versions:
        raise HTTPException(404)
    data = versions[version]
    if since is None:
        same_source = (one for one in versions.values() if one.source == data.source)
        since = next((one.version for one in same_source if one.created < data.created), "")
    if since and since not in versions:
        raise UserError(f"There is no data version {since!r}. See `svs data list`.")
    compared = sorted([versions[since], data], key=lambda one: one.created) if since else []
    changes, unchanged = _changes(workspace, *(one.version for one in compared)) if since else ([], 0)
    others = {
        key: f"{'Newer' if versions[key].created > data.created else 'Older'}: {label}"
        for key, label in version_choices(workspace).items()
        if key in versions and key != version
    }
    audit = read_report(workspace, version)
    if model is None:
        asked = [task.form.fields.get("model", "") for task in tasks if task.form]
        model = asked[-1] if asked else site.settings().data.audit.model or ""
    return page(
        request,
        "data_version.html",
        422 if errors else 200,
        data=data,
        warnings=paged(request, data.warnings, "warnings", 10),
        songs=paged(request, open_manifest(workspace, version).songs(), size=15),
        others=others,
        since=since,
        compared=compared,
        changes=paged(request, changes, "changes", 15),
        unchanged=unchanged,
        audit=audit,
        audited=audit and report_time(workspace, version),
        sure=paged(request, audit.sure if audit else [], "sure", 10),
        doubtful=paged(request, audit.doubtful if audit else [], "doubtful", 10),
        doubt=DOUBT,
        tasks=tasks,
        values={"model": model},
        errors=errors or {},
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
