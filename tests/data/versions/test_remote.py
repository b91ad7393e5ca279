"""Data through the bucket: each "machine" is an empty workspace, with the same database or its own."""

import secrets
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

from svs.audio.stem_box import stem_labels
from svs.data.ingest import decoded_cache
from svs.data.ingest.sources.bucket import open_bucket
from svs.data.versions import splits, transfer
from svs.data.versions.index import list_versions, open_version
from svs.data.versions.store import DvcStore
from svs.errors import UserError
from svs.storage import bucket
from svs.storage.locks import lock
from svs.storage.shared_file import SharedFile
from svs.workspace import Workspace
from tests.cluster.services import BUCKET, bucket_root
from tests.commands import svs
from tests.damage.finished import damage
from tests.data.helpers import checked, ingested, noise, pairs, prepared, splits_of, write, zipped
from tests.data.ingest.test_datasets import header_with
from tests.leases import losing_lease_after

SONGS = pairs([f"train/song {number}" for number in range(6)])


@pytest.fixture(autouse=True)
def prefix(storage, monkeypatch):
    address = f"{bucket_root(storage)}/{secrets.token_hex(4)}"
    for name, value in (storage.environment | {"SVS_BUCKET": address}).items():
        monkeypatch.setenv(name, value)
    return address


@pytest.fixture
def switch_to(monkeypatch, tmp_path):
    """Switch to an empty workspace: a "pod" shares the first one's database, and a "laptop" does not."""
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


def test_a_pod_opens_what_another_prepared(workspace, switch_to):
    version = prepared(write("stems", SONGS)).version
    assert_same_audio(open_version(workspace, version), open_version(switch_to("pod"), version))


def test_a_laptop_pulls_with_the_bucket_alone(workspace, switch_to):
    version = prepared(write("stems", SONGS)).version
    original, listed = open_version(workspace, version), svs("data", "list", "--json").json
    laptop = switch_to("laptop")
    assert svs("data", "pull", version[:6], "--json").json["version"] == version
    assert svs("data", "list", "--json").json == listed
    assert_same_audio(original, open_version(laptop, version))


def upload(files, uri):
    for name, path in ((name, write("upload", {name: files[name]}) / name) for name in files):
        bucket.upload(path, f"{uri}/{name}")
    return uri


def stored(prefix):
    return {file.name: file for file in bucket.list_files(f"{prefix}/data/files")}


def test_a_push_uploads_only_new_songs_and_includes_the_split_assignments(prefix, switch_to, monkeypatch):
    monkeypatch.delenv("SVS_BUCKET")
    first = prepared(write("stems", SONGS)).version
    assert "Set SVS_BUCKET" in svs("data", "push", status=2).err
    monkeypatch.setenv("SVS_BUCKET", prefix)
    assert "holds no data version" in svs("data", "pull", status=2).err
    assert svs("data", "push", "--json").json == {"version": first, "remote": f"{prefix}/data", "songs": 6}
    before, assigned = stored(prefix), splits.load_assignments(Workspace.current())

    second = prepared(write("stems", pairs(["train/new"], 50))).version
    after = stored(prefix)
    assert before.items() <= after.items()
    assert len(after) - len(before) == 3  # the song, the manifest and DVC's list of files

    laptop = switch_to("laptop")
    assert first in svs("data", "pull", "0000", status=2).err
    assert svs("data", "pull", "--json").json["version"] == second
    assert assigned.items() <= splits.load_assignments(laptop).items()


@pytest.mark.parametrize("harm", [bucket.delete, lambda uri: bucket.write_bytes(uri, b"other bytes")])
def test_a_corrupt_or_missing_song_fails_the_pull_and_a_push_repairs_it(prefix, switch_to, harm):
    home, version = Workspace.current(), prepared(write("stems", SONGS)).version
    harm(f"{prefix}/data/files/{max(stored(prefix).values(), key=lambda file: file.size).name}")
    pod = switch_to("pod")
    refusal = svs("data", "pull", status=2).err
    assert "svs data push" in refusal
    assert "Traceback" not in refusal
    assert DvcStore(pod).versions() == []
    transfer.push(home, version)
    assert_same_audio(open_version(home, version), open_version(pod, version))


