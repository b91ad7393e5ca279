"""The DVC repository that holds every data version. No other module talks to DVC.

`versions/<version>/corpus.dvc` names the content, and `corpus/` beside it is the checkout: hard links
into DVC's cache, which can be deleted and made again. Work is done in `incoming/` and renamed into place.
"""

import os
import shutil
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from svs.data.corpus import FORMAT, MANIFEST, Manifest
from svs.errors import UserError
from svs.storage.files import atomic_file, write_document
from svs.storage.locks import lock
from svs.workspace import Workspace

CORPUS, POINTER = "corpus", "corpus.dvc"

_CONFIG = """\
[core]
    no_scm = true
    analytics = false
    check_update = false
[cache]
    dir = cache
    type = "hardlink,copy"
"""


@dataclass(frozen=True)
class Store:
    """`add`, `identify` and `check_out` are called while `locked`."""

    workspace: Workspace

    @property
    def root(self) -> Path:
        return self.workspace.root / "data"

    def locked(self) -> AbstractContextManager[None]:
        return lock(self.workspace, "the data store")

    def folder(self, version: str) -> Path:
        return self.root / "versions" / version / CORPUS

    def pointer(self, version: str) -> Path:
        return self.folder(version).with_name(POINTER)

    def versions(self) -> list[str]:
        return sorted(pointer.parent.name for pointer in self.root.glob(f"versions/*/{POINTER}"))

    def add(self, manifest: Manifest, songs_from: Path) -> str:
        """Store and check out the corpus whose song files are in `songs_from`. Gives its version."""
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

    def check_out(self, version: str) -> None:
        from dvc.exceptions import DvcException

        with self._incoming() as incoming, self.repository() as repo:
            shutil.copyfile(self.pointer(version), incoming / POINTER)
            try:
                repo.checkout([str(incoming / POINTER)], force=True)
            except DvcException as error:
                raise UserError(
                    f"{self.root} has lost files of the data version {version}. Prepare its source again."
                ) from error
            self._install(incoming, version)

    @contextmanager
    def repository(self) -> Iterator[Any]:
        """The store as a `dvc.repo.Repo`. Its own `.dvc` folder hides any repository further up."""
        from dvc.repo import Repo

        if not (config := self.root / ".dvc" / "config").exists():
            with atomic_file(config) as draft:
                draft.write_text(_CONFIG)
        state = {"core": {"site_cache_dir": str(self.root / ".dvc" / "tmp" / "site")}}
        with Repo(str(self.root), config=state) as repo:
            yield repo

    def _track(self, incoming: Path, manifest: Manifest, songs_from: Path, commit: bool) -> str:
        corpus = incoming / CORPUS
        (corpus / "songs").mkdir(parents=True)
        for file in {song.file for song in manifest.songs}:
            try:
                os.link(songs_from / file, corpus / file)
            except OSError:  # a file system without hard links
                shutil.copyfile(songs_from / file, corpus / file)
        write_document(corpus / MANIFEST, FORMAT, manifest.model_dump())
        with self.repository() as repo:
            (stage,) = repo.add(str(corpus), no_commit=not commit)
            return str(stage.outs[0].hash_info.value).removesuffix(".dir")

    def _install(self, incoming: Path, version: str) -> None:
        if self.folder(version).exists():
            self.folder(version).rename(incoming / "replaced")
        (incoming / CORPUS).rename(self.folder(version))

    @contextmanager
    def _incoming(self) -> Iterator[Path]:
        """Always the same path: DVC remembers a file's hash by its path, and so reads only new songs."""
        incoming = self.root / "incoming"
        shutil.rmtree(incoming, ignore_errors=True)
        incoming.mkdir(parents=True)
        try:
            yield incoming
        finally:
            shutil.rmtree(incoming, ignore_errors=True)
