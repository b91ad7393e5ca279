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
from tests.commands import svs
from tests.songs import RATE, song, write_source
from tests.tiny import write_params

UNFINISHED = ["train", "--steps", 9, "--set", "train.checkpoint_seconds=0", "--out", "resumed"]


def separated():
    """The champion's vocals for a short chord."""
    return (
        package.load(backend="eager")
        .separate(sum(song(99, seconds=0.01).values()), RATE)["vocals"][0]
        .tolist()
    )


def populate_workspace():
    write_source(Path("stems"), train=2, valid=6, test=1, seconds=0.25)
    learns = ["train.steps=150", "train.learning_rate=0.02", "search.study=first", "evaluate.examples=0"]
    write_params("data.source=stems", *learns)
    run = svs("run", "--json").json
    write_params(f"data.source={run['data_version']}", *learns)
    shutil.rmtree("stems")
    svs("train", "--steps", 5, "--out", "model")
    svs("models", "register", "model")
    svs("models", "promote", 2, "--force", "--reason", "to have a history")
    svs("schedule", "add", "weekly", "--cron", "0 3 * * 1", "--timezone", "Europe/Paris")
    svs("models", "rollback")
    stop = mock.patch.object(progress, "report", lambda _, detail: detail.startswith("step 3,") and 1 / 0)
    with stop, suppress(ZeroDivisionError):
        svs(*UNFINISHED)
    Path("expected.json").write_text(json.dumps({"run": run, "vocals": separated()}))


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
