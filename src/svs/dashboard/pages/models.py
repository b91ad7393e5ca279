"""Models: their versions, the gate's results, and changing the champion."""

from collections.abc import Callable
from typing import Annotated

from fastapi import APIRouter, Depends, Request, Response
from fastapi.responses import HTMLResponse

from svs import actions
from svs.dashboard import links
from svs.dashboard.choices import version_choices
from svs.dashboard.rendering import page, paged, redirect
from svs.dashboard.security import POLICY, REPORT_POLICY, FormFields
from svs.dashboard.site import Site, SiteDep
from svs.errors import UserError
from svs.launch.runs import list_runs
from svs.registry import CANDIDATE, CHAMPION
from svs.registry.documents import report_with_verdict
from svs.registry.gate import promotion
from svs.registry.gate.decisions import Decision, history
from svs.registry.versions import aliased_version, get_version, list_versions

router = APIRouter(prefix="/models")


def _registered(site: SiteDep, name: str) -> str:
    site.models(name)
    return name


Name = Annotated[str, Depends(_registered)]


@router.get("")
def all_versions(
    request: Request, site: SiteDep, name: str | None = None, task: str | None = None
) -> Response:
    watched = site.tasks.get(task)  # before the registry is read, or it could be shown done too early
    name, names = site.models(name)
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
        task=watched,
    )


@router.get("/{name}/{number}")
def one_version(
    request: Request, site: SiteDep, name: Name, number: int, task: str | None = None
) -> Response:
    workspace = site.workspace
    watched = site.tasks.get(task)
    version = get_version(workspace, name, number)
    decisions = [decision for decision in history(workspace, name)[::-1] if decision.version == number]
    made = {"name": name, "version": number}
    figures = next((decision.figures for decision in decisions if decision.figures), None)
    return page(
        request,
        "version.html",
        version=version,
        verdict=next((decision for decision in decisions if decision.figures), None),
        tracks=paged(request, figures.tracks_worst_first if figures else [], "tracks", 10),
        decisions=paged(request, decisions, "history", 10),
        run=next(
            (run for run in list_runs(workspace) if made.items() <= run.result("register").items()), None
        ),
        links={"MLflow": links.mlflow(workspace, "models", name, "versions", number)},
        data_versions=version_choices(workspace),
        task=watched,
    )


@router.get("/{name}/{number}/report")
def report(site: SiteDep, name: Name, number: int) -> Response:
    text = report_with_verdict(site.workspace, name, number, dashboard="")
    return HTMLResponse(text, headers={POLICY: REPORT_POLICY})


@router.post("/{name}/{number}/promote")
def promote_version(site: SiteDep, name: Name, number: int, fields: FormFields) -> Response:
    force = "force" in fields
    reason = _reason(fields)
    data_version = str(fields.get("data", "")) or None
    if force and not reason:
        raise UserError("Forcing needs a reason, which the history keeps. Go back and give one.")

    def work() -> Decision:
        return actions.promote(
            site.caller(), version=str(number), data=data_version, force=force, reason=reason, name=name
        )

    return _start_decision(site, name, number, "Forcing" if force else "Judging", work)


@router.post("/{name}/{number}/approve")
def approve(site: SiteDep, name: Name, number: int, fields: FormFields) -> Response:
    def work() -> Decision:
        return promotion.approve(site.workspace, name, number, actor=site.actor, reason=_reason(fields))

    return _start_decision(site, name, number, "Approving", work)


@router.post("/{name}/rollback")
def rollback(site: SiteDep, name: Name, fields: FormFields) -> Response:
    def work() -> Decision:
        # A form that is sent twice, or late, must not go back further than its button said.
        champion = aliased_version(site.workspace, name, CHAMPION)
        if str(champion or "") != fields.get("champion"):
            raise UserError("The champion has changed since that page was shown, so nothing was rolled back.")
        return actions.rollback(site.caller(), reason=_reason(fields), name=name)

    return redirect("models", name=name, task=site.tasks.start(f"Rolling back {name}", work).id)


def _start_decision(site: Site, name: str, number: int, verb: str, work: Callable[[], Decision]) -> Response:
    return redirect("models", name, number, task=site.tasks.start(f"{verb} {name} version {number}", work).id)


def _reason(fields: FormFields) -> str | None:
    return str(fields.get("reason", "")).strip() or None
