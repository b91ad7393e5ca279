"""Schedules that are declared in a file. Applying the same file again changes nothing."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from svs.errors import UserError
from svs.launch import recurring
from svs.launch.definition import check_reachable
from svs.launch.schedules import add_schedule, check_schedule, edit_schedule, remove_schedule
from svs.schedules.records import Schedule, read_schedules
from svs.schedules.webhook import check_webhook
from svs.settings import Settings, validate
from svs.settings.layers import flatten
from svs.settings.schema import Backend
from svs.settings.strict import LenientModel
from svs.settings.yaml_reader import read_yaml
from svs.steps.configure import configure
from svs.workspace import Workspace

Change = Literal["added", "changed", "unchanged", "removed"]


class _Entry(LenientModel):
    cron: str
    timezone: str = "UTC"
    profile: str | None = None
    preset: str | None = None
    settings: dict[str, Any] = {}
    fine_tune: bool = False
    paused: bool | None = None  # None leaves it to `svs schedule pause` and `resume`
    webhook_variable: str | None = None  # the address is often a secret, and the file is in git


@dataclass(frozen=True)
class _Declared:
    entry: _Entry
    settings: Settings
    webhook: str


def apply_schedules(
    workspace: Workspace, file: Path, backend: Backend, params: Path | None = None, prune: bool = False
) -> Iterator[tuple[str, Change]]:
    """Make the schedules those of `file`, all of which is checked first. `prune` removes the others."""
    stored = read_schedules(workspace)
    declared = {}
    for name, values in _read(file).items():
        with _blaming(file, name):
            declared[name] = _resolve(name, values, backend, params)
            if name in stored and stored[name].backend != backend:
                raise UserError(
                    f"It exists with --backend {stored[name].backend}. Give that, or remove it first."
                )
    for name, wanted in declared.items():
        with _blaming(file, name):
            change = (
                _update(workspace, stored[name], wanted)
                if name in stored
                else _add(workspace, name, wanted, backend)
            )
        yield name, change
    for name, schedule in stored.items():
        if prune and name not in declared and schedule.backend == backend:
            remove_schedule(workspace, name)
            yield name, "removed"


def _read(file: Path) -> dict[str, Any]:
    document = read_yaml(file)
    if not (
        isinstance(document, dict)
        and list(document) == ["schedules"]
        and isinstance(document["schedules"], dict)
    ):
        raise UserError(
            f"{file} should hold only `schedules:`, with a section for each schedule, or {{}} for none."
        )
    return {str(name): values for name, values in document["schedules"].items()}


def _resolve(name: str, values: Any, backend: Backend, params: Path | None) -> _Declared:
    entry = validate(_Entry, values)
    check_schedule(name, entry.cron, entry.timezone)
    assignments = [
        f"{path}={json.dumps(value, default=str, ensure_ascii=False)}"
        for path, value in flatten(entry.settings)
    ]
    settings = configure(params, entry.profile, entry.preset, assignments, searching=True).settings
    if backend == "kfp":
        check_reachable(settings)
    if entry.webhook_variable is None:
        return _Declared(entry, settings, "")
    address = os.environ.get(entry.webhook_variable)
    if not address:  # its value is not shown, for it may be the address itself
        raise UserError("webhook_variable: no such variable is set. Name the one that holds the address.")
    return _Declared(entry, settings, check_webhook(address))


def _add(workspace: Workspace, name: str, wanted: _Declared, backend: Backend) -> Change:
    entry = wanted.entry
    add_schedule(
        workspace,
        name,
        entry.cron,
        entry.timezone,
        wanted.settings,
        fine_tune=entry.fine_tune,
        webhook=wanted.webhook,
        paused=bool(entry.paused),
        backend=backend,
    )
    return "added"


def _update(workspace: Workspace, old: Schedule, wanted: _Declared) -> Change:
    entry = wanted.entry
    paused = entry.paused
    if paused is None and old.backend == "kfp":
        found = recurring.find(old)
        paused = bool(found and not found.enabled)  # one that KFP has lost only looks paused
    new = edit_schedule(
        workspace,
        old.name,
        cron=entry.cron,
        timezone=entry.timezone,
        settings=wanted.settings,
        fine_tune=entry.fine_tune,
        webhook=wanted.webhook,
        paused=paused,
    )
    return "unchanged" if new == old else "changed"


@contextmanager
def _blaming(file: Path, name: str) -> Iterator[None]:
    try:
        yield
    except UserError as error:
        raise UserError(f"{file}, schedule {name}: {error}") from error
