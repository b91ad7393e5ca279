"""`svs schedule`."""

from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer
from typer import Argument, Option

from svs.cli.options import (
    Assignments,
    Data,
    Init,
    Json,
    Name,
    Params,
    PresetName,
    Profile,
    Webhook,
    settings_from,
)
from svs.cli.output import emit, show_progress, stderr, table
from svs.cli.pipeline import Image, Namespace
from svs.errors import UserError
from svs.settings import Settings
from svs.workspace import Workspace

if TYPE_CHECKING:
    from svs.launch.schedules import Schedule

app = typer.Typer(help="Retrain at set times, on this machine or on Kubeflow.", no_args_is_help=True)

ScheduleName = Annotated[str, Argument(metavar="SCHEDULE", help="The schedule's name.")]
Where = Annotated[
    Literal["local", "kfp"] | None, Option("--backend", help="By default: kfp if SVS_KFP_HOST is set.")
]


@app.command()
def add(
    schedule: ScheduleName,
    cron: Annotated[str, Option(help='Five fields: "0 3 * * 1" is every Monday at 03:00.')],
    timezone: Annotated[str, Option(help="Such as Europe/Berlin.")] = "UTC",
    fine_tune: Annotated[
        bool,
        Option(
            "--fine-tune",
            help="Start from the champion, once there is one. A new champion alone starts no run.",
        ),
    ] = False,
    webhook: Webhook = None,
    backend: Where = None,
    data: Data = None,
    init: Init = None,
    profile: Profile = None,
    preset: PresetName = None,
    name: Name = None,
    image: Image = None,
    namespace: Namespace = None,
    params: Params = None,
    assignments: Assignments = None,
    as_json: Json = False,
) -> None:
    """Add a schedule. It keeps the settings as they are now."""
    from svs.cluster.kfp import configured_host
    from svs.launch.schedules import add_schedule

    flags = {
        "data.source": data,
        "train.init": init,
        "name": name,
        "cluster.image": image,
        "cluster.namespace": namespace,
    }
    settings = settings_from(params, profile, assignments, flags, preset, searching=True)
    backend = backend or ("kfp" if configured_host() else "local")
    with show_progress("schedule"):
        added = add_schedule(
            Workspace.current(),
            schedule,
            cron,
            timezone,
            settings,
            fine_tune=fine_tune,
            webhook=webhook,
            backend=backend,
        )
    emit(as_json, _document(added), _sentence(added))


@app.command()
def edit(
    schedule: ScheduleName,
    cron: Annotated[str | None, Option(help='Five fields: "0 3 * * 1" is every Monday at 03:00.')] = None,
    timezone: Annotated[str | None, Option(help="Such as Europe/Berlin.")] = None,
    fine_tune: Annotated[
        bool | None, Option("--fine-tune/--no-fine-tune", help="Start from the champion, or search anew.")
    ] = None,
    webhook: Annotated[
        str | None, Option(metavar="URL", help='Is told how a run ended. "" removes it.')
    ] = None,
    data: Data = None,
    init: Init = None,
    profile: Profile = None,
    preset: PresetName = None,
    name: Name = None,
    image: Image = None,
    params: Params = None,
    assignments: Assignments = None,
    as_json: Json = False,
) -> None:
    """Change a schedule, and keep what is not given. A run under way goes on as it began."""
    from svs.cluster.step_pods import image_of
    from svs.compat.stored_settings import read_stored_settings
    from svs.launch.schedules import edit_schedule, get_schedule, seen_from

    workspace = Workspace.current()
    old = get_schedule(workspace, schedule)
    flags = {
        "data.source": data and seen_from(old, data),
        "train.init": init and seen_from(old, init),
        "name": name,
        "cluster.image": image,
    }
    settings = None
    if params or profile or preset or assignments or any(flags.values()):
        stored = read_stored_settings(old.settings)
        settings = _edited_settings(stored, params, profile, preset, assignments or [], flags)
    elif (cron, timezone, fine_tune, webhook) == (None, None, None, None):
        raise UserError(f"Nothing was changed. Say what to change: `svs schedule edit {schedule} --help`.")
    with show_progress("schedule"):
        new = edit_schedule(
            workspace,
            schedule,
            cron=cron,
            timezone=timezone,
            settings=settings,
            fine_tune=fine_tune,
            webhook=webhook,
        )
    lines = [_sentence(new)]
    if new.recurring_run != old.recurring_run:
        lines.append(f"Its pods will have the image {image_of(read_stored_settings(new.settings).cluster)}.")
    emit(as_json, _document(new), *lines)


