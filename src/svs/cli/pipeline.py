"""`svs pipeline`."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from svs.actions import cache_salt, current_user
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
    settings_from,
)
from svs.cli.output import emit, show_progress
from svs.cli.run import follow
from svs.workspace import Workspace

app = typer.Typer(help="Compile the pipeline for Kubeflow, and run it there.", no_args_is_help=True)

Image = Annotated[str | None, Option("--image", help="The pods' image. By default: SVS_IMAGE.")]
Namespace = Annotated[str | None, Option("--namespace", help="By default: SVS_NAMESPACE, or else svs.")]


@app.command("compile")
def compile_(
    out: Annotated[Path, Option("--out", "-o", metavar="FILE", help="Where to write it.")] = Path(
        "pipeline.yaml"
    ),
    trainjob: Annotated[
        Path | None,
        Option("--trainjob", metavar="FILE", help="Also write the TrainJob that a run would create."),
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
    """Write the pipeline as a file for Kubeflow Pipelines, with the settings as its default argument."""
    from svs.launch.definition import compile_pipeline, compile_with_trainjob

    flags = {"data.source": data, "train.init": init, "name": name, "cluster.image": image}
    settings = settings_from(params, profile, assignments, flags, preset, searching=True)
    if trainjob:
        compile_with_trainjob(settings, out, trainjob)
        emit(as_json, {"pipeline": out, "trainjob": trainjob}, f"Wrote {out} and {trainjob}.")
    else:
        compile_pipeline(settings, out)
        emit(as_json, {"pipeline": out}, f"Wrote {out}.")


@app.command()
def submit(
    data: Data = None,
    init: Init = None,
    profile: Profile = None,
    preset: PresetName = None,
    name: Name = None,
    image: Image = None,
    namespace: Namespace = None,
    params: Params = None,
    assignments: Assignments = None,
    fresh: Fresh = False,
    webhook: Webhook = None,
    wait: Annotated[bool, Option("--wait", help="Follow the run to its end.")] = False,
    as_json: Json = False,
) -> None:
    """Run the pipeline on the Kubeflow Pipelines at SVS_KFP_HOST."""
    from svs.launch.runs import start_run

    flags = {
        "data.source": data,
        "train.init": init,
        "name": name,
        "cluster.image": image,
        "cluster.namespace": namespace,
    }
    flags["cache_salt"] = cache_salt(fresh)
    settings = settings_from(params, profile, assignments, flags, preset, searching=True, resumes=True)
    with show_progress("submit"):
        run_id = start_run(Workspace.current(), settings, current_user(), backend="kfp", webhook=webhook)
    follow(run_id, not wait, as_json)
