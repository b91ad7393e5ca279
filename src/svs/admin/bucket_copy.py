"""Copying a bucket's files to another, which may be on the other kind of store."""

import tempfile
from pathlib import Path

from svs import progress
from svs.errors import UserError
from svs.storage import bucket


def copy_bucket(source: str, target: str) -> tuple[int, int]:
    """How many files were copied, and how many the target had already. It replaces and deletes none."""
    source = source.rstrip("/")
    target = target.rstrip("/")
    if f"{target}/".startswith(f"{source}/"):
        raise UserError(f"Nothing was copied: {target} is inside {source}. Name another target.")
    names = [file.name for file in bucket.list_files(source)]
    if not names:
        raise UserError(f"Nothing was copied: {source} holds no files. Check the address.")
    present = {file.name for file in bucket.list_files(target)}
    missing = [name for name in names if name not in present]
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "file")
        for done, name in enumerate(missing):
            progress.report(done / len(missing), f"{done}/{len(missing)} files")
            bucket.download(f"{source}/{name}", file)
            bucket.upload(file, f"{target}/{name}")
    return len(missing), len(names) - len(missing)
