"""`svs train`."""

from pathlib import Path
from typing import Annotated

from typer import Option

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
    budget,
    settings_from,
)
from svs.cli.output import emit, show_progress, synthetic_note
from svs.workspace import Workspace


def train(
    out: Annotated[Path, Option(metavar="DIR", help="The model folder to write.")],
    data: Data = None,
    preset: PresetName = None,
    steps: Steps = None,
    minutes: Minutes = None,
    nproc: Annotated[int | None, Option(metavar="N", help="Train in N processes, one a GPU.")] = None,
    init: Init = None,
    name: Name = None,
    params: Params = None,
    profile: Profile = None,
    assignments: Assignments = None,
    as_json: Json = False,
) -> None:
    """Train one model. The same command resumes an interrupted training."""
    from svs.steps.buildable import check_buildable
    from svs.steps.fit_check import check_fits
    from svs.steps.prepare import prepare
    from svs.steps.train import train as train_step

    flags = {"data.source": data, "train.init": init, "name": name, "distributed.processes": nproc}
    settings = settings_from(
        params, profile, budget(assignments, steps, minutes), flags, preset, resumes=True
    )
    check_buildable(settings, searching=False)
    workspace = Workspace.current()
    check_fits(settings)
    with show_progress("prepare"):
        version = prepare(workspace, settings).version
    with show_progress("train"):
        trained = train_step(workspace, settings, version, out.resolve())
    score = f"validation SDR {trained.valid_sdr:.2f} dB{synthetic_note(trained.synthetic)}"
    if trained.start_sdr is not None:
        score += f", and {trained.start_sdr:.2f} dB before fine-tuning"
    emit(as_json, trained, f"Trained for {trained.steps} steps: {score}.", f"Model: {trained.model}")
