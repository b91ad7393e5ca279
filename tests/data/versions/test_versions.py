import json
import os
import shutil
import subprocess
import sys
import time

import pytest

from svs.data.ingest import song_files
from svs.data.ingest.sources import file_hashes
from svs.data.versions import index
from svs.data.versions.diff import changes_between
from svs.data.versions.index import list_versions, open_version
from svs.data.versions.store import DvcStore
from svs.errors import UserError
from tests.data.helpers import assert_songs, ingested, noise, pairs, prepared, write, zipped

FOLDERS = ["train/a", "train/b", "valid/c"]
SONGS = {
    folder[-1]: {"vocals": noise([n, 0]), "accompaniment": noise([n, 1])} for n, folder in enumerate(FOLDERS)
}


@pytest.fixture
def source():
    return write("source", pairs(FOLDERS))


@pytest.fixture
def decoded(monkeypatch):
    """The folder of each file that is decoded."""
    read, folders = song_files.read_audio, []
    monkeypatch.setattr(song_files, "read_audio", lambda path: folders.append(path.parent.name) or read(path))
    return folders


def start(source, prelude=""):
    """Prepare in a process of its own, which prints the version and the heavy libraries it imported."""
    script = f"""
import json, os, signal, sys
from svs.settings import Settings
from svs.steps.prepare import prepare
from svs.workspace import Workspace
{prelude}
done = prepare(Workspace.current(), Settings.model_validate({{"data": {{"source": sys.argv[1]}}}}))
print(json.dumps([done.version, sorted({{"torch", "mlflow", "dvc", "musdb"}} & set(sys.modules))]))
"""
    return subprocess.Popen([sys.executable, "-c", script, source], stdout=subprocess.PIPE)


def test_the_version_is_dvcs_hash_of_the_corpus(source, workspace):
    done = prepared(source)
    assert (done.sample_rate, done.channels, done.stems) == (8000, 1, ["accompaniment", "vocals"])
    assert (done.tracks, done.synthetic) == ({"train": 2, "valid": 1, "test": 0}, False)
    assert_songs(open_version(workspace, done.version), SONGS)
    store = DvcStore(workspace)
    with store.repository() as repo:
        assert [out.hash_info.value for out in repo.index.outs] == [f"{done.version}.dir"]
        assert repo.status() == {}


def test_the_same_audio_gives_the_same_version_anywhere(source, tmp_path, monkeypatch):
    version = prepared(source).version
    # Stored versions are looked up by this value on other machines: it changes only with the format.
    assert version == "d34942d37423e924acb225b78e716a12"
    renamed = {name.replace("vocals.wav", "Vox.flac"): samples for name, samples in pairs(FOLDERS).items()}
    monkeypatch.setenv("SVS_WORKSPACE", str(tmp_path / "another"))
    assert prepared(zipped(write("other", renamed, subtype="PCM_24"), inside="x/")).version == version


def test_only_new_audio_is_decoded_and_stored(source, workspace, decoded):
    first = prepared(source).version
    decoded.clear()
    assert prepared(source).version == prepared(shutil.copytree(source, "moved")).version == first
    assert decoded == []
    second = prepared(write(source, pairs(["train/d"], 9))).version
    assert (decoded, second == first) == (["d", "d"], False)
    big = [
        path.stat()
        for path in workspace.root.rglob("*")
        if path.is_file() and path.read_bytes()[1:6] == b"NUMPY"
    ]
    assert len(big) > len({found.st_ino for found in big}) == 4


@pytest.mark.parametrize("settled", [0, 60])
def test_a_content_change_with_the_same_name_size_and_mtime_is_detected(source, monkeypatch, settled):
    monkeypatch.setattr(file_hashes, "SETTLED_SECONDS", settled)
    ingested(source)
    before = (source / "train/a/vocals.wav").stat()
    write(source, {"train/a/vocals.wav": noise(9)})
    os.utime(source / "train/a/vocals.wav", ns=(before.st_atime_ns, before.st_mtime_ns))
    assert_songs(ingested(source)[1], SONGS | {"a": SONGS["a"] | {"vocals": noise(9)}})


def test_unchanged_files_are_not_even_opened(source, monkeypatch):
    monkeypatch.setattr(file_hashes, "SETTLED_SECONDS", -1)
    ingested(source)
    monkeypatch.setattr("svs.data.ingest.sources.tree.Folder.open", None)
    assert_songs(ingested(source)[1], SONGS)


def test_a_file_that_changes_while_it_is_read_is_rejected_and_not_cached(source, monkeypatch):
    read = song_files.read_audio

    def overwrite_then_read(path):
        if path.match("a/vocals.wav"):
            time.sleep(0.02)
            write(source, {"train/a/vocals.wav": noise(9)})
        return read(path)

    with monkeypatch.context() as patched:
        patched.setattr(song_files, "read_audio", overwrite_then_read)
        with pytest.raises(UserError, match="changed while it was read"):
            prepared(source)
    assert_songs(ingested(write(source, pairs(FOLDERS)))[1], SONGS)


def test_an_old_version_is_checked_out_after_everything_but_dvcs_cache_is_gone(source, workspace):
    old = prepared(source).version
    prepared(write(source, {"train/a/vocals.wav": noise(9)}))
    for folder in (source, workspace.root / "cache", DvcStore(workspace).folder(old)):
        shutil.rmtree(folder)
    assert prepared(old[:6].upper()).version == old
    corpus = open_version(workspace, old)
    (corpus.folder / corpus.songs()[0].file).unlink()
    assert_songs(open_version(workspace, old), SONGS)