@app.command()
def apply(
    file: Annotated[Path, Argument(metavar="FILE", help="A YAML file of schedules.")],
    prune: Annotated[bool, Option("--prune", help="Also remove the schedules that are not in it.")] = False,
    backend: Where = None,
    params: Params = None,
    as_json: Json = False,
) -> None:
    """Add or change the schedules that a file declares. Those that are as declared are left alone."""
    from svs.cluster.kfp import configured_host
    from svs.launch.schedule_file import apply_schedules

    backend = backend or ("kfp" if configured_host() else "local")
    with show_progress("schedules"):
        changes = dict(apply_schedules(Workspace.current(), file, backend, params, prune))
    lines = [f"{name} is {change}." for name, change in changes.items()]
    emit(as_json, changes, *(lines or [f"{file} declares no schedule."]))


@app.command("list")
def list_(as_json: Json = False) -> None:
    """The schedules, and when each runs next."""
    from svs.launch.schedules import list_schedules

    found = list_schedules(Workspace.current())
    rows = [
        (s.name, f"{s.words} ({s.timezone})", _next(s), s.backend, s.settings["data"]["source"])
        for s in found
    ]
    names = [schedule.name for schedule in found if schedule.has_unencrypted_webhook]
    if names:
        stderr.print(
            f"Warning: an earlier svs stored the webhook of {', '.join(names)} unencrypted. "
            "Give it again with `svs schedule edit --webhook`, best as a new address.",
            soft_wrap=True,
        )
    shown = table(["Schedule", "When", "Next", "Where", "Data"], rows)
    emit(
        as_json,
        list(map(_document, found)),
        shown if found else "There are no schedules. `svs schedule add` makes one.",
    )


@app.command()
def pause(schedule: ScheduleName, as_json: Json = False) -> None:
    """Start no more of a schedule's runs until it is resumed."""
    from svs.launch.schedules import pause_schedule

    emit(as_json, _document(pause_schedule(Workspace.current(), schedule)), f"{schedule} is paused.")


@app.command()
def resume(schedule: ScheduleName, as_json: Json = False) -> None:
    """Go on with a paused schedule, from its next time."""
    from svs.launch.schedules import resume_schedule

    resumed = resume_schedule(Workspace.current(), schedule)
    emit(as_json, _document(resumed), f"{schedule} is resumed. Next: {_next(resumed)}.")


@app.command()
def remove(schedule: ScheduleName, as_json: Json = False) -> None:
    """Remove a schedule. A run under way goes on, and its runs and their models stay."""
    from svs.launch.schedules import remove_schedule

    remove_schedule(Workspace.current(), schedule)
    emit(as_json, {"removed": schedule}, f"{schedule} is removed.")


@app.command()
def run(
    once: Annotated[
        bool, Option("--once", help="Run what is due, and end: with status 1 if a run failed.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Start this machine's schedules when they are due, until Ctrl-C. A run under way goes on."""
    from svs.launch.runs import watch_run
    from svs.launch.schedules import as_scheduler, serve_schedules
    from svs.runs.outcome import describe_run

    workspace = Workspace.current()
    ended = []
    if not once:
        stderr.print("Waiting for the schedules: see `svs schedule list`. Ctrl-C stops.")
    with suppress(KeyboardInterrupt), as_scheduler(workspace):
        for run_id in serve_schedules(workspace, once):
            stderr.print(f"Started the run {run_id}.")
            for record in watch_run(workspace, run_id):
                if record.state != "running":
                    ended.append({"schedule": record.schedule, "run_id": run_id, "state": record.state})
                    stderr.print(f"{record.schedule}: {describe_run(record)}", soft_wrap=True)
    emit(
        as_json,
        ended,
        *([] if ended or not once else ["No run was started. `svs schedule list` shows when one is due."]),
    )
    if once and any(run["state"] == "failed" for run in ended):
        raise typer.Exit(1)


def _edited_settings(
    stored: Settings,
    params: Path | None,
    profile: str | None,
    preset: str | None,
    assignments: list[str],
    flags: dict[str, Any],
) -> Settings:
    """A file, a profile or a preset starts afresh, or values of the earlier one would stay."""
    from svs.steps.configure import configure

    if params:
        return settings_from(params, profile, assignments, flags, preset, searching=True)
    base = stored
    if profile or preset:
        base = Settings(
            name=stored.name,
            data=stored.data,
            gate=stored.gate,
            cluster=stored.cluster,
            ensemble=stored.ensemble,
            distributed=stored.distributed,
        )
    return configure(None, profile, preset, assignments, flags, searching=True, base=base).settings


def _sentence(schedule: "Schedule") -> str:
    where = "on Kubeflow" if schedule.backend == "kfp" else "while `svs schedule run` is running"
    return f"{schedule.name} runs {schedule.words} ({schedule.timezone}), {where}. Next: {_next(schedule)}."


def _next(schedule: "Schedule") -> str:
    return "paused" if schedule.paused else f"{schedule.next_times(1)[0]:%a %Y-%m-%d %H:%M %Z}"


def _document(schedule: "Schedule") -> dict[str, Any]:
    return schedule.model_dump() | {"next_times": [] if schedule.paused else schedule.next_times(3)}
