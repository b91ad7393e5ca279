"""A sample workspace made by the real steps, in which every user-supplied name contains HTML."""

from pathlib import Path

from svs.data.versions.index import open_version
from svs.runs.outcome import describe_step
from svs.runs.records import create_run, end_run, start_step, update_step
from svs.search.study import Study
from svs.search.worker import run_trials
from svs.settings.layers import with_overrides
from svs.steps.evaluate import evaluate
from svs.steps.prepare import prepare
from svs.steps.promote import promote
from svs.steps.register import register
from svs.steps.search import search
from svs.steps.train import train
from svs.storage.database import now
from tests.songs import song, write_song, write_source
from tests.tiny import tiny

MARKUP = "<img src=x onerror=alert(1)>"


def write_songs(folder):
    source = write_source(folder / MARKUP, train=3, valid=5, test=1)
    for seed, split in enumerate(("valid", "test")):
        write_song(source / split / MARKUP, song([7, seed]))
    return source


def add_version(workspace, settings, data_version, steps):
    folder = Path(workspace.root.parent, f"model of {steps} steps")
    train(workspace, with_overrides(settings, {"train.steps": steps}), data_version, folder)
    return register(workspace, settings, folder).version


def populate(workspace):
    """Add a run whose weak model was force-promoted, and a better version 2. Returns the run's id."""
    home = workspace.root.parent
    source = write_songs(home)
    # With two objectives, who is pruned depends on measured times. All trials are start-up ones, so none is.
    two_objectives = ["search.objectives=sdr-and-time", "search.startup_trials=3"]
    settings = tiny(f"data.source={source}", *two_objectives, "evaluate.engine=fast")
    run_id = create_run(workspace, settings, MARKUP, str(home))

    def step(name, result):
        kept = result.model_dump(mode="json")
        start_step(workspace, run_id, name)
        detail = describe_step(name, kept)
        update_step(workspace, run_id, name, state="succeeded", ended=now(), result=kept, detail=detail)
        return result

    renamed = (source / "valid" / MARKUP).rename(source / "valid" / "plain")
    prepare(workspace, settings)
    renamed.rename(source / "valid" / MARKUP)
    data = step("prepare", prepare(workspace, settings)).version
    run_trials(
        Study.open(workspace, settings.study, data), open_version(workspace, data)
    )  # avoids a subprocess
    winner = step("search", search(workspace, settings, data))
    step("train", train(workspace, settings, data, home / "model", winner))
    step("evaluate", evaluate(workspace, settings, data, home / "scores", model=str(home / "model")))
    step("register", register(workspace, settings, home / "model", home / "scores"))
    step("promote", promote(workspace, settings, "svs", 1, actor=MARKUP, force=True, reason=MARKUP))
    end_run(workspace, run_id, "succeeded")
    (workspace.folder("runs", run_id) / "log.txt").write_text(f"Reading {MARKUP}\n")
    add_version(workspace, settings, data, 80)
    return run_id


def page_paths(run_id, data_version):
    """The path of every page of the sample workspace."""
    sections = ["/", "/search", "/runs", "/models", "/listen", "/data", "/schedules"]
    return [*sections, f"/runs/{run_id}", "/models/svs/1", f"/data/{data_version}"]
