"""Where things are stored, and the addresses of the services."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Self
from urllib.parse import quote

from svs.errors import READ_ONLY, UserError
from svs.text import expand_home

DEFAULT_FOLDER = "workspace"
BUCKET_SCHEMES = ("gs://", "s3://")
BUCKET_FORMS = "gs://BUCKET/PREFIX or s3://BUCKET/PREFIX"


def in_bucket(address: str) -> bool:
    return address.startswith(BUCKET_SCHEMES)


@dataclass(frozen=True)
class Workspace:
    """All local state lives under `root`. A service named in the environment replaces its local file."""

    root: Path

    @classmethod
    def current(cls) -> Self:
        return cls.of(Path())

    @classmethod
    def of(cls, folder: Path) -> Self:
        """The workspace of a command that is run in `folder`."""
        return cls((folder / expand_home(os.environ.get("SVS_WORKSPACE") or DEFAULT_FOLDER)).resolve())

    def folder(self, *parts: str) -> Path:
        """A folder of the workspace, made if need be."""
        path = self.root.joinpath(*parts)
        try:
            path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            self.check_writable()
            raise UserError(
                f"Cannot create {path}: {error.strerror}. Set SVS_WORKSPACE to a folder you can write to."
            ) from error
        return path

    @property
    def is_read_only(self) -> bool:
        return self.root.exists() and not os.access(self.root, os.W_OK)

    def check_writable(self) -> None:
        if self.is_read_only:
            raise UserError(READ_ONLY)

    @property
    def database_url(self) -> str:
        return os.environ.get("SVS_DATABASE_URL") or self._sqlite("svs.db")

    @property
    def study_url(self) -> str:
        return os.environ.get("SVS_STUDY_URL") or self._sqlite("studies.db")

    @property
    def tracking_uri(self) -> str:
        return os.environ.get("MLFLOW_TRACKING_URI") or self._sqlite("mlflow.db")

    @property
    def bucket(self) -> str | None:
        """The `gs://` or `s3://` prefix through which machines that share no disk pass files."""
        address = os.environ.get("SVS_BUCKET", "").rstrip("/")
        if address and not in_bucket(address):
            raise UserError(f"SVS_BUCKET is {address!r}. Write it as {BUCKET_FORMS}.")
        return address or None

    def _sqlite(self, name: str) -> str:
        return f"sqlite:///{quote(str(self.folder() / name))}"
