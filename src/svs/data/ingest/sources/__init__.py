"""Resolving a data source to its files."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from svs.data.ingest import synthetic
from svs.data.ingest.sources.archive import open_archive
from svs.data.ingest.sources.bucket import open_bucket
from svs.data.ingest.sources.download import DOWNLOADS, fetch
from svs.data.ingest.sources.tree import Folder, Tree
from svs.data.versions.index import find_version
from svs.errors import UserError, suggest
from svs.settings.schema import DataSettings
from svs.text import expand_home
from svs.workspace import Workspace, in_bucket

SYNTHETIC = "synthetic"
SHEET_SUFFIXES = (".csv", ".tsv", ".txt")


@dataclass(frozen=True)
class Source:
    label: str  # a name or an absolute path
    tree: Tree
    sheet: PurePosixPath | None = None  # a manifest that was itself named as the source
    licence: str | None = None


def local_path(source: str) -> Path | None:
    """The file or folder that `source` names. One called musdb18 is used rather than downloaded again."""
    path = expand_home(source)
    return path.resolve() if source != SYNTHETIC and os.path.exists(path) else None  # noqa: PTH110


@contextmanager
def open_source(workspace: Workspace, data: DataSettings) -> Iterator[Source]:
    """Generate, download or open `data.source`. The caller holds the store's lock."""
    sources_folder = workspace.folder("sources")
    path = local_path(data.source)
    if path and path.is_dir():
        yield Source(str(path), Folder(path, without=workspace.root))
    elif path and path.suffix.lower() in SHEET_SUFFIXES:
        yield Source(str(path), Folder(path.parent), sheet=PurePosixPath(path.name))
    elif path:
        with open_archive(path, sources_folder) as archive:
            yield Source(str(path), archive)
    elif in_bucket(data.source):
        with open_bucket(workspace, data.source, SHEET_SUFFIXES) as (tree, sheet):
            yield Source(data.source.rstrip("/"), tree, sheet)
    elif data.source == SYNTHETIC:
        yield Source(SYNTHETIC, Folder(synthetic.generate(data.synthetic, sources_folder)))
    elif download := DOWNLOADS.get(name := data.source.lower()):
        with open_archive(fetch(download, sources_folder / f"{name}.zip"), sources_folder) as archive:
            yield Source(name, archive, licence=download.licence)
    else:
        raise UserError(
            f"There is no folder, file or data version {data.source!r}. Check the path, see `svs data list`, "
            f"or name a data set. {suggest(data.source, [SYNTHETIC, *DOWNLOADS])}"
        )


def version_named(workspace: Workspace, source: str) -> str | None:
    """The version that a source stands for, unless a file or folder has that name."""
    return None if local_path(source) else find_version(workspace, source)
