"""`svs train`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from svs import actions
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
    caller,
)
from svs.cli.output import emit, synthetic_note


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
    trained = actions.train(
        caller(params, profile, assignments),
        out=out,
        data=data,
        preset=preset,
        steps=steps,
        minutes=minutes,
        nproc=nproc,
        init=init,
        name=name,
    )
    score = f"validation SDR {trained.valid_sdr:.2f} dB{synthetic_note(trained.synthetic)}"
    if trained.start_sdr is not None:
        score += f", and {trained.start_sdr:.2f} dB before fine-tuning"
    emit(as_json, trained, f"Trained for {trained.steps} steps: {score}.", f"Model: {trained.model}")
