"""Data through the bucket: each "machine" is an empty workspace, with the same database or its own."""

import secrets

import numpy as np
import pytest

from svs.data.versions import open_version
from svs.storage import gcs
from svs.workspace import Workspace
from tests.cluster.services import BUCKET, cloud_storage
from tests.commands import svs
from tests.data.helpers import pairs, prepared, write

SONGS = pairs([f"train/song {number}" for number in range(6)])


@pytest.fixture(scope="module")
def emulator():
    with cloud_storage() as storage:
        yield storage


@pytest.fixture(autouse=True)
def bucket(emulator, monkeypatch):
    address = f"gs://{BUCKET}/{secrets.token_hex(4)}"
    for name, value in (emulator.environment | {"SVS_BUCKET": address}).items():
        monkeypatch.setenv(name, value)
    return address


@pytest.fixture
def move_to(monkeypatch, tmp_path):
    """Go on in an empty workspace: a "pod" shares the first one's database, and a "laptop" does not."""
    shared = Workspace.current().database_url

    def move(kind):
        monkeypatch.setenv("SVS_WORKSPACE", str(tmp_path / f"{kind}-{secrets.token_hex(4)}"))
        monkeypatch.setenv("SVS_DATABASE_URL", shared if kind == "pod" else "")
        return Workspace.current()

    return move


def assert_same_audio(one, other):
    assert one.folder != other.folder
    assert one.manifest == other.manifest
    for song in one.songs():
        np.testing.assert_array_equal(one.mixture(song), other.mixture(song))


def test_a_pod_opens_what_another_prepared(workspace, move_to):
    version = prepared(write("stems", SONGS)).version
    assert_same_audio(open_version(workspace, version), open_version(move_to("pod"), version))


def test_a_laptop_pulls_with_the_bucket_alone(workspace, move_to):
    version = prepared(write("stems", SONGS)).version
    original, listed = open_version(workspace, version), svs("data", "list", "--json").json
    laptop = move_to("laptop")
    assert svs("data", "pull", version[:6], "--json").json["version"] == version
    assert svs("data", "list", "--json").json == listed
    assert_same_audio(original, open_version(laptop, version))
