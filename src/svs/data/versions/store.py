"""The DVC repository that holds every data version. No other module talks to DVC.

`versions/<version>/corpus.dvc` names the content, and `corpus/` beside it is the checkout: hard links
into DVC's cache, which can be deleted and made again. Work is done in `incoming/` and renamed into place.
"""

import hashlib
import json
import os
import shutil
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from filelock import FileLock

from svs.data.corpus import MANIFEST, Manifest
from svs.errors import UserError
from svs.resources import usable_cores
from svs.storage import bucket
from svs.storage.files import atomic_file, link_or_copy, write_document
from svs.storage.locks import lock
from svs.workspace import Workspace

CORPUS = "corpus"
POINTER = "corpus.dvc"
REMOTE = "bucket"
DECODED = "cache/decoded"

_POINTER = "outs:\n- md5: {}.dir\n  hash: md5\n  path: corpus\n"
_CONFIG = """\
[core]
    no_scm = true
    analytics = false
    check_update = false
[cache]
    dir = cache
    type = "hardlink,copy"
"""


def file_md5(path: Path) -> str:
    """The name that DVC stores a file under."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, lambda: hashlib.md5(usedforsecurity=False)).hexdigest()


def write_listing(path: Path, md5s: Mapping[str, str]) -> str:
    """Write DVC's list of a folder's files, given each one's MD5. Returns the version, as `add` would.

    DVC can list only files that are on this disk.
    """
    path.write_text(json.dumps([{"md5": md5s[name], "relpath": name} for name in sorted(md5s)]))
    return file_md5(path)


def _keep_text(path: Path, text: str) -> None:
    """Write one of DVC's small files again if it has lost a line of `text`. DVC may have added others."""
    stored = path.read_bytes() if path.exists() else b""
    if b"\0" in stored or not set(text.encode().splitlines()) <= set(stored.splitlines()):
        with atomic_file(path) as draft:
            draft.write_text(text)


def listed_hashes(version: str, listing: bytes) -> list[str]:
    return [f"{version}.dir", *(entry["md5"] for entry in json.loads(listing))]


