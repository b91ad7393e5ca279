"""`svs stage`: the steps as `dvc.yaml` runs them. They pass their results in files, which DVC tracks."""

from pathlib import Path

import typer

from svs.cli.options import settings_from
from svs.cli.output import show_progress
from svs.workspace import Workspace

app = typer.Typer(help="The stages of dvc.yaml.")

EXPERIMENT = Path("experiment")
DATA_VERSION = EXPERIMENT / "data-version.txt"
DEPENDENCIES = EXPERIMENT / "dependencies.txt"
SEARCH = EXPERIMENT / "search.json"
MODEL = EXPERIMENT / "model"


@app.command()
def prepare() -> None:
    from svs.runs.plan import dependencies, with_pinned_start
    from svs.settings.schema import fingerprint
    from svs.steps.prepare import prepare
    from svs.storage.files import atomic_file

    workspace = Workspace.current()
    settings = settings_from(None, None, None)
    with show_progress("prepare"), atomic_file(DATA_VERSION) as draft:
        draft.write_text(prepare(workspace, settings).version)
    # These are not among dvc.yaml's params, because DVC refuses a params.yaml that lacks one.
    settings = with_pinned_start(workspace, settings)
    fine_tuning = settings.train.init and [settings.train.init, settings.fine_tune.model_dump()]
    with atomic_file(DEPENDENCIES) as draft:
        others = fine_tuning, settings.cache_salt, settings.quantize
        draft.write_text(fingerprint(dependencies(workspace, settings), *others))


@app.command()
def search() -> None:
    from svs.search.result import write_result
    from svs.steps.search import search

    settings = settings_from(None, None, None, searching=True)
    with show_progress("search"):
        write_result(SEARCH, search(Workspace.current(), settings, DATA_VERSION.read_text()))


@app.command()
def train() -> None:
    from svs.models.folder import read_description
    from svs.search.result import read_result
    from svs.steps.train import train
    from svs.storage.files import write_json

    with show_progress("train"):
        settings = settings_from(None, None, None)
        train(Workspace.current(), settings, DATA_VERSION.read_text(), MODEL, read_result(SEARCH))
    for name, curve in read_description(MODEL).provenance.curves:
        write_json(EXPERIMENT / f"{name}.json", [{"step": step, name: value} for step, value in curve])


@app.command()
def evaluate() -> None:
    from svs.steps.evaluate import evaluate
    from svs.storage.files import write_json

    with show_progress("evaluate"):
        settings = settings_from(None, None, None)
        out = EXPERIMENT / "evaluation"
        scored = evaluate(Workspace.current(), settings, DATA_VERSION.read_text(), out, model=str(MODEL))
    write_json(
        EXPERIMENT / "metrics.json", {"synthetic" if scored.synthetic else scored.split: scored.scores}
    )
