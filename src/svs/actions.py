"""What a user asks of a project. The command line, the dashboard and `svs.Project` all call these.

Each turns its arguments into settings, calls the steps, and returns a result. A step is imported when it is
needed, so that `svs --help` is quick and a `Project` brings no library into its user's process.
Relative paths start at the working directory.
"""

import getpass
import logging
import os
import secrets
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from svs.errors import RunFailedError, UserError
from svs.evaluation.results import REPORT
from svs.progress import Display
from svs.results import (
    Chained,
    Decision,
    Ensembled,
    Evaluated,
    Outcome,
    Prepared,
    Registered,
    SearchResult,
    Started,
    Trained,
)
from svs.settings import Settings, validate
from svs.settings.strict import Assignment
from svs.workspace import Workspace

if TYPE_CHECKING:
    from svs.runs.records import RunRecord

log = logging.getLogger(__name__)

USUAL_START_SECONDS = 20  # every pod waits a little, which is not worth a line


def current_user() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):  # a container's user may have no name
        return f"user {os.getuid()}"


@dataclass(frozen=True)
class Caller:
    """Who asks, in which workspace and with which settings, and how they are shown the progress."""

    workspace: Workspace
    params: Path | None = None
    profile: str | None = None
    assignments: Sequence[Assignment] = ()
    actor: str = field(default_factory=current_user)  # for the history
    display: Display = field(default_factory=Display)

    def settings(
        self,
        flags: Mapping[str, Any] | None = None,
        preset: str | None = None,
        searching: bool = False,
        training: bool = True,
        resumes: bool = False,
    ) -> Settings:
        """The checked settings. `flags` maps a setting to its flag's value, or None if not given.

        An action that `resumes` keeps the settings of its stopped work, should its profile have changed.
        """
        from svs.steps.configure import configure

        resolved = configure(self.params, self.profile, preset, self.assignments, flags, searching, training)
        if not (resumes and self.profile):
            return resolved.settings
        from svs.steps.stopped_work import settings_to_go_on_with

        return settings_to_go_on_with(self.workspace, resolved, searching)

    def with_budget(self, steps: int | None, minutes: float | None) -> Self:
        return replace(self, assignments=budget(self.assignments, steps, minutes))


def budget(
    assignments: Sequence[Assignment] | None, steps: int | None, minutes: float | None
) -> list[Assignment]:
    """`assignments`, then `--steps` and `--minutes`: either one replaces the settings' whole budget."""
    given = list(assignments or [])
    if steps is not None or minutes is not None:
        given.append({"train.steps": steps, "train.minutes": minutes})
    return given


def cache_salt(fresh: bool) -> str | None:
    """It becomes one of the run's settings, so a fresh run that is resumed finds its own work."""
    return f"fresh-{secrets.token_hex(4)}" if fresh else None


def prepare(caller: Caller, *, source: str | None = None) -> Prepared:
    return _prepare(caller, caller.settings({"data.source": source}, training=False))


def _prepare(caller: Caller, settings: Settings, models: Sequence[str] = ()) -> Prepared:
    from svs.steps.prepare import prepare as prepare_step

    caller.workspace.check_writable()
    with caller.display.stage("prepare"):
        return prepare_step(caller.workspace, settings, models)


def search(
    caller: Caller,
    *,
    data: str | None = None,
    init: str | None = None,
    study: str | None = None,
    minutes: float | None = None,
    trials: int | None = None,
    workers: int | None = None,
    vary: dict[str, Any] | None = None,
) -> SearchResult:
    from svs.steps.fit_check import check_fits
    from svs.steps.search import search as search_step

    flags = {
        "data.source": data,
        "train.init": init,
        "search.study": study,
        "search.total_minutes": minutes,
        "search.trials": trials,
        "search.workers": workers,
    }
    if vary:
        space = {"search.space": vary, "search.presets": {}}
        caller = replace(caller, assignments=[space, *caller.assignments])
    settings = caller.settings(flags, searching=True, resumes=True)
    check_fits(settings)
    version = _prepare(caller, settings).version
    with caller.display.stage("search"):
        result = search_step(caller.workspace, settings, version)
    if result is None:
        raise UserError(
            "There is nothing to search. Give --minutes or --trials, "
            "and a search.space (with --init, of fine_tune)."
        )
    return result


