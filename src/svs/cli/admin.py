"""`svs init`, `svs doctor` and `svs gc`."""

import sys
from pathlib import Path
from typing import Annotated

import typer
from rich.filesize import decimal
from typer import Argument, Option

from svs.cli.options import Assignments, Json, Params, Profile, settings_from
from svs.cli.output import emit, stderr, stdout, table
from svs.errors import UserError
from svs.workspace import Workspace

MARKS = {"ok": "✓", "failed": "✗", "unused": "–"}


def init(
    folder: Annotated[Path, Argument(help="Where to write them.")] = Path(), as_json: Json = False
) -> None:
    """Write a starter params.yaml and dvc.yaml, and keep the workspace out of git. Nothing is overwritten."""
    from svs.admin.init import write_project_files

    files = write_project_files(folder)
    lines = [f"Wrote {path}." for path in files.written]
    lines += [f"Added svs's folders to {path}." for path in files.extended]
    lines += [f"Kept {path}, which was there." for path in files.kept]
    emit(as_json, files, *lines, "Next: `svs run --data FOLDER`.")


def gc(
    data: Annotated[bool, Option("--data", help="Also old data versions that nothing refers to.")] = False,
    bucket: Annotated[
        bool | None,
        Option(help="Also in SVS_BUCKET. By default, if SVS_DATABASE_URL and MLFLOW_TRACKING_URI are set."),
    ] = None,
    yes: Annotated[bool, Option("--yes", "-y", help="Remove without asking.")] = False,
    as_json: Json = False,
) -> None:
    """Show what no version, run or champion needs, then free it."""
    from svs.admin.gc import find_garbage, has_shared_records, remove_garbage

    workspace = Workspace.current()
    if bucket and not workspace.bucket:
        raise UserError(
            "--bucket needs a bucket. Set SVS_BUCKET to gs://BUCKET/PREFIX or s3://BUCKET/PREFIX."
        )
    if bucket is None and workspace.bucket and not (bucket := has_shared_records()):
        stderr.print(
            "The bucket is left alone, as others' runs and models may need it. "
            "If only this workspace uses it, add --bucket.",
            soft_wrap=True,
        )
    groups = find_garbage(workspace, data, bool(bucket))
    if groups:
        stderr.print(
            table(["What", "Count", "Size"], [(h.kind, len(h.paths), decimal(h.size)) for h in groups])
        )
    confirmed = bool(groups) and (yes or (sys.stdin.isatty() and typer.confirm("Remove these?", err=True)))
    freed = sum(group.size for group in remove_garbage(workspace, groups)) if confirmed else 0
    nothing_removed = "Nothing was removed. `--yes` removes it." if groups else "There is nothing to free."
    emit(
        as_json,
        {"garbage": groups, "freed": freed},
        f"Freed {decimal(freed)}." if confirmed else nothing_removed,
    )


def doctor(
    verify: Annotated[
        bool,
        Option("--verify", help="Also read every stored song, checkpoint, model and database."),
    ] = False,
    params: Params = None,
    profile: Profile = None,
    assignments: Assignments = None,
    as_json: Json = False,
) -> None:
    """Try each part that is configured, and say how to mend those that fail.

    It tries a TrainJob as the pipeline's account, which yours must be allowed to impersonate. It cannot tell
    whether the cluster has such machines.
    """
    from svs.admin.doctor import run_checks

    settings = settings_from(params, profile, assignments, training=False)
    findings = []
    for found in run_checks(Workspace.current(), settings, verify):
        findings.append(found)
        if not as_json:
            stdout.print(f"{MARKS[found.state]} {found.part:<10} {found.detail}", soft_wrap=True)
    emit(as_json, findings)
    failed = [found.part for found in findings if found.state == "failed"]
    if failed:
        raise UserError(f"These need mending: {', '.join(failed)}. The report gives the remedy for each.")
