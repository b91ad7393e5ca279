"""`svs plan`."""

from typing import TYPE_CHECKING, Annotated

from typer import Option

from svs.actions import budget
from svs.cli.options import (
    Assignments,
    Data,
    Init,
    Json,
    Minutes,
    Name,
    Params,
    PresetName,
    Profile,
    Steps,
    settings_from,
)
from svs.cli.output import emit, table
from svs.errors import UserError
from svs.workspace import Workspace

if TYPE_CHECKING:
    from svs.steps.sizing import RunNeeds, TrainingNeeds


def plan(
    gpu: Annotated[
        str | None,
        Option(metavar="CARD", help="t4, l4, a100-40, a100-80 or h100. By default: this machine."),
    ] = None,
    gpus: Annotated[
        int | None, Option(metavar="N", min=1, help="How many of them each machine has. By default: one.")
    ] = None,
    data: Data = None,
    init: Init = None,
    profile: Profile = None,
    preset: PresetName = None,
    steps: Steps = None,
    minutes: Minutes = None,
    name: Name = None,
    params: Params = None,
    assignments: Assignments = None,
    as_json: Json = False,
) -> None:
    """Estimate what a run needs, before it starts: memory, cores, disk and hours."""
    from svs.steps.fit_check import does_not_fit
    from svs.steps.sizing import Hardware, describe_hours, size_run

    flags = {
        "data.source": data,
        "train.init": init,
        "name": name,
        "distributed.gpu_type": gpu,
        "distributed.gpus": gpus or (1 if gpu else None),
    }
    settings = settings_from(
        params, profile, budget(assignments, steps, minutes), flags, preset, searching=True
    )
    if gpus and not settings.distributed.gpu_type:
        raise UserError("--gpus needs the kind of card. Give it too, such as --gpu a100-40.")
    hardware = (Hardware.rented if settings.distributed.gpu_type else Hardware.local)(settings.job)
    needs = size_run(Workspace.current(), settings, hardware)

    trial = needs.largest_trial
    count = needs.gpus * needs.nodes
    where = f"{count} × {needs.device}" if count else needs.device
    if needs.fits:
        outcome = f"It should fit {where}, and take about {describe_hours(needs.hours)}."
    elif trial and not trial.fits:
        outcome = f"The search's largest trial is too large. {does_not_fit(trial, hardware)}"
    else:
        outcome = does_not_fit(needs, hardware)
    columns = [_figures(needs, needs.training_hours), *([_figures(trial, trial.hours)] if trial else [])]
    rows = [(label, *(column[label] for column in columns)) for label in columns[0]]
    headings = ["Estimate", "Training", *(["Largest trial"] if trial else [])]
    emit(as_json, needs, f"{outcome}\n", table(headings, rows), "", *_notes(needs))


def _figures(needs: "TrainingNeeds", hours: float) -> dict[str, str]:
    from svs.steps.sizing import describe_hours

    figures = {
        "Parameters": f"{needs.parameters:,}",
        "Operations a step": f"{needs.teraflops_a_step:.3g} TFLOP in {needs.precision}",
        "Micro-batch": str(needs.micro_batch),
        "Gradient checkpointing": "yes" if needs.gradient_checkpointing else "no",
    }
    if needs.peak_gpu_gib is not None:
        figures["Peak memory, each GPU"] = f"{needs.peak_gpu_gib:.1f} GiB"
    return figures | {
        "Host memory at its worst": f"{needs.host_gib:.1f} GiB",
        "CPUs": str(needs.cpus),
        "Steps": f"{needs.steps:,} of {needs.step_seconds:.3g} s",
        "Time": describe_hours(hours),
    }


def _notes(needs: "RunNeeds") -> list[str]:
    from svs.steps.sizing import describe_hours

    songs = "with the songs" if needs.disk_has_songs else "beside the songs"
    notes = [f"It needs about {needs.disk_gib:.1f} GiB of disk, {songs}."]
    if needs.largest_trial:
        notes.append(f"The search takes up to {describe_hours(needs.search_hours)} of the time.")
    basis = "an assumed 30% of the card's peak" if needs.gpus else "a short measurement of this machine"
    return [*notes, f"These are estimates. The time rests on {basis}, and leaves out preparing and scoring."]
