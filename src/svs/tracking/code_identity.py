"""The identity of the code behind a result, for the keys of caches.

It is a hash of some modules and of all that they import from svs. It is taken from their syntax trees, so
nothing is imported to compute it, and it is the same on every version of Python. What cannot change a result
does not count: comments, docstrings, formatting, functions' annotations, logging and the text of errors.
"""

import ast
import hashlib
import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache
from importlib.metadata import PackageNotFoundError, requires, version
from pathlib import Path
from typing import Any

from svs.plugins import Entry
from svs.plugins.modules import imported_sources
from svs.settings.schema import fingerprint

SOURCE_ROOT = Path(__file__).parents[2]

# These store, schedule and report work, and compute no result. The settings' values are in each key already.
INFRASTRUCTURE = (
    "svs.cluster",
    "svs.data.versions",
    "svs.environment",
    "svs.errors",
    "svs.plugins",
    "svs.processes",
    "svs.progress",
    "svs.project",
    "svs.resources",
    "svs.settings",
    "svs.storage",
    "svs.tracking",
    "svs.training.checkpoint",
    "svs.training.distributed",
    "svs.workspace",
)
# The libraries whose release can change a number. Each counts for the modules that import it.
LIBRARIES = {
    "demucs",
    "museval",
    "numpy",
    "openunmix",
    "openvino",
    "optuna",
    "scipy",
    "soundfile",
    "soxr",
    "torch",
}
LOGGING_METHODS = {"debug", "info", "warning", "error", "exception", "critical", "log"}

_salt: ContextVar[str | None] = ContextVar("cache_salt", default=None)


@dataclass(frozen=True)
class _Module:
    digest: str
    imports: frozenset[str]


def code_identity(*code: str | Entry, without: tuple[str, ...] = ()) -> str:
    """Changes when `code`, or anything that it imports, may compute something else.

    It names svs's modules, and the registry's entries, whether ours or plug-ins'. `without` names modules
    that are imported on the way, but that this work never calls.
    """
    modules = {each for each in code if isinstance(each, str)}
    plugins = {}
    for entry in (each for each in code if isinstance(each, Entry)):
        if entry.is_builtin:
            modules.add(entry.module)
        else:
            digest, imports = _plugin(entry)
            plugins[f"{entry.kind} {entry.name}"] = digest
            modules |= imports
    own = _own_identity(frozenset(modules), without)
    return fingerprint(own, plugins) if plugins else own


def _plugin(entry: Entry) -> tuple[str, set[str]]:
    """The digest of a plug-in's code and of its own and its requirements' versions, and what it imports."""
    imports: set[str] = set()
    sources = imported_sources(entry.module, entry.file)
    code = {name: _essence(_parse_plugin(source), imports) for name, source in sources.items()}
    required = (requires(entry.package) or []) if entry.package else []
    names = {re.split(r"[^\w.-]", line)[0] for line in required if "extra ==" not in line} - {"svs"}
    versions = {name: _library_version(name) for name in names}
    return fingerprint(code, entry.attribute, entry.version, versions), imports


def _parse_plugin(source: bytes) -> ast.AST | None:
    try:
        return ast.parse(source)
    except SyntaxError:  # in a module that the plug-in may never import
        return None


@cache
def _own_identity(modules: frozenset[str], without: tuple[str, ...]) -> str:
    parts: dict[str, str | None] = {}
    waiting = set(modules)
    while waiting:
        name = waiting.pop()
        library = name.partition(".")[0]
        if library in LIBRARIES:
            parts[library] = _library_version(library)
        elif name not in parts and name not in without and (module := _read(name)):
            parts[name] = module.digest
            waiting |= module.imports
    return fingerprint(parts)


def cache_key(*code: str | Entry) -> str:
    """What a cache adds to its keys: the identity of `code`, and the salt of a fresh run."""
    return fingerprint(code_identity(*code), _salt.get())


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
    imports: set[str] = set()
    code = repr(_essence(ast.parse(files[0].read_bytes()), imports)).encode()
    kernel = path.with_suffix(".c")
    if kernel.is_file():
        code += kernel.read_bytes()
    return _Module(hashlib.sha256(code).hexdigest(), frozenset(imports))


def _essence(node: Any, imports: set[str]) -> Any:
    """What can change a result in a syntax tree, as nested lists. It adds what the tree imports to `imports`.

    Empty fields are left out, because each version of Python adds some.
    """
    match node:
        case list():
            return [_essence(each, imports) for each in node if not _has_no_effect(each)]
        case ast.Constant(value):
            return ascii(value)
        case ast.Raise(ast.Call(kind)):
            return ["Raise", _essence(kind, imports)]
        case ast.arg(name):
            return name
        case ast.JoinedStr(parts):  # Python 3.12 may put empty text between them
            return [
                "JoinedStr",
                [_essence(part, imports) for part in parts if getattr(part, "value", None) != ""],
            ]
        case ast.Import(aliases):
            imports.update(alias.name for alias in aliases)
        case ast.ImportFrom(str(module), aliases):
            imports.update([module, *(f"{module}.{alias.name}" for alias in aliases)])
    if not isinstance(node, ast.AST):
        return node
    fields = [
        [name, _essence(value, imports)]
        for name, value in ast.iter_fields(node)
        if name != "returns" and value is not None and value != []
    ]
    return [type(node).__name__, *fields]


def _has_no_effect(statement: Any) -> bool:
    match statement:
        case ast.Expr(ast.Constant(str())) | ast.If(ast.Name("TYPE_CHECKING"), _, []):
            return True
        case ast.Expr(ast.Call(ast.Attribute(ast.Name("log"), method))):
            return method in LOGGING_METHODS  # a plug-in's `log` may be a tensor, as in `log.clamp_(-8)`
        case ast.Expr(ast.Call(ast.Attribute(ast.Name("progress"), "report"))):
            return True
    return False


@cache
def _library_version(name: str) -> str | None:
    """Without the build, such as `+cpu`: the device is no part of a key either."""
    try:
        return version(name).partition("+")[0]
    except PackageNotFoundError:
        return None
