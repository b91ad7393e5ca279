"""Schedules: adding, pausing and removing them."""

from collections.abc import Mapping
from typing import Literal

from fastapi import APIRouter, Request, Response

from svs.dashboard.choices import (
    backend_choices,
    by_field,
    chosen_backend,
    chosen_source,
    source_choices,
    source_fields,
    usual_backend,
    usual_source,
)
from svs.dashboard.rendering import page, redirect
from svs.dashboard.security import FormFields
from svs.dashboard.site import Site, SiteDep
from svs.errors import UserError
from svs.launch import schedules

BLANK = {"name": "", "cron": "0 3 * * 1", "timezone": "", "fine_tune": "", "webhook": "", "backend": ""}

router = APIRouter(prefix="/schedules")


@router.get("")
def all_schedules(request: Request, site: SiteDep) -> Response:
    source = source_fields(usual_source(site.workspace, site.settings()), source_choices(site.workspace))
    return _render(request, site, BLANK | source | {"backend": usual_backend()}, {})


@router.post("")
def add(request: Request, site: SiteDep, fields: FormFields) -> Response:
    values = {name: str(fields.get(name, "")).strip() for name in (*BLANK, "source", "path")}
    backend = chosen_backend(values["backend"] or "local")
    try:
        source = chosen_source(site.workspace, values, backend)
    except UserError as error:
        return _render(request, site, values, {"source": str(error)})
    try:
        schedules.add_schedule(
            site.workspace,
            values["name"],
            values["cron"],
            values["timezone"] or "UTC",
            site.settings(source=source),
            fine_tune=bool(values["fine_tune"]),
            webhook=values["webhook"] or None,
            backend=backend,
        )
    except UserError as error:
        return _render(request, site, values, by_field(error, ("name", "cron", "timezone", "webhook")))
    return redirect("schedules")


@router.post("/{name}/{action}")
def change(site: SiteDep, name: str, action: Literal["pause", "resume", "remove"]) -> Response:
    actions = {
        "pause": schedules.pause_schedule,
        "resume": schedules.resume_schedule,
        "remove": schedules.remove_schedule,
    }
    actions[action](site.workspace, name)
    return redirect("schedules")


def _render(request: Request, site: Site, values: Mapping[str, str], errors: Mapping[str, str]) -> Response:
    if values["webhook"]:  # a secret is not sent back
        values = {**values, "webhook": ""}
        errors = {"webhook": "Enter the address again: it is never shown.", **errors}
    return page(
        request,
        "schedules.html",
        422 if errors else 200,
        schedules=schedules.list_schedules(site.workspace),
        values=values,
        errors=errors,
        sources=source_choices(site.workspace),
        backends=backend_choices(),
    )
