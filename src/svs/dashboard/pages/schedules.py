"""Schedules: adding, editing, pausing and removing them."""

from collections.abc import Mapping
from typing import Literal

from fastapi import APIRouter, Request, Response

from svs.compat.stored_settings import read_stored_settings
from svs.dashboard.choices import (
    PATH,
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
from svs.settings.layers import with_overrides

BLANK = {"name": "", "cron": "0 3 * * 1", "timezone": "", "fine_tune": "", "webhook": "", "backend": ""}

EDITED = ("cron", "timezone", "fine_tune", "webhook", "no_webhook", "source", "path")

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


@router.get("/{name}/edit")
def edit_form(request: Request, site: SiteDep, name: str) -> Response:
    schedule = schedules.get_schedule(site.workspace, name)
    values = dict.fromkeys(EDITED, "") | {"cron": schedule.cron, "timezone": schedule.timezone}
    values["fine_tune"] = "on" if schedule.fine_tune else ""
    values |= source_fields(schedule.settings["data"]["source"], source_choices(site.workspace))
    return _render(request, site, values, {}, schedule)


@router.post("/{name}/edit")
def edit(request: Request, site: SiteDep, name: str, fields: FormFields) -> Response:
    schedule = schedules.get_schedule(site.workspace, name)
    values = {field: str(fields.get(field, "")).strip() for field in EDITED}
    settings = None
    if schedule.settings["data"]["source"] != (
        values["path"] if values["source"] == PATH else values["source"]
    ):
        try:
            source = schedules.seen_from(schedule, chosen_source(site.workspace, values, schedule.backend))
        except UserError as error:
            return _render(request, site, values, {"source": str(error)}, schedule)
        settings = with_overrides(read_stored_settings(schedule.settings), {"data.source": source})
    try:
        schedules.edit_schedule(
            site.workspace,
            name,
            cron=values["cron"],
            timezone=values["timezone"] or "UTC",
            settings=settings,
            fine_tune=bool(values["fine_tune"]),
            webhook=values["webhook"] or ("" if values["no_webhook"] else None),
        )
    except UserError as error:
        return _render(request, site, values, by_field(error, ("cron", "timezone", "webhook")), schedule)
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


def _render(
    request: Request,
    site: Site,
    values: Mapping[str, str],
    errors: Mapping[str, str],
    editing: schedules.Schedule | None = None,
) -> Response:
    if values["webhook"]:  # a secret is not sent back
        values = {**values, "webhook": ""}
        errors = {"webhook": "Enter the address again: it is never shown.", **errors}
    return page(
        request,
        "schedules.html",
        422 if errors else 200,
        schedules=schedules.list_schedules(site.workspace),
        editing=editing,
        values=values,
        errors=errors,
        sources=source_choices(site.workspace),
        backends=backend_choices(),
    )
