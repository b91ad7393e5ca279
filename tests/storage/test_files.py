from pathlib import Path

import pytest

from svs.errors import UserError
from svs.storage.files import atomic_file, atomic_folder, check_replaceable, read_document, write_document


def interrupt(writing, write):
    with writing as draft:
        write(draft)
        raise KeyboardInterrupt


def test_an_interrupted_write_leaves_the_old_file_and_no_temporary_file(tmp_path):
    Path("a.txt").write_text("old")
    with pytest.raises(KeyboardInterrupt):
        interrupt(atomic_file(tmp_path / "a.txt"), lambda draft: draft.write_text("half"))
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"a.txt": "old"}


def test_a_folder_is_replaced_atomically(tmp_path):
    out = tmp_path / "out"
    with atomic_folder(out) as draft:
        (draft / "first").touch()
    with pytest.raises(KeyboardInterrupt):
        interrupt(atomic_folder(out), lambda draft: (draft / "half").touch())
    assert [path.name for path in tmp_path.rglob("*")] == ["out", "first"]
    with atomic_folder(out) as draft:
        (draft / "second").touch()
    assert [path.name for path in tmp_path.rglob("*")] == ["out", "second"]


def test_a_folder_of_the_users_own_files_is_not_replaced(tmp_path):
    (tmp_path / "notes.txt").touch()
    with pytest.raises(UserError, match="already holds other files"):
        check_replaceable(tmp_path, "model.json")


def test_a_newer_format_is_rejected_with_its_number(tmp_path):
    write_document(tmp_path / "a.json", 2, {"x": 1})
    assert read_document(tmp_path / "a.json", "model", 2) == {"x": 1}
    with pytest.raises(UserError, match="has format 2, but this svs reads up to format 1"):
        read_document(tmp_path / "a.json", "model", 1)
