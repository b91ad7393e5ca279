"""Files that pass between machines through the bucket, or stay in the workspace where there is none."""

from dataclasses import dataclass
from pathlib import Path
from typing import Self

from svs.storage import bucket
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

    def exists(self) -> bool:
        return bucket.exists(self.uri) if self.uri else self.path.exists()

    def first_bytes(self, count: int) -> bytes:
        """Without fetching the rest. `count` may be any number, such as one from a damaged header."""
        if self.uri:
            return bucket.read_bytes(self.uri, count)
        with self.path.open("rb") as file:
            return file.read(min(count, self.path.stat().st_size))

    def fetch(self) -> bool:
        """Bring `path` up to date, and return whether the file exists. The bucket is authoritative."""
        found = self.exists()
        if found and self.uri:
            bucket.download(self.uri, self.path)
        return found

    def publish(self) -> None:
        # The generation is read first: if a new holder writes during a slow upload, the bucket refuses ours.
        while self.uri:
            generation = bucket.generation_of(self.uri)
            confirm_leases()
            if bucket.upload(self.path, self.uri, generation):
                return

    def delete(self) -> None:
        confirm_leases()
        if self.uri:
            bucket.delete(self.uri)
        self.path.unlink(missing_ok=True)
