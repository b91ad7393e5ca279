"""Files that pass between machines through the bucket, or stay in the workspace where there is none."""

from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Self

from svs.storage.locks import confirm_leases
from svs.workspace import Workspace


@dataclass(frozen=True)
class SharedFile:
    """Write `path`, then `publish`; `fetch`, then read `path`.

    A thread that has lost one of its locks can neither publish nor delete.
    """

    path: Path
    uri: str | None = None
    workspace: Workspace | None = None

    @classmethod
    def of(cls, workspace: Workspace, folder: str, name: str) -> Self:
        uri = workspace.bucket and f"{workspace.bucket}/{folder}/{name}"
        return cls(workspace.folder(folder) / name, uri, workspace)

    def __str__(self) -> str:
        return self.uri or str(self.path)

    def fetch(self) -> bool:
        """Bring `path` up to date, and return whether the file exists. The bucket is authoritative."""
        if self.uri is None:
            return self.path.exists()
        found = _gcs().exists(self.uri)
        if found:
            _gcs().download(self.uri, self.path)
        return found

    def publish(self) -> None:
        # The generation is read first: if a new holder writes during a slow upload, the bucket refuses ours.
        while self.uri:
            generation = _gcs().generation_of(self.uri)
            confirm_leases()
            if _gcs().upload(self.path, self.uri, generation):
                return

    def delete(self) -> None:
        confirm_leases()
        if self.uri:
            _gcs().delete(self.uri)
        self.path.unlink(missing_ok=True)


def _gcs() -> ModuleType:
    from svs.storage import gcs  # slow to import, and most laptops never need it

    return gcs
