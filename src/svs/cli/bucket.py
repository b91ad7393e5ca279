"""`svs backups` and `svs bucket`."""

from pathlib import Path
from typing import Annotated

from rich.filesize import decimal
from typer import Argument, Option, Typer

from svs.cli.options import Json
from svs.cli.output import emit, show_progress, table
from svs.workspace import Workspace

app = Typer(help="Whole buckets.", no_args_is_help=True)
backups_app = Typer(help="Backups of a cluster's databases, in its bucket.", no_args_is_help=True)


@app.command()
def copy(
    source: Annotated[str, Argument(help="A gs:// or s3:// address.")],
    target: Annotated[str, Argument(help="Another, on either store.")],
    as_json: Json = False,
) -> None:
    """Copy the files that the target lacks. A copy that was interrupted goes on where it stopped."""
    from svs.admin.bucket_copy import copy_bucket

    with show_progress("copy"):
        copied, kept = copy_bucket(source, target)
    emit(as_json, {"copied": copied, "kept": kept}, f"Files copied: {copied}. There already: {kept}.")


@backups_app.command("list")
def list_all(as_json: Json = False) -> None:
    """Show the backups, the newest first. Each is named by its time in UTC."""
    from svs.admin.backups import list_backups

    backups = list_backups(Workspace.current())
    shown = table(["Backup", "Size"], [(backup.name, decimal(backup.size)) for backup in backups])
    emit(as_json, backups, shown if backups else "There is no backup yet.")


@backups_app.command()
def push(
    folder: Annotated[Path, Argument(help="It holds svs.dump, studies.dump and mlflow.dump.")],
    keep: Annotated[int, Option(min=1, help="How many backups to keep, with this one.")] = 14,
    as_json: Json = False,
) -> None:
    """Store pg_dump's files as a new backup, and delete the oldest."""
    from svs.admin.backups import push_backup

    name = push_backup(Workspace.current(), folder, keep)
    emit(as_json, {"name": name}, f"Stored the backup {name}.")


@backups_app.command()
def pull(
    name: Annotated[str, Argument(help="One of `svs backups list`.")],
    folder: Annotated[Path, Argument(help="A new folder.")],
    as_json: Json = False,
) -> None:
    """Download a backup's files, and check them."""
    from svs.admin.backups import pull_backup

    pull_backup(Workspace.current(), name, folder)
    emit(as_json, {"name": name, "folder": folder}, f"Downloaded the backup {name} to {folder}.")
