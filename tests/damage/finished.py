"""A small project in which every step has run, the ways to damage its files, and its main commands."""

import json
import os
import shutil
import subprocess
from pathlib import Path

import soundfile

from svs.audio.read import read_audio
from svs.data.versions.index import open_version
from svs.runs.records import create_run, end_run, start_step, update_step
from svs.search.study import Study
from svs.search.worker import run_trials
from svs.steps.configure import configure
from svs.workspace import Workspace
from tests.commands import svs
from tests.songs import RATE, song, write_source
from tests.tiny import write_params

SETTINGS = [
    "data.source=stems",
    "data.sample_rate=16000",  # not the songs' own, so they are converted into a cache
    "train.steps=2",
    "train.validations=1",
    "search.trials=1",
    "search.steps=2",
    "search.space={model: {depth: [3, 5]}}",
    "evaluate.engine=fast",
]
TRAIN = ["train", "--out", "trained", "--json"]
EVALUATE = ["evaluate", "--model", "model", "--out", "scores", "--json"]
SEPARATE = ["separate", "song.wav", "--out", "separated"]

DAMAGES = {
    "truncated": lambda content: content[: len(content) // 2],
    "zeroed": lambda content: content[: len(content) * 3 // 4].ljust(len(content), b"\0"),
    "missing": None,
}


def damage(path, how):
    """In place, as a disk does it: every hard link is damaged, and the time of modification stays."""
    change = DAMAGES[how] if isinstance(how, str) else how
    if change is None:
        path.unlink()
        return
    before = path.stat()
    path.chmod(0o644)
    path.write_bytes(change(path.read_bytes()))
    path.chmod(before.st_mode)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def copy(source, target):
    """As the manual says."""
    subprocess.run(["cp", "-a", f"{source}/.", target], check=True)


def forget_results(workspace):
    """So that the next training and the next score are computed from the songs again."""
    shutil.rmtree(workspace.root / "checkpoints")
    shutil.rmtree(workspace.root / "cache/evaluation")


def search_here():
    """Without the worker's process that `svs search` would start."""
    workspace = Workspace.current()
    version = svs("data", "prepare", "--json").json["version"]
    study = Study.open(workspace, configure(searching=True).settings.study, version)
    run_trials(study, open_version(workspace, version))


def vocals():
    """Of the song that was separated. Its folder is removed, or the next command would skip the song."""
    samples = read_audio(Path("separated/song/vocals.wav"))[0][0, ::50].tolist()
    shutil.rmtree("separated")
    return samples


def finish():
    """Make the project in the working folder, and write what its commands give to `expected.json`."""
    workspace = Workspace.current()
    write_source(Path("stems"), train=2, valid=1, test=1, seconds=1)
    soundfile.write("song.wav", sum(song(99, seconds=0.25).values()).T, RATE)
    write_params(*SETTINGS)
    search_here()
    trained = svs(*TRAIN).json
    Path("trained").rename("model")
    scored = svs(*EVALUATE).json
    svs("models", "register", "model", "--evaluation", "scores")
    svs("models", "promote", 1, "--force", "--reason", "the first")
    svs(*SEPARATE)

    run = create_run(workspace, configure().settings, "test", str(Path.cwd()))
    report = shutil.copy("scores/report.html", workspace.folder("runs", run, "evaluate"))
    for step, result in {"evaluate": {"report": report}, "register": {"name": "svs", "version": 1}}.items():
        start_step(workspace, run, step)
        update_step(workspace, run, step, state="succeeded", result=result)
    end_run(workspace, run, "failed", "It was stopped.")
    (workspace.root / "runs" / run / "log.txt").write_text("It ran.\n")

    expected = {
        "version": scored["data_version"],
        "run": run,
        "best_value": svs("search", "--json").json["best_value"],
        "valid_sdr": trained["valid_sdr"],
        "scores": scored["scores"],
        "vocals": vocals(),
        "card": svs("models", "card", 1).out,
        "report": Path(svs("runs", "open", "--json").json["report"]).read_text(),
    }
    Path("expected.json").write_text(json.dumps(expected))
