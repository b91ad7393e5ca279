"""The files that a new project starts from."""

import shutil
from pathlib import Path

from svs.launch.definition import definition_folder
from svs.storage.files import atomic_file

FILES = ("params.yaml", "dvc.yaml")


def write_project_files(folder: Path) -> tuple[list[Path], list[Path]]:
    """The files that were written, and those that were already there."""
    kept = [folder / name for name in FILES if (folder / name).exists()]
    written = [folder / name for name in FILES if folder / name not in kept]
    for path in written:
        with atomic_file(path) as draft:
            shutil.copyfile(definition_folder() / path.name, draft)
    return written, kept
