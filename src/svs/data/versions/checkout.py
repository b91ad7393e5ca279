"""A data version's files on this disk: finding those that are damaged, and mending them from a whole copy.

The version is the MD5 of DVC's list, the list has the manifest's MD5, and the manifest has each song's
digest. So every byte can be checked, in a version of any release.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from svs.data.corpus import MANIFEST, Corpus
from svs.data.song_file import StoredSong, holds_song
from svs.data.versions.store import DvcStore, decoded_folder, file_md5
from svs.storage.checked_files import CheckedFiles
from svs.storage.files import link_or_copy
from svs.workspace import Workspace


def in_pool(workspace: Workspace, song: StoredSong) -> bool:
    """Whether the decoded songs have this one, whole."""
    return holds_song(CheckedFiles(workspace), decoded_folder(workspace) / song.file, song)


class Checkout:
    def __init__(self, store: DvcStore, version: str, checked: CheckedFiles | None = None) -> None:
        self.store = store
        self.version = version
        self.folder = store.folder(version)
        self._checked = checked or CheckedFiles(store.workspace)

    def corpus(self) -> Corpus | None:
        """None unless the manifest is whole. No song is read."""
        listing = self.store.listing(self.version)
        if listing is None or not _has_md5(listing[MANIFEST], self.folder / MANIFEST):
            return None
        return Corpus.open(self.folder, self.version)

    def damaged(self) -> list[str]:
        """What is damaged or missing, in words."""
        corpus = self.corpus()
        if corpus is None:
            return [f"its list of songs ({self.folder / MANIFEST})"]
        return [
            f"{song.split}/{song.name} ({self.folder / song.file})"
            for song in corpus.songs()
            if not holds_song(self._checked, self.folder / song.file, song)
        ]

    def make_whole(self) -> bool:
        """False if a file has no whole copy on this disk. The caller holds the store's disk lock."""
        if not self.damaged():
            return True
        self.mend()
        return not self.damaged()

    def mend(self) -> None:
        """Mend the checkout and DVC's cache as far as this disk allows, under the store's disk lock."""
        if self.version not in self.store.versions():
            return
        listing = self.store.listing(self.version) or self.store.list_again(self.version)
        if listing is None:
            return
        self._mend_file(MANIFEST, listing[MANIFEST], partial(_has_md5, listing[MANIFEST]), [])
        corpus = self.corpus()
        others = [decoded_folder(self.store.workspace), *map(self.store.folder, self.store.versions())]
        for song in corpus.songs() if corpus else []:
            is_whole = partial(holds_song, self._checked, song=song)
            self._mend_file(song.file, listing[song.file], is_whole, others)

    def _mend_file(self, file: str, md5: str, is_whole: Callable[[Path], bool], others: list[Path]) -> None:
        cached = self.store.cached(md5)
        places = [self.folder / file, cached]
        damaged = [place for place in places if not is_whole(place)]
        candidates = [*(place for place in places if place not in damaged), *(each / file for each in others)]
        whole = next(filter(is_whole, candidates), None)
        if whole is None:
            cached.unlink(missing_ok=True)  # DVC would trust it, and neither store nor fetch a new one
            return
        for place in damaged:
            link_or_copy(whole, place)


def _has_md5(md5: str, path: Path) -> bool:
    return path.is_file() and file_md5(path) == md5
