"""Dumps of the cluster's databases in the bucket: a folder of `backups/` each, named by its time."""

import json
import re
from collections import defaultdict
from datetime import UTC, datetime
from pathlib import Path

from svs.errors import UserError
from svs.registry.artifacts import checksum
from svs.settings import StrictModel
from svs.storage import bucket
from svs.storage.files import atomic_folder, check_format
from svs.workspace import Workspace

FORMAT = 1
DUMPS = ("svs.dump", "studies.dump", "mlflow.dump")
MANIFEST = "backup.json"  # written last, so a backup without it was interrupted


class Backup(StrictModel):
    name: str
    size: int


def list_backups(workspace: Workspace) -> list[Backup]:
    """The complete ones, the newest first."""
    return [
        Backup(name=name, size=sum(files.values()))
        for name, files in sorted(_folders(workspace).items(), reverse=True)
        if MANIFEST in files
    ]


def push_backup(workspace: Workspace, folder: Path, keep: int) -> str:
    """Store the folder's dumps as a new backup, and then delete all but the `keep` newest."""
    name = f"{datetime.now(UTC):%Y%m%d-%H%M%S}"
    address = f"{_root(workspace)}/{name}"
    missing = [dump for dump in DUMPS if not (folder / dump).is_file() or not (folder / dump).stat().st_size]
    if missing:
        raise UserError(
            f"Nothing was backed up: {folder} lacks {', '.join(missing)}. Write each with pg_dump."
        )
    manifest = {"format": FORMAT, "checksums": {dump: checksum(folder / dump) for dump in DUMPS}}
    bucket.delete(f"{address}/{MANIFEST}")
    bucket.upload_files({f"{address}/{dump}": folder / dump for dump in DUMPS})
    bucket.write_bytes(f"{address}/{MANIFEST}", json.dumps(manifest).encode())
    _prune(workspace, name, keep)
    return name


def pull_backup(workspace: Workspace, name: str, folder: Path) -> None:
    """Download a backup's dumps into a new folder, if each is as it was stored."""
    if name not in [backup.name for backup in list_backups(workspace)]:
        raise UserError(f"There is no backup {name!r}. `svs backups list` shows the backups.")
    if folder.exists():
        raise UserError(f"Nothing was downloaded: {folder} is already there. Name a new folder.")
    address = f"{_root(workspace)}/{name}"
    checksums = _read_checksums(f"{address}/{MANIFEST}")
    with atomic_folder(folder) as draft:
        for dump in DUMPS:
            bucket.download(f"{address}/{dump}", draft / dump)
            if checksum(draft / dump) != checksums.get(dump):
                raise UserError(f"{address}/{dump} is damaged. Choose another backup.")


def _read_checksums(address: str) -> dict[str, str]:
    try:
        manifest = json.loads(bucket.read_bytes(address))
        check_format(manifest["format"], FORMAT, address)
        return dict(manifest["checksums"])
    except (ValueError, KeyError, TypeError) as error:
        raise UserError(f"{address} is damaged. Choose another backup.") from error


def _prune(workspace: Workspace, newest: str, keep: int) -> None:
    """Interrupted backups go too, but for a later one, which may still be under way."""
    earlier = {name: files for name, files in _folders(workspace).items() if name <= newest}
    kept = sorted(name for name, files in earlier.items() if MANIFEST in files)[-keep:]
    for name in earlier.keys() - set(kept):
        for file in (MANIFEST, *DUMPS):
            bucket.delete(f"{_root(workspace)}/{name}/{file}")


def _folders(workspace: Workspace) -> dict[str, dict[str, int]]:
    """The size of each file, by backup. Whatever else is kept there is not ours."""
    folders: dict[str, dict[str, int]] = defaultdict(dict)
    for file in bucket.list_files(_root(workspace)):
        name, _, rest = file.name.partition("/")
        if re.fullmatch(r"\d{8}-\d{6}", name):
            folders[name][rest] = file.size
    return folders


def _root(workspace: Workspace) -> str:
    if not workspace.bucket:
        raise UserError("Backups are kept in the bucket, and none is named. Set SVS_BUCKET to the cluster's.")
    return f"{workspace.bucket}/backups"