@dataclass(frozen=True)
class DvcStore:
    """Methods that use DVC must be called under `locked`, or at least `disk_locked`."""

    workspace: Workspace

    @property
    def root(self) -> Path:
        return self.workspace.root / "data"

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Lock the local files and the data records that all machines share."""
        with lock(self.workspace, "the data store"), self.disk_locked():
            yield

    def disk_locked(self) -> AbstractContextManager[object]:
        """Lock only the local files, so that pods can pull in parallel."""
        return FileLock(self.workspace.folder("data") / "lock")

    def folder(self, version: str) -> Path:
        return self.root / "versions" / version / CORPUS

    def pointer(self, version: str) -> Path:
        return self.folder(version).with_name(POINTER)

    def versions(self) -> list[str]:
        """Those that have a pointer or a checkout. A lost pointer is written again."""
        return sorted({path.parent.name for path in self.root.glob(f"versions/*/{CORPUS}*")})

    def cached(self, md5: str) -> Path:
        return self.root / ".dvc/cache/files/md5" / md5[:2] / md5[2:]

    def listing(self, version: str) -> dict[str, str] | None:
        """The MD5 of each of a version's files. None if DVC's list of them is missing or damaged."""
        path = self.cached(f"{version}.dir")
        if not path.is_file() or file_md5(path) != version:
            return None
        return {entry["relpath"]: entry["md5"] for entry in json.loads(path.read_bytes())}

    def list_again(self, version: str) -> dict[str, str] | None:
        """Write a lost list from the checkout. None unless that is whole."""
        folder = self.folder(version)
        files = [*folder.glob(MANIFEST), *folder.glob("songs/[!.]*")]
        md5s = {file.relative_to(folder).as_posix(): file_md5(file) for file in files}
        path = self.cached(f"{version}.dir")
        with atomic_file(path) as draft:
            is_whole = write_listing(draft, md5s) == version
        if not is_whole:
            path.unlink()
        return self.listing(version)

    def add(self, manifest: Manifest, songs_from: Path) -> str:
        """Store and check out the corpus whose song files are in `songs_from`. Returns its version."""
        with self._incoming() as incoming:
            version = self._track(incoming, manifest, songs_from, commit=True)
            self.folder(version).parent.mkdir(parents=True, exist_ok=True)
            (incoming / POINTER).replace(self.pointer(version))
            self._install(incoming, version)
        return version

    def identify(self, manifest: Manifest, songs_from: Path) -> str:
        """The version that `add` would give."""
        with self._incoming() as incoming:
            return self._track(incoming, manifest, songs_from, commit=False)

    def drop_unreferenced(self) -> None:
        """Empty DVC's cache of the files that no remaining version names. It needs no room on the disk."""
        kept = set()
        for version in self.versions():
            listing = self.listing(version)
            if listing is None:  # any file may be one of its own
                return
            kept |= {self.cached(name) for name in (f"{version}.dir", *listing.values())}
        for path in set(self.root.glob(".dvc/cache/files/md5/*/*")) - kept:
            path.unlink()

    def hashes(self, version: str) -> list[str]:
        """The names that DVC stores a version under: its list of files first, then the MD5 of each."""
        listing = self.listing(version)
        if listing is None:
            raise UserError(f"{self.root} has lost the data version {version}. Prepare its source again.")
        return [f"{version}.dir", *listing.values()]

    def push(self, version: str, url: str) -> None:
        """Send the files that the remote `url` lacks."""
        self._transfer(version, url, "send", lambda repo, pointer: repo.push([str(pointer)], remote=REMOTE))

    def pull(self, version: str, url: str) -> None:
        """Fetch the files that the cache lacks from the remote `url`, check their hashes and check out."""

        def fetch(repo: Any, pointer: Path) -> None:
            repo.pull([str(pointer)], remote=REMOTE, force=True)
            self.folder(version).parent.mkdir(parents=True, exist_ok=True)
            pointer.replace(self.pointer(version))
            self._install(pointer.parent, version)

        self._transfer(version, url, "fetch", fetch)

    def _transfer(self, version: str, url: str, verb: str, move: Callable[[Any, Path], None]) -> None:
        from dvc.exceptions import DvcException

        # DVC waits for no outage, and has no one class of error for it or for a refusal.
        with suppress(Exception), self._with_remote(version, url) as (repo, pointer):
            return move(repo, pointer)
        bucket.list_files(f"{url}/versions")  # this waits, or says what is wrong
        try:
            with self._with_remote(version, url) as (repo, pointer):
                move(repo, pointer)
        except DvcException as error:
            raise UserError(
                f"Cannot {verb} all of the data version {version} at {url}. Check the network and try "
                "again. If files were lost there, run `svs data push` where the version is whole."
            ) from error

    @contextmanager
    def _with_remote(self, version: str, url: str) -> Iterator[tuple[Any, Path]]:
        anonymous = url.startswith("gs://") and bool(os.environ.get("STORAGE_EMULATOR_HOST"))
        jobs = 4 * usable_cores()  # DVC's default is four for each core of the node
        remote = {"url": url, "verify": True, "allow_anonymous_login": anonymous, "jobs": jobs}
        # DVC's index of the remote is deleted with `incoming`, since others may change the bucket.
        config = {"remote": {REMOTE: remote}, "core": {"site_cache_dir": str(self.root / "incoming/site")}}
        with self._incoming() as incoming, self.repository(**config) as repo:
            (incoming / POINTER).write_text(_POINTER.format(version))
            yield repo, incoming / POINTER

    @contextmanager
    def repository(self, **overrides: Any) -> Iterator[Any]:
        """The store as a `dvc.repo.Repo`. Its own `.dvc` folder hides any repository further up."""
        from dvc.repo import Repo

        _keep_text(self.root / ".dvc" / "config", _CONFIG)
        for version in self.versions():  # DVC reads them all, whichever it works on
            _keep_text(self.pointer(version), _POINTER.format(version))
        (self.root / ".dvc" / "tmp" / "rwlock").unlink(missing_ok=True)  # our own lock keeps others out
        core = {
            "site_cache_dir": str(self.root / ".dvc" / "tmp" / "site"),
            "checksum_jobs": usable_cores(),  # DVC's default is half of the node's cores, and four at most
        }
        with Repo(str(self.root), config={"core": core} | overrides) as repo:
            yield repo

    def _track(self, incoming: Path, manifest: Manifest, songs_from: Path, commit: bool) -> str:
        corpus = incoming / CORPUS
        (corpus / "songs").mkdir(parents=True)
        for file in {song.file for song in manifest.songs}:
            link_or_copy(songs_from / file, corpus / file)
        write_document(corpus / MANIFEST, manifest.format, manifest.model_dump())

        def add() -> str:
            with self.repository() as repo:
                (stage,) = repo.add(str(corpus), no_commit=not commit)
                return str(stage.outs[0].hash_info.value).removesuffix(".dir")

        with suppress(Exception):  # DVC has no one class of error for damage to its own caches
            return add()
        shutil.rmtree(self.root / ".dvc" / "tmp", ignore_errors=True)
        return add()

    def _install(self, incoming: Path, version: str) -> None:
        if self.folder(version).exists():
            self.folder(version).rename(incoming / "replaced")
        (incoming / CORPUS).rename(self.folder(version))

    @contextmanager
    def _incoming(self) -> Iterator[Path]:
        """Always the same path: DVC caches a file's hash by its path, and so reads only new songs."""
        incoming = self.root / "incoming"
        shutil.rmtree(incoming, ignore_errors=True)
        incoming.mkdir(parents=True)
        try:
            yield incoming
        finally:
            shutil.rmtree(incoming, ignore_errors=True)


def decoded_folder(workspace: Workspace) -> Path:
    """It holds `songs/` as a corpus does, and in `recordings/` what each set of files decoded to."""
    return workspace.folder(DECODED)
