"""A version's files, which live with its MLflow run: the model, and the documents about it."""

import hashlib
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from urllib.parse import unquote, urlsplit

from mlflow.artifacts import download_artifacts
from mlflow.exceptions import MlflowException

from svs.errors import PluginError, UserError
from svs.workspace import Workspace

ARTIFACT = "model"
MODEL_FOLDER = "data/model"  # within the artifact
DOCUMENTS = "documents"
CARD = "card.md"


class BrokenArtifactError(UserError):
    """A version's stored files are missing or damaged."""


@contextmanager
def downloaded(workspace: Workspace, uri: str, path: str, subject: str, remedy: str) -> Iterator[Path]:
    """A temporary copy of `path` under `uri`. Download and read errors name `subject`."""
    uri = _follow_move(workspace, uri, path)
    with TemporaryDirectory(prefix="svs-") as scratch:
        try:
            address = f"{uri}/{path}"
            yield Path(download_artifacts(address, dst_path=scratch, tracking_uri=workspace.tracking_uri))
        except PluginError:  # the files are sound
            raise
        except (UserError, MlflowException, OSError) as error:
            cause = " ".join(str(error).replace(f"{scratch}/", "").split()).partition(". ")[0].rstrip(".")
            raise BrokenArtifactError(f"{subject} cannot be read: {cause}. {remedy}") from error


def _follow_move(workspace: Workspace, uri: str, path: str) -> str:
    """MLflow records local files by their absolute path, which is stale once the workspace has moved."""
    within = re.fullmatch(r"file://.*/(artifacts/[0-9a-f]{32}/.*)", uri)
    if within and not Path(unquote(urlsplit(uri).path), path).exists():
        return (workspace.root / within[1]).as_uri()
    return uri


def checksum(file: Path) -> str:
    with file.open("rb") as opened:
        return hashlib.file_digest(opened, "sha256").hexdigest()
