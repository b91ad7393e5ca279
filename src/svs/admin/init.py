"""The files that a new project starts from."""

import re
import shutil
from dataclasses import dataclass, field
from pathlib import Path

from svs.errors import UserError
from svs.launch.definition import definition_folder
from svs.storage.files import atomic_file
from svs.workspace import DEFAULT_FOLDER, Workspace

FILES = ("params.yaml", "dvc.yaml")
GITIGNORE = ".gitignore"
# Where commands write by default. `experiment` is not among them, since DVC says what git keeps of it.
OUTPUTS = (DEFAULT_FOLDER, "separated", "comparison")
HEADING = "# What svs writes: songs, models and databases"


@dataclass
class ProjectFiles:
    written: list[Path] = field(default_factory=list)
    extended: list[Path] = field(default_factory=list)  # lines were added to the user's own
    kept: list[Path] = field(default_factory=list)


def write_project_files(folder: Path) -> ProjectFiles:
    gitignore = folder / GITIGNORE
    if gitignore.is_dir():
        raise UserError(f"{gitignore} is a folder, so git cannot read it. Remove it or rename it.")
    files = ProjectFiles()
    for name in FILES:
        path = folder / name
        if path.exists():
            files.kept.append(path)
            continue
        with atomic_file(path) as draft:
            shutil.copyfile(definition_folder() / name, draft)
        files.written.append(path)

    is_new = not gitignore.exists()
    if not _ignore(gitignore, _output_folders(folder)):
        files.kept.append(gitignore)
    elif is_new:
        files.written.append(gitignore)
    else:
        files.extended.append(gitignore)
    return files


def _output_folders(folder: Path) -> list[str]:
    """As git's patterns. SVS_WORKSPACE may name another folder of the project than the usual one."""
    folder = folder.resolve()
    workspace = Workspace.of(folder).root
    names = list(OUTPUTS)
    if folder in workspace.parents:
        names.append(re.sub(r"([][*?\\])", r"\\\1", workspace.relative_to(folder).as_posix()))
    return list(dict.fromkeys(names))


def _ignore(gitignore: Path, folders: list[str]) -> bool:
    """Append the folders that no line mentions, and say whether there were any. `!name` is a mention."""
    present = gitignore.read_bytes() if gitignore.exists() else b""
    lines = present.decode("utf-8-sig", "surrogateescape").splitlines()
    mentioned = {line.strip().removeprefix("!").removesuffix("/*").strip("/") for line in lines}
    missing = [f"/{name}" for name in folders if name not in mentioned]  # no last slash: it may be a link
    if not missing:
        return False
    newline = "\r\n" if b"\r\n" in present else "\n"
    added = [HEADING, *missing, ""]
    if present:
        added = ["", *added] if present.endswith(b"\n") else ["", "", *added]
    with gitignore.open("ab") as file:
        file.write(newline.join(added).encode("utf-8", "surrogateescape"))
    return True
