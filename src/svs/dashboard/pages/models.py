"""Models: their versions, the gate's results, and changing the champion."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Annotated

from fastapi import APIRouter, Depends, Request, Response
from fastapi.responses import HTMLResponse, RedirectResponse

from svs import actions
from svs.dashboard import links
from svs.dashboard.choices import version_choices
from svs.dashboard.links import url
from svs.dashboard.pages.listen import NO_RIVAL
from svs.dashboard.preview_cache import song_key
from svs.dashboard.rendering import page, paged, redirect
from svs.dashboard.security import POLICY, REPORT_POLICY, FormFields
from svs.dashboard.site import Site, SiteDep
from svs.dashboard.tasks import SentForm, Task, read_tasks, start_task
from svs.data.versions.index import open_manifest
from svs.errors import UserError
from svs.launch.runs import list_runs
from svs.registry import CANDIDATE, CHAMPION
from svs.registry.documents import report_with_verdict
from svs.registry.gate import promotion
from svs.registry.gate.decisions import Decision, history
from svs.registry.listing import list_versions
from svs.registry.versions import aliased_version, get_version

router = APIRouter(prefix="/models")


def _registered(site: SiteDep, name: str) -> str:
    site.models(name)
    return name


Name = Annotated[str, Depends(_registered)]


@router.get("")
def all_versions(
    request: Request, site: SiteDep, name: str | None = None, task: str | None = None
) -> Response:
    name, names = site.models(name)
    tasks = read_tasks(site.workspace, _subject(name)) if name else []
    versions = list_versions(site.workspace, name) if name else []
    aliased = {alias: version for version in versions for alias in version.aliases}
    decisions = history(site.workspace, name, figures=False) if name else []
    return page(
        request,
        "models.html",
        name=name,
        names=names,
        versions=paged(request, versions, size=15),
        champion=aliased.get(CHAMPION),
        candidate=aliased.get(CANDIDATE),
        earlier=promotion.earlier_champions(decisions),
        decisions=paged(request, decisions[::-1], "history", 10),
        tasks=tasks,
        outcome=_outcome(tasks, task, decisions),
    )


@router.get("/{name}/{number}")
def one_version(
    request: Request, site: SiteDep, name: Name, number: int, task: str | None = None
) -> Response:
    workspace = site.workspace
    tasks = read_tasks(workspace, _subject(name))
    version = get_version(workspace, name, number)
    every_decision = history(workspace, name)
    decisions = [decision for decision in every_decision[::-1] if decision.concerns(number)]
    verdict = next((d for d in decisions if d.version == number and d.figures), None)
    made = {"name": name, "version": number}
    figures = verdict.figures if verdict else None
    return page(
        request,
        "version.html",
        name=name,
        version=version,
        verdict=verdict,
        tracks=paged(request, figures.tracks_worst_first if figures else [], "tracks", 10),
        decisions=paged(request, decisions, "history", 10),
        run=next(
            (run for run in list_runs(workspace) if made.items() <= run.result("register").items()), None
        ),
        links={"MLflow": links.mlflow(workspace, "models", name, "versions", number)},
        data_versions=version_choices(workspace),
        tasks=tasks,
        outcome=_outcome(tasks, task, every_decision),
    )


@router.get("/{name}/{number}/report")
def report(site: SiteDep, name: Name, number: int) -> Response:
    text = report_with_verdict(site.workspace, name, number, dashboard="")
    return HTMLResponse(text, headers={POLICY: REPORT_POLICY})


@router.get("/{name}/{number}/worst-song")
def worst_song(site: SiteDep, name: Name, number: int) -> Response:
    """Listen, on the song and between the two models of the gate's latest comparison. Verdicts link here."""
    decisions = reversed(history(site.workspace, name))
    judged = next((d for d in decisions if d.version == number and d.summary.worst_song), None)
    data = judged.figures.data_version if judged and judged.figures else None
    if judged is None or data is None:
        raise UserError(
            f"The gate has scored no song of version {number}. Run `svs models promote {number}`."
        )
    songs = open_manifest(site.workspace, data).songs("valid")
    song = next(song for song in songs if song.name == judged.summary.worst_song)
    rival = judged.previous or NO_RIVAL
    return redirect("listen", name=name, challenger=number, rival=rival, data=data, song=song_key(song))


@router.post("/{name}/{number}/promote")
def promote_version(request: Request, site: SiteDep, name: Name, number: int, fields: FormFields) -> Response:
    force = "force" in fields
    reason = _reason(fields)
    data_version = str(fields.get("data", "")) or None
    caller = site.caller(assignments=["gate.time_budget=null"] if "any_speed" in fields else [])
    if force and not reason:
        raise UserError("Forcing needs a reason, which the history keeps. Give one.")

    def work() -> Decision:
        return actions.promote(
            caller, version=str(number), data=data_version, force=force, reason=reason, name=name
        )

    verb = "Forcing" if force else "Judging"
    return _start_decision(site, name, number, verb, SentForm.of(request, fields), work)


@router.post("/{name}/{number}/approve")
def approve(request: Request, site: SiteDep, name: Name, number: int, fields: FormFields) -> Response:
    def work() -> Decision:
        return promotion.approve(site.workspace, name, number, actor=site.actor, reason=_reason(fields))

    return _start_decision(site, name, number, "Approving", SentForm.of(request, fields), work)


@router.post("/{name}/rollback")
def rollback(request: Request, site: SiteDep, name: Name, fields: FormFields) -> Response:
    def work() -> Decision:
        # A form that is sent twice, or late, must not go back further than its button said.
        champion = aliased_version(site.workspace, name, CHAMPION)
        if str(champion or "") != fields.get("champion"):
            raise UserError("The champion has changed since that page was shown, so nothing was rolled back.")
        return actions.rollback(site.caller(), reason=_reason(fields), name=name)

    return _start_decision(site, name, None, "Rolling back", SentForm.of(request, fields), work)


def _start_decision(
    site: Site, name: str, number: int | None, verb: str, form: SentForm, work: Callable[[], Decision]
) -> Response:
    """A decision on the version `number`, or else on the model as a whole."""
    address = partial(url, "models", name, number) if number else partial(url, "models", name=name)
    label = f"{verb} {name} version {number}" if number else f"{verb} {name}"
    task = Task(subject=_subject(name), page=address(), label=label, form=form)
    started = start_task(site.workspace, task, lambda: work().time)
    return RedirectResponse(address(task=started.id), 303)


def _subject(name: str) -> str:
    return f"the model {name}"


def _outcome(tasks: Sequence[Task], task_id: str | None, decisions: Sequence[Decision]) -> Decision | None:
    """What that task decided, for as long as it is the latest decision. After that it is history."""
    decided = next((task.result for task in tasks if task.id == task_id), None)
    return decisions[-1] if decisions and decisions[-1].time == decided else None


def _reason(fields: FormFields) -> str | None:
    return str(fields.get("reason", "")).strip() or None
