"""Whether what a workspace stores is whole. Each check returns a summary, or raises with every fault.

Caches are left out, because each entry is checked when it is used, and made again.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

from svs.errors import UserError
from svs.storage.checked_files import CheckedFiles
from svs.workspace import Workspace

T = TypeVar("T")


def check_data(workspace: Workspace, thorough: bool) -> str:
    """A damaged file is mended where this disk or the bucket has a whole copy."""
    from svs.data.versions.index import verify_version
    from svs.data.versions.store import DvcStore

    versions = DvcStore(workspace).versions()
    checked = CheckedFiles(workspace, thorough)
    return _check_each(versions, lambda version: verify_version(workspace, version, checked), "data version")


def check_checkpoints(workspace: Workspace) -> str:
    from svs.storage.shared_file import SharedFile
    from svs.training.checkpoint import SUFFIX, open_checkpoint

    def check(file: SharedFile) -> None:
        with open_checkpoint(file):
            pass

    files = [SharedFile(path) for path in sorted(workspace.root.glob(f"checkpoints/[!.]*{SUFFIX}"))]
    return _check_each(files, check, "checkpoint")


def check_models(workspace: Workspace) -> str:
    from mlflow.entities.model_registry import ModelVersion

    from svs.registry.listing import model_names, search_versions
    from svs.registry.versions import verify_documents, verify_model_files

    def check(entry: ModelVersion) -> None:
        verify_model_files(workspace, entry)
        verify_documents(workspace, entry)

    versions = [entry for name in model_names(workspace) for entry in search_versions(workspace, name)]
    return _check_each(versions, check, "registered version")


def _check_each(things: Sequence[T], check: Callable[[T], object], kind: str) -> str:
    faults = []
    for thing in things:
        try:
            check(thing)
        except UserError as error:
            faults.append(str(error))
    if faults:
        raise UserError("\n".join(faults))
    if not things:
        return f"there is no {kind}"
    return f"1 {kind} is whole" if len(things) == 1 else f"{len(things):,} {kind}s are whole"
