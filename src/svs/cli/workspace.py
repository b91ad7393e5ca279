"""`svs init` and `svs gc`."""

import sys
from pathlib import Path
from typing import Annotated

import typer
from rich.filesize import decimal
from typer import Argument, Option

from svs.cli.options import Json
from svs.cli.output import emit, stderr, table
from svs.workspace import Workspace


def init(
    folder: Annotated[Path, Argument(help="Where to write them.")] = Path(), as_json: Json = False
) -> None:
    """Write a starter params.yaml and dvc.yaml. A file that is already there is kept."""
    from svs.orchestration.starter import write_starter

    written, kept = write_starter(folder)
    lines = [f"Wrote {path}." for path in written] + [f"Kept {path}, which was there." for path in kept]
    emit(as_json, {"written": written, "kept": kept}, *lines, "Set data.source, then run `svs run`.")


def gc(
    data: Annotated[bool, Option("--data", help="Also old data versions that nothing refers to.")] = False,
    yes: Annotated[bool, Option("--yes", "-y", help="Remove without asking.")] = False,
    as_json: Json = False,
) -> None:
    """Show what no version, run or champion needs, then free it."""
    from svs.orchestration.garbage import find_garbage, remove_garbage

    workspace = Workspace.current()
    heaps = find_garbage(workspace, data)
    if heaps:
        stderr.print(
            table(["What", "Count", "Size"], [(h.kind, len(h.paths), decimal(h.size)) for h in heaps])
        )
    agreed = bool(heaps) and (yes or (sys.stdin.isatty() and typer.confirm("Remove these?", err=True)))
    freed = sum(heap.size for heap in remove_garbage(workspace, heaps)) if agreed else 0
    undone = "Nothing was removed. `--yes` removes it." if heaps else "There is nothing to free."
    emit(as_json, {"garbage": heaps, "freed": freed}, f"Freed {decimal(freed)}." if agreed else undone)