def test_a_song_that_is_damaged_on_the_disk_is_pulled_again(workspace, prefix):
    corpus = open_version(workspace, prepared(write("stems", SONGS)).version)
    file = corpus.folder / corpus.songs()[0].file
    whole = file.read_bytes()
    damage(file, "zeroed")
    open_version(workspace, corpus.version)
    assert file.read_bytes() == whole


def test_a_pull_does_not_wait_for_another_machines_prepare(workspace, switch_to):
    version = prepared(write("stems", SONGS)).version
    with DvcStore(workspace).locked():
        assert len(open_version(switch_to("pod"), version).songs()) == 6


def test_a_bucket_prefix_zip_or_manifest_gives_the_same_corpus_as_a_local_folder(prefix):
    files = pairs(["train/a #1?", "train/b%20", "test/é"])
    rows = [f"{name.split('/')[1]},{Path(name).stem},{name}" for name in files]
    uri, expected = upload(files, f"{prefix}-stems"), ingested(write("stems", files))[1].manifest
    assert ingested(f"{uri}/")[1].manifest == expected
    bucket.upload(zipped(Path("stems")), f"{uri}.zip")
    assert ingested(f"{uri}.zip")[1].manifest == expected
    bucket.write_bytes(f"{uri}/songs.csv", "\n".join(["track,stem,path", *rows]).encode())
    assert ingested(f"{uri}/songs.csv")[1].manifest == expected
    assert not list(Workspace.current().folder("sources").iterdir())


def test_pods_detect_changes_under_the_same_uri_and_keep_each_songs_split(prefix, switch_to):
    uri = upload(SONGS, f"{prefix}-stems")
    first = open_version(switch_to("pod"), prepared(uri).version)

    pod = switch_to("pod")
    with mock.patch.object(bucket, "download", side_effect=AssertionError):
        assert prepared(uri).version == first.version
    assert DvcStore(pod).versions() == []

    held_out = first.songs("valid")[0].name
    trained = first.songs("train")[0].name
    for stem in ("vocals", "accompaniment"):  # a renamed song could change split, unless it is stored
        upload({f"train/renamed/{stem}.wav": SONGS[f"train/{held_out}/{stem}.wav"]}, uri)
        bucket.delete(f"{uri}/train/{held_out}/{stem}.wav")
    upload(pairs([f"train/new {number}" for number in range(4)], 50), uri)
    second = open_version(pod, prepared(uri).version)
    kept = {("renamed" if name == held_out else name): split for name, split in splits_of(first).items()}
    assert kept.items() < splits_of(second).items()

    upload({f"train/{trained}/vocals.wav": (new_vocals := noise(99))}, uri)  # of the same size
    third = open_version(pod, prepared(uri).version)
    song = next(song for song in third.songs() if song.name == trained)
    np.testing.assert_array_equal(third.part(song, "vocals"), new_vocals)


def work_of_preparing(uri):
    """The version, how many songs were decoded, and the folders of the files that were downloaded."""
    with (
        mock.patch.object(decoded_cache, "decode", wraps=decoded_cache.decode) as decode,
        mock.patch.object(bucket, "download", wraps=bucket.download) as download,
        mock.patch.object(DvcStore, "pull", side_effect=AssertionError),
    ):
        version = prepared(uri).version
    return version, decode.call_count, {call.args[0].split("/")[-2] for call in download.call_args_list}


def test_a_fresh_pod_downloads_and_decodes_only_new_songs(prefix, switch_to, monkeypatch):
    silent = {f"train/silent/{stem}.wav": 0 * noise(0) for stem in ("vocals", "accompaniment")}
    uri = upload(SONGS | silent, f"{prefix}-stems")
    first, count, _ = work_of_preparing(uri)
    assert count == 7
    switch_to("pod")
    assert work_of_preparing(uri) == (first, 0, set())
    switch_to("pod")
    with mock.patch("svs.data.ingest.listing_cache.code_version", return_value="a newer image"):
        assert work_of_preparing(uri) == (first, 0, set())

    upload(pairs(["train/né"], 50), uri)
    switch_to("pod")
    second, *work = work_of_preparing(uri)
    assert work == [1, {"né"}]
    switch_to("pod")
    assert checked(uri).version == second
    pulled = open_version(switch_to("pod"), second)

    whole = switch_to("pod")
    monkeypatch.delenv("SVS_BUCKET")
    with mock.patch(
        "svs.data.versions.index.known_version", return_value=None
    ):  # DVC itself names the version
        assert work_of_preparing(uri)[:2] == (second, 8)
    assert_same_audio(pulled, open_version(whole, second))