def train(
    caller: Caller,
    *,
    out: Path,
    data: str | None = None,
    preset: str | None = None,
    steps: int | None = None,
    minutes: float | None = None,
    nproc: int | None = None,
    init: str | None = None,
    name: str | None = None,
) -> Trained:
    from svs.steps.buildable import check_buildable
    from svs.steps.fit_check import check_fits
    from svs.steps.train import train as train_step

    flags = {"data.source": data, "train.init": init, "name": name, "distributed.processes": nproc}
    settings = caller.with_budget(steps, minutes).settings(flags, preset, resumes=True)
    check_buildable(settings, searching=False)
    check_fits(settings)
    version = _prepare(caller, settings).version
    with caller.display.stage("train"):
        return train_step(caller.workspace, settings, version, out.resolve())


def evaluate(
    caller: Caller,
    *,
    out: Path,
    data: str | None = None,
    model: str | None = None,
    estimates: Path | None = None,
    split: str | None = None,
    engine: str | None = None,
    backend: str | None = None,
    name: str | None = None,
) -> Evaluated:
    from svs.steps.evaluate import check_request
    from svs.steps.evaluate import evaluate as evaluate_step

    flags = {
        "data.source": data,
        "evaluate.split": split,
        "evaluate.engine": engine,
        "separate.backend": backend,
        "name": name,
    }
    settings = caller.settings(flags, training=False)
    out = out.resolve()
    check_request(settings, out, model, estimates)
    version = _prepare(caller, settings, [model] if model else []).version
    with caller.display.stage("evaluate"):
        found = evaluate_step(caller.workspace, settings, version, out, model=model, estimates=estimates)
    return Evaluated(**dict(found), report=out / REPORT)


def ensemble(
    caller: Caller,
    *,
    models: list[str],
    out: Path,
    data: str | None = None,
    weights: list[float] | None = None,
    flips: bool = False,
    name: str | None = None,
) -> Ensembled:
    from svs.steps import combine

    combine.check_request(models, data, weights, flips)
    settings = caller.settings({"data.source": data, "name": name}, training=False)
    model = combine.open_ensemble(caller.workspace, settings, models, weights, flips, out)
    if data is None:
        return combine.write_ensemble(model, models, out)
    version = _prepare(caller, settings, models).version
    with caller.display.stage("fit"):
        return combine.write_fitted(caller.workspace, settings, version, model, models, out)


def chain(
    caller: Caller, *, first: str, second: str, out: Path, stem: str | None = None, name: str | None = None
) -> Chained:
    from svs.steps.combine import write_chain

    settings = caller.settings({"name": name}, training=False)
    return write_chain(caller.workspace, settings, first, second, stem, out)


def register(
    caller: Caller, *, folder: Path, evaluation: Path | None = None, name: str | None = None
) -> Registered:
    from svs.steps.register import register as register_step

    settings = caller.settings({"name": name}, training=False)
    with caller.display.stage("register"):
        return register_step(caller.workspace, settings, folder, evaluation)


def promote(
    caller: Caller,
    *,
    version: str,
    data: str | None = None,
    force: bool = False,
    reason: str | None = None,
    name: str | None = None,
) -> Decision:
    from svs.registry.versions import find_version
    from svs.steps.promote import promote as promote_step

    workspace = caller.workspace
    settings = caller.settings({"data.source": data, "name": name}, training=False)
    name = registered_name(workspace, settings.name)
    number = find_version(workspace, name, version)
    data_version = None if data is None else _prepare(caller, settings, [str(number)]).version
    with caller.display.stage("promote"):
        return promote_step(
            workspace, settings, name, number, data_version, actor=caller.actor, force=force, reason=reason
        )


def rollback(caller: Caller, *, reason: str | None = None, name: str | None = None) -> Decision:
    from svs.registry.gate import promotion

    name = chosen_name(caller, name)
    return promotion.rollback(caller.workspace, name, actor=caller.actor, reason=reason)


