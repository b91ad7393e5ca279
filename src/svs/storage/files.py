"""Atomic writes, and documents that carry their format's version."""

import json
import os
import shutil
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from svs.errors import UserError


@contextmanager
def atomic_file(path: Path) -> Iterator[Path]:
    """Yield a temporary path with `path`'s suffix; it replaces `path` if the block succeeds."""
    draft = _draft(path)
    try:
        yield draft
        with draft.open("rb+") as written:
            os.fsync(written.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def usual_permissions(path: Path) -> Iterator[None]:
    """Give what is written to `path` a new file's mode. safetensors lets only the owner read its files."""
    path.touch()
    mode = path.stat().st_mode
    yield
    with suppress(OSError):  # a file system without modes
        path.chmod(mode)


def link_or_copy(source: Path, target: Path) -> None:
    """It replaces `target` in one step, and leaves other links to the old one as they are."""
    link = _draft(target)
    try:
        os.link(source, link)
        link.replace(target)
    except OSError:  # a file system without hard links
        with atomic_file(target) as draft:
            shutil.copyfile(source, draft)
    finally:
        link.unlink(missing_ok=True)


@contextmanager
def atomic_folder(path: Path) -> Iterator[Path]:
    """Yield an empty temporary folder; it replaces `path` and its contents if the block succeeds."""
    draft = _draft(path)
    previous = _draft(path)
    draft.mkdir()
    try:
        yield draft
        if path.exists():
            path.rename(previous)
        draft.rename(path)
    finally:
        if previous.exists() and not path.exists():
            previous.rename(path)
        shutil.rmtree(draft, ignore_errors=True)
        shutil.rmtree(previous, ignore_errors=True)


def _draft(path: Path) -> Path:
    path.parent.mkdir(parents=True, exist_ok=True)
    return path.with_name(f".draft-{uuid.uuid4().hex}{path.suffix}")


def check_replaceable(folder: Path, marker: str) -> None:
    """Refuse a user's output folder unless it is new, empty, or an earlier output holding `marker`."""
    if not folder.exists() or (folder / marker).is_file() or (folder.is_dir() and not any(folder.iterdir())):
        return
    raise UserError(f"{folder} already holds other files. Choose a new or empty folder.")


def copy_into(source: Path, folder: Path, marker: str) -> None:
    """Copy an output to a folder of the user's, `marker` last. Other files in it are kept."""
    (folder / marker).unlink(missing_ok=True)
    for entry in sorted(source.iterdir(), key=lambda entry: entry.name == marker):
        if entry.is_dir():
            with atomic_folder(folder / entry.name) as draft:
                shutil.copytree(entry, draft, dirs_exist_ok=True)
        else:
            with atomic_file(folder / entry.name) as draft:
                shutil.copyfile(entry, draft)


def write_json(path: Path, value: Any) -> None:
    with atomic_file(path) as draft:
        draft.write_text(json.dumps(value, indent=2, allow_nan=False) + "\n", encoding="utf-8")


def write_document(path: Path, version: int, body: Mapping[str, Any]) -> None:
    write_json(path, {"format": version, **body})


def read_document(path: Path, kind: str, version: int) -> dict[str, Any]:
    """The body of a stored `kind` of document, of which this code knows formats up to `version`."""
    try:
        body = json.loads(path.read_bytes())
        check_format(body.pop("format"), version, f"The {kind} {path}")
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise UserError(f"{path} is not a readable {kind} ({error}). Restore it or make it again.") from error
    return body


def check_format(found: int, known: int, subject: str) -> None:
    if found > known:
        raise UserError(
            f"{subject} has format {found}, but this svs reads up to format {known}. Upgrade svs."
        )
