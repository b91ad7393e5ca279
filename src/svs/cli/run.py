"""`svs run` and `svs runs`."""

import getpass
import os
import re
import shlex
import shutil
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from svs.cli.options import (
    Assignments,
    Data,
    Fresh,
    Init,
    Json,
    Name,
    Params,
    PresetName,
    Profile,
    Webhook,
    cache_salt,
    settings_from,
)
from svs.cli.output import bars, emit, fail, stderr, table
from svs.registry import DEFAULT_NAME
from svs.workspace import Workspace

if TYPE_CHECKING:
    from svs.runs.outcome import Outcome

app = typer.Typer(help="Watch, open, cancel and resume runs of the pipeline.", no_args_is_help=True)

USUAL_START_SECONDS = 20  # every pod waits a little, which is not worth a line

RunId = Annotated[str, Argument(metavar="RUN", help="A run's id: see `svs runs list`.")]
Detach = Annotated[bool, Option("--detach", help="Leave it running, and print its id.")]


def run(
    data: Data = None,
    init: Init = None,
    profile: Profile = None,
    preset: PresetName = None,
    name: Name = None,
    params: Params = None,
    assignments: Assignments = None,
    fresh: Fresh = False,
    webhook: Webhook = None,
    detach: Detach = False,
    as_json: Json = False,
) -> None:
    """Run the whole pipeline: prepare, search, train, evaluate, register, promote."""
    from svs.launch.runs import start_run
    from svs.processes import tune_gc

    tune_gc()
    flags = {"data.source": data, "train.init": init, "name": name, "cache_salt": cache_salt(fresh)}
    settings = settings_from(params, profile, assignments, flags, preset, searching=True, resumes=True)
    run_id = start_run(Workspace.current(), settings, getpass.getuser(), attached=not detach, webhook=webhook)
    follow(run_id, detach, as_json)


@app.command("list")
def list_(limit: Annotated[int, Option(min=1, help="How many.")] = 20, as_json: Json = False) -> None:
    """The newest runs."""
    from svs.launch.runs import list_runs

    runs = list_runs(Workspace.current(), limit)
    rows = [
        (
            run.id,
            run.state,
            run.backend,
            next(reversed(run.steps), None),
            run.settings["data"]["source"],
            _format_duration(run.seconds),
        )
        for run in runs
    ]
    shown = table(["Run", "State", "Where", "Step", "Data", "Took"], rows)
    waits = [f"{run.id}: {run.waiting.words}" for run in runs if run.waiting]
    emit(as_json, runs, shown if runs else "There are no runs yet. `svs run` starts one.", *waits)


