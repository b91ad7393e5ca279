"""What to tell someone who gave another tool's checkpoint, or anything else, in place of a model folder."""

import shlex
from pathlib import Path

from svs.settings.yaml_reader import YAML_SUFFIXES

CHECKPOINT_SUFFIXES = (".ckpt", ".chpt", ".safetensors", ".bin", ".pt", ".pth", ".th")
OUR_YAMLS = ("params.yaml", "dvc.yaml")


def remedy(path: Path, description: str, weights: str) -> str:
    """`description` and `weights` are the names of a model folder's two files."""
    if not path.exists():
        return "Check the path."
    if path.name in (description, weights) and path.with_name(description).is_file():
        return f"Give the folder that it is in, {path.parent}."
    if path.suffix.lower() == ".onnx":
        return "svs exports ONNX, but does not read it. Give the model that it was made from."
    arguments = _folder_arguments(path) if path.is_dir() else _file_arguments(path)
    if not arguments:
        return "`svs train` and `svs models import` write one."
    out = path.absolute().stem + ("-model" if path.is_dir() else "")
    command = shlex.join(["svs", "models", "import", *map(str, arguments), "--out", out])
    return f"Make one with `{command}`, and then give {out}."


def _file_arguments(file: Path) -> list[Path | str]:
    suffix = file.suffix.lower()
    if suffix in YAML_SUFFIXES:  # MSST's has its checkpoint beside it, and Demucs's bag is imported itself
        checkpoints = [each for each in _files_in(file.parent, CHECKPOINT_SUFFIXES) if each.stem == file.stem]
        return [checkpoints[0], "--config", file] if checkpoints else [file]
    if suffix not in CHECKPOINT_SUFFIXES:
        return []
    yamls = [each for each in _files_in(file.parent, YAML_SUFFIXES) if each.name not in OUR_YAMLS]
    named = [each for each in yamls if each.stem == file.stem]
    if named:
        return [file, "--config", named[0]]
    if suffix in (".ckpt", ".chpt"):  # only MSST's are called so, and they need their YAML
        return [file, "--config", yamls[0] if len(yamls) == 1 else "ITS_CONFIG.yaml"]
    return [file]


def _folder_arguments(folder: Path) -> list[Path | str]:
    checkpoints = _files_in(folder, CHECKPOINT_SUFFIXES)
    if len(checkpoints) == 1:
        return _file_arguments(checkpoints[0])
    return [folder] if {each.suffix for each in checkpoints} == {".pth"} else []  # Open-Unmix's targets


def _files_in(folder: Path, suffixes: tuple[str, ...]) -> list[Path]:
    return [path for path in sorted(folder.glob("[!.]*")) if path.suffix.lower() in suffixes]