def test_a_version_with_missing_files_is_reported_and_restored_from_its_source(source, workspace):
    version = prepared(source).version
    for folder in (DvcStore(workspace).folder(version), DvcStore(workspace).root / ".dvc/cache"):
        shutil.rmtree(folder)
    with pytest.raises(UserError, match=f"lost files of the data version {version}"):
        open_version(workspace, version)
    assert_songs(open_version(workspace, prepared(source).version), SONGS)


def test_unknown_and_ambiguous_sources(workspace):
    for version in ("abcd1", "abcd2"):
        write(workspace.root, {f"data/versions/{version}/corpus.dvc": ""})
    with pytest.raises(UserError, match="Several data versions begin with abcd: abcd1, abcd2"):
        prepared("abcd")
    with pytest.raises(
        UserError, match=r"no folder, file or data version 'synthtic'.*Did you mean 'synthetic'"
    ):
        prepared("synthtic")
    with pytest.raises(UserError, match="There is no data version"):
        open_version(workspace, "../abcd1")


def test_a_newer_corpus_format_is_rejected_with_its_number(source, monkeypatch):
    monkeypatch.setattr(index.Manifest, "format", 99)
    with pytest.raises(UserError, match="has format 99"):
        prepared(source)


def test_the_index_keeps_each_versions_warnings(source, workspace):
    first = prepared(source).version
    second = prepared(write(source, pairs(["test/d"], 9) | {"test/d/vocals.wav": 0 * noise(0)})).version
    expected = [(second, 1, ["test/d: vocals is silent."]), (first, 0, [])]
    assert [(v.version, v.tracks["test"], v.warnings) for v in list_versions(workspace)] == expected
    assert prepared(second).warnings == expected[0][2]


def test_changes_between_versions_lists_added_removed_and_changed_songs(workspace):
    source = write("source", pairs(["train/same", "train/gone", "train/old", "train/redone", "valid/moved"]))
    before = prepared(source).version
    shutil.rmtree(source / "train/gone")
    (source / "train/old").rename(source / "train/renamed")
    (source / "valid/moved").rename(source / "train/moved")
    write(source, pairs(["valid/new"], 9) | {"train/redone/vocals.wav": noise(99)})
    changes = changes_between(workspace, before, prepared(source).version)
    assert ([s.name for s in changes.added], [s.name for s in changes.removed]) == (["new"], ["gone"])
    assert {c.after.name: c.what for c in changes.changed} == {
        "renamed": ["name"],
        "moved": ["split"],
        "redone": ["audio"],
    }
    assert changes.unchanged == 1


def test_prepare_works_inside_another_git_and_dvc_repository(source, workspace, tmp_path, monkeypatch):
    from dulwich import porcelain
    from dvc.repo import Repo

    monkeypatch.setenv("DVC_SITE_CACHE_DIR", str(tmp_path / ".site"))
    porcelain.init(str(tmp_path)).close()
    write(tmp_path, {".gitignore": "/workspace/\n", ".dvcignore": "*.npy\n"})
    with Repo.init(str(tmp_path)) as outer:
        version = prepared(source).version
        assert list(outer.index.outs) == []
    shutil.rmtree(DvcStore(workspace).folder(version))
    assert_songs(open_version(workspace, version), SONGS)
    assert not list(tmp_path.glob(".dvc/cache/files/*"))


def test_prepare_works_without_hard_links(source, workspace, monkeypatch):
    def refuse(*_, **__):
        raise OSError(18, "Invalid cross-device link")

    monkeypatch.setattr(os, "link", refuse)
    assert_songs(open_version(workspace, prepared(source).version), SONGS)


@pytest.mark.slow
def test_concurrent_prepares_agree_and_only_the_first_imports_dvc(source, workspace):
    results = sorted(json.loads(process.communicate()[0]) for process in [start(source), start(source)])
    (version,) = [found.version for found in list_versions(workspace)]
    assert results == [[version, []], [version, ["dvc"]]]


KILL_POINTS = {
    "decoding": "import numpy as module; name = 'save'",
    "inside DVC": "import dvc.output; module = dvc.output.Output; name = '_checkout'",
    "before the checkout is in place": (
        "from svs.data.versions.store import DvcStore as module; name = '_install'"
    ),
    "before it is in the index": "import svs.data.versions.index as module; name = 'describe_version'",
}


@pytest.mark.slow
@pytest.mark.parametrize("point", KILL_POINTS)
def test_after_kill_9_the_same_command_completes(source, workspace, point):
    process = start(
        source,
        f"{KILL_POINTS[point]}\nsetattr(module, name, lambda *_, **__: os.kill(os.getpid(), signal.SIGKILL))",
    )
    process.communicate()
    assert process.returncode == -9
    write(workspace.root, {"cache/decoded/songs/.draft-1.npy": "half", "sources/.draft-2/member.wav": "half"})
    version = prepared(source).version
    shutil.rmtree(DvcStore(workspace).folder(version))
    assert_songs(open_version(workspace, version), SONGS)
    assert [found.version for found in list_versions(workspace)] == [version]
    assert not list(workspace.root.rglob(".draft-*"))