def test_a_song_damaged_in_the_bucket_is_decoded_again(prefix, switch_to):
    uri = upload(SONGS, f"{prefix}-stems")
    prepared(uri)
    bucket.write_bytes(f"{prefix}/data/files/{max(stored(prefix).values(), key=lambda f: f.size).name}", b"x")
    upload(pairs(["train/new"], 50), uri)
    switch_to("pod")
    version, count, _ = work_of_preparing(uri)
    assert (count, len(open_version(switch_to("pod"), version).songs())) == (2, 7)


def test_a_prepare_that_lost_its_lease_makes_no_version(workspace, prefix, monkeypatch):
    monkeypatch.setattr(
        decoded_cache, "decode", losing_lease_after(decoded_cache.decode, workspace, "the data store")
    )
    assert "taken over the data store" in svs("data", "prepare", write("stems", SONGS), status=1).err
    assert (list_versions(workspace), splits.load_assignments(workspace), bucket.list_files(prefix)) == (
        [],
        {},
        [],
    )


def test_an_upload_that_outlasts_its_lease_does_not_replace_the_new_holders(workspace, monkeypatch):
    file, upload_late = SharedFile.of(workspace, "checkpoints", "key"), bucket.upload
    file.path.write_bytes(b"stale")
    take_over = losing_lease_after(bucket.write_bytes, workspace, "the training")

    def overtaken(*arguments):
        take_over(file.uri, b"newer")
        return upload_late(*arguments)

    monkeypatch.setattr(bucket, "upload", overtaken)
    with pytest.raises(RuntimeError, match="taken over"), lock(workspace, "the training key"):
        file.publish()
    assert bucket.read_bytes(file.uri) == b"newer"


def test_a_file_replaced_after_the_listing_is_refused(prefix, workspace):
    uri = upload(pairs(["song"]), f"{prefix}-stems")
    with open_bucket(workspace, uri, ()) as (tree, _):
        upload(pairs(["song"], 7), uri)
        with pytest.raises(UserError, match="changed while it was read"):
            tree.open(tree.files[0])


def test_files_that_svs_stores_under_the_source_uri_are_ignored(prefix, workspace, monkeypatch):
    monkeypatch.setenv("SVS_BUCKET", f"{prefix}/svs")
    upload(pairs(["song", "svs/examples"]), prefix)
    assert [song.name for song in ingested(prefix)[1].songs()] == ["song"]


@pytest.mark.parametrize(
    ("source", "words"),
    [
        (f"{BUCKET}/nothing", "holds no files"),
        ("absent/x", "does not exist"),
        ("", "Write it as"),
    ],
)
def test_an_invalid_bucket_uri_gets_a_clear_error(prefix, source, words):
    scheme = prefix.partition(":")[0]
    assert words in svs("data", "prepare", f"{scheme}://{source}", status=2).err


def test_a_stem_files_labels_are_read_without_downloading_it(workspace, prefix):
    bucket.write_bytes(f"{prefix}-stems/a.stem.mp4", header_with(["Vox", "Bass", "Keys", "Drums"]))
    with (
        open_bucket(workspace, f"{prefix}-stems", ()) as (tree, _),
        mock.patch.object(bucket, "download") as download,
        tree.peek(tree.files[0]) as file,
    ):
        assert stem_labels(file) == ["Vox", "Bass", "Keys", "Drums"]
    download.assert_not_called()


def test_a_pull_that_an_outage_breaks_off_is_done_again(workspace, prefix, switch_to, monkeypatch):
    from dvc.repo import Repo

    version = prepared(write("stems", SONGS)).version
    pull = Repo.pull

    def broken_off(*arguments, **options):
        monkeypatch.setattr(Repo, "pull", pull)
        raise ConnectionResetError

    monkeypatch.setattr(Repo, "pull", broken_off)
    assert_same_audio(open_version(workspace, version), open_version(switch_to("pod"), version))
    assert Repo.pull is pull
