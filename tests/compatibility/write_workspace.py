"""Write a tiny workspace of the present formats: `python -m tests.compatibility.write_workspace ARCHIVE`.

Add an archive when a format changes. Never write a released one again: it stands for what users have stored.
"""

import json
import os
import shutil
import sys
import tarfile
import tempfile
from contextlib import chdir, suppress
from pathlib import Path
from unittest import mock

import svs as package
from svs import progress
from svs.data.versions.index import open_version
from svs.search import worker
from svs.search.study import Study
from svs.steps.configure import configure
from svs.steps.prepare import prepare
from svs.workspace import Workspace
from tests.commands import svs
from tests.songs import RATE, song, write_source
from tests.tiny import write_params

UNFINISHED = ["train", "--steps", 9, "--set", "train.checkpoint_seconds=0", "--out", "resumed"]
TIMED = ["search.study=timed", "search.total_minutes=60", "search.max_trials=2", "train.steps=64"]


def unpack(archive):
    """Extract a released workspace into the working folder, and return the results that it should give."""
    with tarfile.open(Path(__file__).with_name(archive)) as packed:
        packed.extractall()
    return json.loads(Path("expected.json").read_text())


def separated():
    """The champion's vocals for a short chord."""
    return (
        package.load(backend="eager")
        .separate(sum(song(99, seconds=0.01).values()), RATE)["vocals"][0]
        .tolist()
    )


def leave_a_timed_study_after_two_rungs(version):
    workspace = Workspace.current()
    settings = configure(assignments=TIMED, searching=True).settings.study
    corpus = open_version(workspace, version)
    study = Study.open(workspace, settings, version)
    policy = worker.policy_of(study, corpus)
    for _ in range(2):
        worker.run_next_rung(study, policy, corpus, worker.study_run(study))
    return [trial.user_attrs["curve"] for trial in study.optuna.trials]


def populate_workspace():
    source = write_source(Path("stems"), train=2, valid=6, test=1, seconds=0.25)
    learns = ["train.steps=150", "train.learning_rate=0.02", "search.study=first", "evaluate.examples=0"]
    learns.append("model.width=8")  # wide enough for int8
    write_params(f"data.source={source}", *learns)
    run = svs("run", "--json").json
    taught, grouped = (
        prepare(Workspace.current(), configure(assignments=[assignment]).settings).version
        for assignment in ("train.teacher=1", "data.group_by='^(.*) song'")
    )
    write_params(f"data.source={run['data_version']}", *learns)
    shutil.rmtree("stems")
    svs("models", "quantize", 1, "--out", "int8")
    svs("models", "register", "int8")
    svs("models", "promote", 2, "--force", "--reason", "to have a history")
    int8_vocals = separated()
    svs("schedule", "add", "weekly", "--cron", "0 3 * * 1", "--timezone", "Europe/Paris")
    svs("models", "rollback")
    svs("pipeline", "compile", "--out", "pipeline.yaml")
    whole = svs(*UNFINISHED, "--set", "cache_salt=whole", "--json").json
    shutil.rmtree("resumed")
    stop = mock.patch.object(progress, "report", lambda _, detail: detail.startswith("step 3,") and 1 / 0)
    with stop, suppress(ZeroDivisionError):
        svs(*UNFINISHED)
    expected = {
        "run": run,
        "vocals": separated(),
        "int8_vocals": int8_vocals,
        "taught_version": taught,
        "grouped_version": grouped,
        "resumed_sdr": whole["valid_sdr"],
        "curves": leave_a_timed_study_after_two_rungs(run["data_version"]),
    }
    Path("expected.json").write_text(json.dumps(expected))


def archive_filter(member):
    """Without logs, caches and the copy of svs that each version carries for MLflow."""
    parts = Path(member.name).parts
    if {"code", "bin", "log.txt", "tmp"} & set(parts) or parts[:2] == ("workspace", "cache"):
        return None
    return member.replace(uid=0, gid=0, uname="", gname="", deep=False)


def main(archive):
    with tempfile.TemporaryDirectory(prefix="svs-") as folder, chdir(folder):
        os.environ |= {"SVS_WORKSPACE": "workspace", "LOGNAME": "user"}
        populate_workspace()
        with tarfile.open(archive, "w:xz") as packed:
            for entry in sorted(Path().iterdir()):
                packed.add(entry, filter=archive_filter)


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