def chosen_name(caller: Caller, name: str | None) -> str:
    """The registered model that `name` or else params.yaml names. No other setting can stop a rollback."""
    from svs.settings.layers import PARAMS_FILE, file_layer

    file = caller.params or PARAMS_FILE
    if name is None and file.exists():
        name = validate(Settings, {"name": file_layer(file).values.get("name")}).name
    return registered_name(caller.workspace, name)


def registered_name(workspace: Workspace, name: str | None) -> str:
    from svs.registry.listing import check_registered
    from svs.registry.reference import resolve_name

    name = resolve_name(workspace, name)
    check_registered(workspace, name)
    return name


def run(
    caller: Caller,
    *,
    data: str | None = None,
    init: str | None = None,
    preset: str | None = None,
    name: str | None = None,
    fresh: bool = False,
    webhook: str | None = None,
    detach: bool = False,
) -> Outcome | Started:
    from svs.launch.runs import start_run
    from svs.runs.outcome import outcome_of

    flags = {"data.source": data, "train.init": init, "name": name, "cache_salt": cache_salt(fresh)}
    settings = caller.settings(flags, preset, searching=True, resumes=True)
    run_id = start_run(caller.workspace, settings, caller.actor, attached=not detach, webhook=webhook)
    if detach:
        return Started(run_id=run_id, url=None)
    return outcome_of(wait_for_run(caller, run_id))


def wait_for_run(caller: Caller, run_id: str) -> "RunRecord":
    """Show a run's steps until it ends, and raise unless it ended well. An interrupt cancels a local run."""
    from svs.launch.runs import cancel_run, get_run, watch_run
    from svs.runs.outcome import outcome_of

    record = get_run(caller.workspace, run_id)
    said: set[str] = set()
    try:
        with caller.display.steps() as update:
            for record in watch_run(caller.workspace, run_id):
                for step in record.steps.values():
                    update(step.name, step.fraction, step.detail, step.state == "succeeded")
                waiting = record.waiting
                if waiting and waiting.seconds > USUAL_START_SECONDS and waiting.words not in said:
                    said.add(waiting.words)
                    log.info("%s", waiting.words)
    except KeyboardInterrupt:
        if record.backend == "kfp":
            raise RunFailedError(
                f"The run goes on in Kubeflow. `svs runs cancel {run_id}` stops it."
            ) from None
        record = cancel_run(caller.workspace, run_id)
    if record.state == "cancelled":
        raise RunFailedError(f"The run was cancelled. `svs runs resume {run_id}` goes on from there.")
    if any(step.user_fault for step in record.steps.values()):
        raise UserError(str(record.error))
    if record.state == "failed":
        raise RunFailedError(f"{record.error}\n`svs runs logs {run_id}` shows more.")
    if record.is_complete:
        for warning in outcome_of(record).warnings:
            log.warning("%s", warning)
    return record


def serve(
    caller: Caller,
    *,
    model: str | None = None,
    port: int | None = None,
    host: str | None = None,
    allow_unauthenticated: bool = False,
    backend: str | None = None,
    name: str | None = None,
    on_ready: Callable[[str], None] | None = None,
) -> None:
    from svs.serving.access import Access

    flags = {"name": name, "serve.host": host, "serve.port": port, "separate.backend": backend}
    settings = caller.settings(flags, training=False)
    access = Access.for_host(settings.serve.host, allow_unauthenticated, for_clients=True)

    from svs.serving.server import serve as run_server

    run_server(caller.workspace, settings, access, model, on_ready)


def fetch_model(
    caller: Caller,
    *,
    out: Path,
    model: str,
    device: str | None = None,
    backend: str | None = None,
    name: str | None = None,
) -> Settings:
    """Copy a model to the folder `out`, and return the settings that `svs separate` would run it with."""
    from svs.models.folder import save_model
    from svs.registry.reference import open_model

    settings = caller.settings({"name": name, "device": device, "separate.backend": backend}, training=False)
    with caller.display.stage("load"):
        save_model(open_model(caller.workspace, model, settings.name), out)
    return settings
