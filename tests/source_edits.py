"""Editing a copy of svs's source, which then stands for the code in every key."""

import shutil
from contextlib import contextmanager
from unittest import mock

from svs.tracking import code_identity


def forget_identities():
    code_identity._own_identity.cache_clear()
    code_identity._read.cache_clear()


@contextmanager
def editable_source(folder):
    """Yields a function that appends text to a module's file."""

    def edit(file, text="FIXED = True"):
        with (folder / "svs" / file).open("a") as source:
            source.write(f"\n{text}\n")
        forget_identities()

    ignored = shutil.ignore_patterns("__pycache__")
    shutil.copytree(code_identity.SOURCE_ROOT / "svs", folder / "svs", ignore=ignored)
    try:
        with mock.patch.object(code_identity, "SOURCE_ROOT", folder):
            yield edit
    finally:
        forget_identities()
