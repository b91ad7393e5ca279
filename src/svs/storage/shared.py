"""Files that pass between machines through the bucket, or stay in the workspace where there is none."""

from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Self

from svs.workspace import Workspace


@dataclass(frozen=True)
class SharedFile:
    """Write `path`, then `publish`; `fetch`, then read `path`."""

    path: Path
    uri: str | None = None

    @classmethod
    def of(cls, workspace: Workspace, folder: str, name: str) -> Self:
        return cls(
            workspace.folder(folder) / name, workspace.bucket and f"{workspace.bucket}/{folder}/{name}"
        )

    def __str__(self) -> str:
        return self.uri or str(self.path)

    def fetch(self) -> bool:
        """Bring `path` up to date, and tell whether there is such a file. The bucket has the last word."""
        if self.uri is None:
            return self.path.exists()
        if found := _gcs().exists(self.uri):
            _gcs().download(self.uri, self.path)
        return found

    def publish(self) -> None:
        if self.uri:
            _gcs().upload(self.path, self.uri)

    def delete(self) -> None:
        if self.uri:
            _gcs().delete(self.uri)
        self.path.unlink(missing_ok=True)


def _gcs() -> ModuleType:
    from svs.storage import gcs  # slow to import, and most laptops never need it

    return gcs
