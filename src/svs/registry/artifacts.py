"""A version's files, which live with its MLflow run: the model, and the documents about it."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from mlflow.artifacts import download_artifacts
from mlflow.exceptions import MlflowException

from svs.errors import PluginError, UserError
from svs.storage.checksums import damaged_files
from svs.tracking.relocation import readable_address
from svs.workspace import Workspace

ARTIFACT = "model"
MODEL_FOLDER = "data/model"  # within the artifact
DOCUMENTS = "documents"
CARD = "card.md"


class BrokenArtifactError(UserError):
    """A version's stored files are missing or damaged."""


@contextmanager
def downloaded(workspace: Workspace, uri: str, path: str, subject: str, remedy: str) -> Iterator[Path]:
    """`path` under `uri`, to be read: in a temporary copy unless it is local. Errors name `subject`."""
    uri = readable_address(workspace, uri)
    with TemporaryDirectory(prefix="svs-") as scratch:
        try:
            address = f"{uri}/{path}"
            copy = None if uri.startswith("file:") else scratch  # so a full disk does not stop a reader
            yield Path(download_artifacts(address, dst_path=copy, tracking_uri=workspace.tracking_uri))
        except PluginError:  # the files are sound
            raise
        except (UserError, MlflowException, OSError) as error:
            cause = " ".join(str(error).replace(f"{scratch}/", "").split()).partition(". ")[0].rstrip(".")
            raise BrokenArtifactError(f"{subject} cannot be read: {cause}. {remedy}") from error


def check_files(folder: Path, only: str | None = None) -> None:
    """Refuse a downloaded folder, or `only` one of its files, if that differs from what was stored."""
    damaged = [name for name in damaged_files(folder) if only in (None, name)]
    if damaged:
        raise UserError(f"{damaged[0]} is missing, or does not match its checksum")


def checksum(file: Path) -> str:
    with file.open("rb") as opened:
        return hashlib.file_digest(opened, "sha256").hexdigest()
