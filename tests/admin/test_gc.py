import os
from pathlib import Path

import pytest

from svs import progress
from svs.data.versions.index import open_version
from svs.storage.locks import lock
from tests.commands import svs
from tests.songs import write_source
from tests.tiny import write_params


def prepared(seed):
    return svs("data", "prepare", write_source(Path(f"stems{seed}"), seed=seed), "--json").json["version"]


def files(workspace, pattern="**/*.npy"):
    return set(workspace.root.glob(pattern))


@pytest.mark.usefixtures("scripted_trainer")
def test_gc_is_a_dry_run_by_default_and_deletes_only_unused_files(workspace, monkeypatch):
    write_params("train.checkpoint_seconds=0", "data.sample_rate=16000")
    trained_on, unused, newest = map(prepared, range(3))
    svs("train", "--data", trained_on, "--out", "model")
    svs("models", "register", "model")
    [finished] = files(workspace, "checkpoints/*")
    with monkeypatch.context() as patch:
        patch.setattr(progress, "report", lambda _, detail: detail.startswith("step 3,") and 1 / 0)
        with pytest.raises(ZeroDivisionError):
            svs("train", "--data", trained_on, "--steps", 9, "--out", "other")
    [unfinished] = files(workspace, "checkpoints/*") - {finished}
    stale, fresh = (workspace.root / f".draft-{name}" for name in ("stale", "fresh"))
    stale.write_bytes(b"half")
    for path in workspace.root.rglob("*"):
        os.utime(path, (0, 0))
    fresh.touch()

    before = files(workspace)
    shown = svs("gc", "--data", "--json").json
    assert (shown["freed"], files(workspace)) == (0, before)
    assert svs("gc", "--json").json["garbage"] == shown["garbage"][2:]

    assert svs("gc", "--data", "--yes", "--json").json["freed"] == sum(h["size"] for h in shown["garbage"])
    assert [path.exists() for path in (finished, unfinished, stale, fresh)] == [False, True, False, True]
    assert {entry["version"] for entry in svs("data", "list", "--json").json} == {trained_on, newest}
    assert len(files(workspace, "cache/**/*.npy")) == 20
    assert len(files(workspace, "data/.dvc/cache/files/md5/*/*")) == 2 * (10 + 2)  # songs, manifest, listing
    assert len(open_version(workspace, trained_on).songs()) == 10
    assert svs("gc", "--data", "--json").json["garbage"] == []
    assert "resumes from step 3" in svs("train", "--data", trained_on, "--steps", 9, "--out", "other").err
    assert prepared(1) == unused


def test_gc_refuses_to_run_during_training(workspace):
    with lock(workspace, "the training x"):
        assert "busy with the training" in svs("gc", "--yes", status=2).err
