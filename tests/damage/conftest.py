import json
from contextlib import chdir
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import pytest

from tests.damage.finished import copy, finish


@pytest.fixture(scope="session")
def finished_project(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    with chdir(folder), mock.patch.dict("os.environ", SVS_WORKSPACE="workspace"):
        finish()
    return folder


@pytest.fixture
def expected(finished_project, tmp_path):
    """Copies the finished project into the working folder, and gives what its commands gave."""
    copy(finished_project, tmp_path)
    return SimpleNamespace(**json.loads(Path("expected.json").read_text()))


@pytest.fixture
def scored_song(expected, workspace):
    """The file of the song that is scored."""
    folder = workspace.root / "data/versions" / expected.version / "corpus"
    songs = json.loads((folder / "manifest.json").read_text())["songs"]
    [digest] = [song["digest"] for song in songs if song["split"] == "test"]
    return folder / "songs" / f"{digest}.npy"
