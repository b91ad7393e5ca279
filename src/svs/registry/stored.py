"""A version's files, which live with its MLflow run: the model, and the documents about it."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from mlflow.exceptions import MlflowException
from mlflow.store.artifact.artifact_repository_registry import get_artifact_repository

from svs.errors import UserError
from svs.workspace import Workspace

ARTIFACT = "model"
MODEL_FOLDER = "data/model"  # within the artifact
DOCUMENTS = "documents"
CARD = "card.md"


class BrokenArtifactError(UserError):
    """A version's stored files are missing or damaged."""


@contextmanager
def downloaded(workspace: Workspace, uri: str, path: str, subject: str) -> Iterator[Path]:
    """A passing copy of `path` under `uri`. A failure to fetch or to read it is blamed on `subject`."""
    with TemporaryDirectory(prefix="svs-") as scratch:
        try:
            repository = get_artifact_repository(uri, tracking_uri=workspace.tracking_uri)
            yield Path(repository.download_artifacts(path, scratch))
        except (UserError, MlflowException, OSError) as error:
            cause = " ".join(str(error).replace(f"{scratch}/", "").split()).partition(". ")[0].rstrip(".")
            raise BrokenArtifactError(f"{subject} cannot be read: {cause}.") from error


def checksum(file: Path) -> str:
    with file.open("rb") as opened:
        return hashlib.file_digest(opened, "sha256").hexdigest()
