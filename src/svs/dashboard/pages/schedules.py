"""Schedules: adding, editing, pausing and removing them."""

from collections.abc import Mapping
from typing import Literal

from fastapi import APIRouter, Request, Response

from svs.compat.stored_settings import read_stored_settings
from svs.dashboard.choices import (
    PATH,
    backend_choices,
    by_field,
    check_songs,
    chosen_backend,
    chosen_source,
    source_choices,
    source_fields,
    usual_backend,
    usual_source,
)
from svs.dashboard.rendering import page, redirect
from svs.dashboard.schedule_status import schedule_statuses
from svs.dashboard.security import FormFields, is_sent_by_script
from svs.dashboard.site import Site, SiteDep
from svs.errors import UserError
from svs.launch import schedules
from svs.schedules.records import read_schedules
from svs.settings import Settings
from svs.settings.layers import with_overrides

BLANK = {"name": "", "cron": "0 3 * * 1", "timezone": "", "fine_tune": "", "webhook": "", "backend": ""}

EDITED = ("cron", "timezone", "fine_tune", "webhook", "no_webhook", "source", "path")
CHECKED = ("name", "cron", "timezone", "webhook")

router = APIRouter(prefix="/schedules")


@router.get("")
def all_schedules(request: Request, site: SiteDep) -> Response:
    source = source_fields(usual_source(site.workspace, site.settings()), source_choices(site.workspace))
    return _render(request, site, BLANK | source | {"backend": usual_backend()}, {})


@router.post("")
def add(request: Request, site: SiteDep, fields: FormFields) -> Response:
    values = {name: str(fields.get(name, "")).strip() for name in (*BLANK, "source", "path")}
    backend = chosen_backend(values["backend"] or "local")
    source, errors = _source(site, site.settings(), values, backend)
    errors |= _mistakes(values["name"], values)
    if values["name"] in read_schedules(site.workspace):
        errors["name"] = f"There is already a schedule {values['name']!r}. Choose another name, or edit that."
    if errors:
        return _render(request, site, values, errors)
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
        return _render(request, site, values, by_field(error, CHECKED))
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
    errors = _mistakes(name, values)
    if values["webhook"] and values["no_webhook"]:
        errors["webhook"] = "Either give an address, or remove the webhook."
    settings = None
    typed_source = values["path"] if values["source"] == PATH else values["source"]
    if typed_source != schedule.settings["data"]["source"]:
        stored = read_stored_settings(schedule.settings)
        source, source_errors = _source(site, stored, values, schedule.backend)
        errors |= source_errors
        if not source_errors:
            settings = with_overrides(stored, {"data.source": schedules.seen_from(schedule, source)})
    if errors:
        return _render(request, site, values, errors, schedule)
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
        return _render(request, site, values, by_field(error, CHECKED), schedule)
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


@router.post("/scheduler")
def switch_scheduler(site: SiteDep, fields: FormFields) -> Response:
    if "stop" in fields:
        site.scheduler.stop()
    else:
        site.scheduler.start(site.workspace)
    return redirect("schedules")


def _source(
    site: Site, base: Settings, values: Mapping[str, str], backend: str
) -> tuple[str, dict[str, str]]:
    """The form's source, and its mistake if it has one."""
    try:
        source = chosen_source(site.workspace, values, backend)
        if backend == "local":
            check_songs(site.workspace, base.data, source)
    except UserError as error:
        return "", {"source": str(error)}
    return source, {}


def _mistakes(name: str, values: Mapping[str, str]) -> dict[str, str]:
    try:
        schedules.check_schedule(name, values["cron"], values["timezone"] or "UTC", values["webhook"])
    except UserError as error:
        return by_field(error, CHECKED)
    return {}


def _render(
    request: Request,
    site: Site,
    values: Mapping[str, str],
    errors: Mapping[str, str],
    editing: schedules.Schedule | None = None,
) -> Response:
    if values["webhook"] and not is_sent_by_script(request):
        errors = {"webhook": "Enter the address again: it is never shown.", **errors}
    return page(
        request,
        "schedules.html",
        422 if errors else 200,
        statuses=schedule_statuses(site.workspace),
        is_scheduler=site.scheduler.is_running,
        editing=editing,
        values={**values, "webhook": ""},  # a secret is not sent back
        errors=errors,
        sources=source_choices(site.workspace),
        backends=backend_choices(),
    )
