"""The identity of the code behind a result, for the keys of caches.

It is a hash of some modules and of all that they import from svs. It is taken from their syntax trees, so
comments, docstrings and formatting do not count, and nothing is imported to compute it.
"""

import ast
import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

from svs.settings.schema import fingerprint

SOURCE_ROOT = Path(__file__).parents[2]

# These store, schedule and report work, and compute no result. The settings' values are in each key already.
INFRASTRUCTURE = (
    "svs.cluster",
    "svs.data.versions",
    "svs.environment",
    "svs.errors",
    "svs.processes",
    "svs.progress",
    "svs.resources",
    "svs.settings",
    "svs.storage",
    "svs.tracking",
    "svs.training.checkpoint",
    "svs.training.distributed",
    "svs.workspace",
)
# The libraries whose release can change a number. Each counts for the modules that import it.
LIBRARIES = {"museval", "numpy", "onnx", "openvino", "optuna", "scipy", "soundfile", "soxr", "torch"}

_salt: ContextVar[str | None] = ContextVar("cache_salt", default=None)


@dataclass(frozen=True)
class _Module:
    digest: str
    imports: frozenset[str]


@cache
def code_identity(*modules: str) -> str:
    """Changes when the code of `modules`, or of anything that they import, may compute something else."""
    parts: dict[str, str | None] = {}
    waiting = set(modules)
    while waiting:
        name = waiting.pop()
        if (library := name.partition(".")[0]) in LIBRARIES:
            parts[library] = _library_version(library)
        elif name not in parts and (module := _read(name)):
            parts[name] = module.digest
            waiting |= module.imports
    return fingerprint(parts)


def cache_key(*modules: str) -> str:
    """What a cache adds to its keys: the identity of `modules`, and the salt of a fresh run."""
    return fingerprint(code_identity(*modules), _salt.get())


@contextmanager
def salted_caches(salt: str | None) -> Iterator[None]:
    """Within this thread, caches hold only what was stored under the same `salt`."""
    token = _salt.set(salt)
    try:
        yield
    finally:
        _salt.reset(token)


def modules_in(package: str) -> list[str]:
    """For a package whose modules are found at run time, so that no import names them."""
    return sorted(f"{package}.{path.stem}" for path in _path(package).glob("[!_]*.py"))


def _path(name: str) -> Path:
    return SOURCE_ROOT.joinpath(*name.split("."))


@cache
def _read(name: str) -> _Module | None:
    """None for infrastructure, for other packages, and for an imported name that is not a module."""
    if not name.startswith("svs.") or f"{name}.".startswith(tuple(f"{each}." for each in INFRASTRUCTURE)):
        return None
    path = _path(name)
    files = [file for file in (path / "__init__.py", path.with_suffix(".py")) if file.is_file()]
    if not files or not path.name.islower():  # on some file systems, `STFT` would find stft.py
        return None
    tree, imports = ast.parse(files[0].read_bytes()), set[str]()
    for node in _statements(tree):
        if isinstance(node, ast.Import):
            imports.update(alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module:
            imports.update([node.module, *(f"{node.module}.{alias.name}" for alias in node.names)])
        elif isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef) and ast.get_docstring(node, False):
            del node.body[0]
    kernel = path.with_suffix(".c")
    code = ast.dump(tree).encode() + (kernel.read_bytes() if kernel.is_file() else b"")
    return _Module(hashlib.sha256(code).hexdigest(), frozenset(imports))


def _statements(node: ast.AST) -> Iterator[ast.AST]:
    """As `ast.walk`, but it skips expressions, which are most of a tree and hold no import."""
    yield node
    for child in ast.iter_child_nodes(node):
        if not isinstance(child, ast.expr):
            yield from _statements(child)


@cache
def _library_version(name: str) -> str | None:
    """Without the build, such as `+cpu`: the device is no part of a key either."""
    try:
        return version(name).partition("+")[0]
    except PackageNotFoundError:
        return None
