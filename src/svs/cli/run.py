"""`svs run` and `svs runs`."""

import os
import shlex
import shutil
import sys
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from svs import actions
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
    caller,
)
from svs.cli.output import emit, table
from svs.processes import tune_gc
from svs.registry import DEFAULT_NAME
from svs.results import Outcome, Started
from svs.workspace import Workspace

app = typer.Typer(help="Watch, open, cancel and resume runs of the pipeline.", no_args_is_help=True)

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
    tune_gc()
    result = actions.run(
        caller(params, profile, assignments),
        data=data,
        init=init,
        preset=preset,
        name=name,
        fresh=fresh,
        webhook=webhook,
        detach=detach,
    )
    _print_run(as_json, result)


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
    from svs.launch.runs import get_run
    from svs.runs.outcome import describe_run, outcome_of

    if detach:
        _print_run(as_json, Started(run_id=run_id, url=get_run(Workspace.current(), run_id).url))
        return
    record = actions.wait_for_run(caller(), run_id)
    if record.is_complete:
        _print_run(as_json, outcome_of(record))
    else:
        brief = {"run_id": run_id, "url": record.url, "state": record.state}
        emit(as_json, brief, describe_run(record), *_link(record.url))


def _print_run(as_json: bool, result: Outcome | Started) -> None:
    if isinstance(result, Started):
        line = f"Started the run {result.run_id}. `svs runs list` shows how it is doing."
        emit(as_json, result, line, *_link(result.url))
    else:
        emit(as_json, result, "", *_summary(result), "", _next_commands(result))


def _link(url: str | None) -> list[str]:
    return [f"In Kubeflow: {url}"] if url else []


def _summary(outcome: Outcome) -> list[str]:
    from svs.runs.outcome import describe_score
    from svs.settings.words import describe_params

    winner = f" ({describe_params(outcome.best_params)})" if outcome.best_params else ""
    took = _format_duration(outcome.seconds)
    return [
        f"Trained {outcome.name} version {outcome.model_version}{winner} in {took}.",
        describe_score(outcome),
        *([outcome.fine_tuning.summary] if outcome.fine_tuning else []),
        *(
            ["This model knows only synthetic songs, so it cannot separate real ones."]
            if outcome.synthetic
            else []
        ),
        *(["", outcome.ensemble.summary] if outcome.ensemble else []),
        "",
        outcome.summary.headline,
        *outcome.summary.advice,
        *([outcome.summary.evidence] if outcome.summary.evidence else []),
    ]


def _next_commands(outcome: Outcome) -> str:
    named = "" if outcome.name == DEFAULT_NAME else f" --name {outcome.name}"
    is_served = outcome.promoted or bool(outcome.ensemble and outcome.ensemble.promoted)
    model = "" if is_served else f" --model {outcome.model_version}"
    commands = {"svs runs open": "the report, with every score and examples to hear"}
    if outcome.synthetic:
        commands |= _commands_for_real_music()
    else:
        commands[f"svs separate song.mp3{model}{named}"] = "split a song of your own"
    if is_served:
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