@app.command("open")
def open_(
    run_id: Annotated[
        str | None, Argument(metavar="[RUN]", help="A run's id. By default the newest that has a report.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Open a run's report in the browser."""
    import webbrowser

    from svs.launch.runs import run_report

    run_id, report = run_report(Workspace.current(), run_id)
    opened = not as_json and webbrowser.open(report.as_uri())
    line = f"Opened {report}" if opened else f"No browser could be started here. The report is {report}"
    emit(as_json, {"run_id": run_id, "report": report}, line)


@app.command()
def logs(run_id: RunId, as_json: Json = False) -> None:
    """What a run's steps printed."""
    from svs.launch.runs import run_log

    log = run_log(Workspace.current(), run_id)
    emit(as_json, {"run_id": run_id, "log": log}, log)


@app.command()
def cancel(run_id: RunId, as_json: Json = False) -> None:
    """Stop a run and all of its processes."""
    from svs.launch.runs import cancel_run

    state = cancel_run(Workspace.current(), run_id).state
    status_text = {"cancelled": "is cancelled", "skipped": "was skipped"}.get(state, f"had already {state}")
    emit(as_json, {"run_id": run_id, "state": state}, f"The run {run_id} {status_text}.")


@app.command()
def resume(run_id: RunId, detach: Detach = False, as_json: Json = False) -> None:
    """Go on with a failed or cancelled run, skipping what it had done."""
    from svs.launch.runs import resume_run

    resume_run(Workspace.current(), run_id, attached=not detach)
    follow(run_id, detach, as_json)


def follow(run_id: str, detach: bool, as_json: bool) -> None:
    from svs.launch.runs import cancel_run, get_run, watch_run
    from svs.runs.outcome import Outcome, describe_run

    workspace = Workspace.current()
    record = get_run(workspace, run_id)
    brief = {"run_id": run_id, "url": record.url}
    link = [f"In Kubeflow: {record.url}"] if record.url else []
    if detach:
        emit(as_json, brief, f"Started the run {run_id}. `svs runs list` shows how it is doing.", *link)
        return
    said: set[str] = set()
    try:
        with bars() as shown:
            for record in watch_run(workspace, run_id):
                for step in record.steps.values():
                    shown.update(step.name, step.fraction, step.detail, done=step.state == "succeeded")
                waiting = record.waiting
                if waiting and waiting.seconds > USUAL_START_SECONDS and waiting.words not in said:
                    said.add(waiting.words)
                    stderr.print(waiting.words, soft_wrap=True)
    except KeyboardInterrupt:
        if record.backend == "kfp":
            fail(f"The run goes on in Kubeflow. `svs runs cancel {run_id}` stops it.", 1)
        record = cancel_run(workspace, run_id)
    if record.state == "cancelled":
        fail(f"The run was cancelled. `svs runs resume {run_id}` goes on from there.", 1)
    if any(step.user_fault for step in record.steps.values()):
        fail(str(record.error), 2)
    if record.state == "failed":
        fail(f"{record.error}\n`svs runs logs {run_id}` shows more.", 1)
    if not record.is_complete:
        emit(as_json, brief | {"state": record.state}, describe_run(record), *link)
        return

    outcome = Outcome.of(record)
    for warning in outcome.warnings:
        stderr.print(f"Warning: {warning}", soft_wrap=True)
    emit(as_json, outcome, "", *_summary(outcome), "", _next_commands(outcome))


def _summary(outcome: "Outcome") -> list[str]:
    from svs.runs.outcome import describe_params, describe_score

    winner = f" ({describe_params(outcome.best_params)})" if outcome.best_params else ""
    took = _format_duration(outcome.seconds)
    return [
        f"Trained {outcome.name} version {outcome.model_version}{winner} in {took}.",
        describe_score(outcome),
        *([outcome.fine_tuning.summary] if outcome.fine_tuning else []),
        _verdict(outcome),
        *(
            ["This model knows only synthetic songs, so it cannot separate real ones."]
            if outcome.synthetic
            else []
        ),
    ]


def _verdict(outcome: "Outcome") -> str:
    """A refusal is given whole, since it ends with the remedy. A promotion leaves out the statistics."""
    if not outcome.promoted:
        return f"Not promoted. {outcome.reason}"
    first_sentence, *_ = re.split(r"(?<=\.) ", outcome.reason, maxsplit=1)
    return " ".join(["Promoted.", first_sentence, *outcome.gate_notes])


def _next_commands(outcome: "Outcome") -> str:
    named = "" if outcome.name == DEFAULT_NAME else f" --name {outcome.name}"
    model = "" if outcome.promoted else f" --model {outcome.model_version}"
    commands = {"svs runs open": "the report, with every score and examples to hear"}
    if outcome.synthetic:
        commands |= _commands_for_real_music()
    else:
        commands[f"svs separate song.mp3{model}{named}"] = "split a song of your own"
    if outcome.promoted:
        commands[f"svs models history{named}"] = "all that the gate found"
        commands[f"svs serve{named}"] = "serve this model over HTTP"
    else:
        commands[f"svs models list{named}"] = "all versions, and the champion"
    activate = Path(sys.prefix, "bin", "activate")
    is_on_path = shutil.which("svs") or not activate.exists()
    heading = "Next:" if is_on_path else f"Next, after `source {shlex.quote(os.path.relpath(activate))}`:"
    width = max(map(len, commands))
    return "\n".join([heading, *(f"  {command:<{width}}  # {what}" for command, what in commands.items())])


def _commands_for_real_music() -> dict[str, str]:
    """A model of synthetic songs cannot separate real ones."""
    from svs.data.ingest.sources.download import DOWNLOADS
    from svs.models.exchange.catalogue import CATALOGUE, RECOMMENDED

    songs = DOWNLOADS["musdb18-7"]
    model = CATALOGUE[RECOMMENDED]
    assert model.size
    songs_terms = f"Downloads {songs.size / 1e6:.0f} MB. {songs.licence}"
    model_terms = f"Downloads {model.size / 1e6:.0f} MB. Licence: {model.licence}"
    return {
        "svs run --data musdb18-7": f"train on real music. {songs_terms}",
        "svs run --data FOLDER": "train on your own stems",
        f"svs separate song.mp3 --model {RECOMMENDED}": f"split a song with a published model. {model_terms}",
    }


def _format_duration(seconds: float) -> str:
    minutes, seconds = divmod(round(seconds), 60)
    return f"{minutes} min {seconds} s" if minutes else f"{seconds} s"
