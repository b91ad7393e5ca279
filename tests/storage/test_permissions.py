"""A teammate, or a container's user, can read what svs writes."""

import os
import stat
from pathlib import Path

import pytest

from svs.models.folder import save_model
from svs.steps.train import train
from tests.commands import svs
from tests.separation.fake_models import small_model
from tests.tiny import tiny


@pytest.mark.parametrize(("umask", "mode"), [(0o022, 0o644), (0o007, 0o660)])
def test_weights_and_checkpoints_follow_the_umask(workspace, corpus, umask, mode):
    before = os.umask(umask)
    try:
        train(workspace, tiny("train.steps=2", "train.validations=1"), corpus.version, Path("model"))
    finally:
        os.umask(before)
    files = [*Path("model").iterdir(), next(workspace.root.glob("checkpoints/*.safetensors"))]
    assert {stat.S_IMODE(file.stat().st_mode) for file in files} == {mode}


def test_weights_that_may_not_be_read_are_not_called_damaged(monkeypatch):
    def open_as_a_stranger(path, *arguments, open_=Path.open, **options):
        if path.suffix == ".safetensors":  # root, who may run the tests, can read any file
            raise PermissionError(13, "Permission denied", str(path))
        return open_(path, *arguments, **options)

    save_model(small_model(), Path("model"))
    monkeypatch.setattr(Path, "open", open_as_a_stranger)
    assert "Check the permissions" in svs("models", "export", "model", "--out", "copy", status=2).err
