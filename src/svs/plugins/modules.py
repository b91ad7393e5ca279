"""Importing plug-ins' modules, and the list of those that the setting `plugins` names.

The text of each is kept as it was at the import, so that a cache's key is that of the code which runs.
"""

import importlib
import sys
import threading
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, partial
from importlib.metadata import EntryPoint, entry_points
from importlib.util import find_spec, module_from_spec, spec_from_file_location
from pathlib import Path
from types import ModuleType

from svs.errors import SettingsError
from svs.plugins.sources import Sources, read_sources, source_file
from svs.settings import Settings, validate
from svs.text import expand_home


class BrokenModuleError(Exception):
    """Why a module cannot be used, as the end of a sentence."""


@dataclass
class _Imported:
    module: ModuleType
    sources: Sources
    is_checked: bool = True  # against its files, since the command began


# Gives the modules that are named. It is a function, so that a file is read only if that matters.
_named: Callable[[], Sequence[str]] = list
_imported: dict[tuple[str, Path | None], _Imported] = {}
_lock = threading.RLock()


def locate_modules(names: Sequence[str], folder: Path) -> list[str]:
    """The setting `plugins` with the whole path of each module that is in `folder`. Nothing is imported."""
    return list(dict.fromkeys(_locate(name, folder) for name in names))


def _locate(name: str, folder: Path) -> str:
    path = folder / expand_home(name)
    file = path if path.suffix == ".py" and path.is_file() else source_file(path.resolve())
    if file:
        if not module_name(file.resolve()).isidentifier():
            raise SettingsError.at("plugins", f"Python cannot import {name}. Use only letters, digits and _.")
        return str(file.resolve())
    parts = name.split(".")
    if name.endswith(".py") or not all(part.isidentifier() for part in parts) or not find_spec(parts[0]):
        raise SettingsError.at(
            "plugins",
            f"there is no module {name!r}, in {folder.resolve()} or on Python's path. "
            "Give the path of a .py file, or the name of a module that is installed.",
        )
    return name


def use_modules(located: Sequence[str]) -> None:
    """Begin a command, or a process that works for one, with the modules that `locate_modules` gave.

    They are imported once a name is looked for that is not svs's own.
    """
    _begin(lambda: located)


def use_modules_of(params: Path) -> None:
    """As `use_modules`, with those that a settings file names, if it exists. It is read when it matters."""
    _begin(cache(partial(_named_in, params.absolute())))


@contextmanager
def only_modules(located: Sequence[str]) -> Iterator[None]:
    """`use_modules` for the length of a block."""
    before = _named
    use_modules(located)
    try:
        yield
    finally:
        _begin(before)


def _named_in(params: Path) -> list[str]:
    from svs.settings.layers import file_layer  # ruamel.yaml adds warning filters to a `Project`'s caller

    values = file_layer(params).values if params.is_file() else {}
    return locate_modules(validate(Settings, {"plugins": values.get("plugins")}).plugins, params.parent)


def _begin(named: Callable[[], Sequence[str]]) -> None:
    global _named
    with _lock:
        _named = named
        installed_entry_points.cache_clear()
        for each in _imported.values():
            each.is_checked = False


def named_modules() -> list[tuple[str, Path | None]]:
    """Each one's name, and its file unless it is on Python's path."""
    return [(module_name(Path(each)), Path(each)) if is_file(each) else (each, None) for each in _named()]


def has_plugins() -> bool:
    """Whether there are any, of any kind. It imports nothing."""
    return bool(_named() or installed_entry_points(tuple(sys.path)))


def is_file(located: str) -> bool:
    return located.endswith(".py")


def module_name(file: Path) -> str:
    return file.parent.name if file.stem == "__init__" else file.stem


@cache
def installed_entry_points(search_path: tuple[str, ...]) -> list[EntryPoint]:
    """Those in svs's groups. `search_path` is `sys.path`, so that a change of it is noticed."""
    points = entry_points()
    groups = sorted(group for group in points.groups if group.startswith("svs."))
    return [point for group in groups for point in points.select(group=group)]


def import_module(name: str, file: Path | None) -> ModuleType:
    """A named file is imported again once it has been edited, which is what a notebook's user expects."""
    with _lock:
        known = _imported.get((name, file))
        if known and (known.is_checked or known.sources == _sources_of(known.module)):
            known.is_checked = True
            return known.module
        if known and file is None:
            raise BrokenModuleError(
                "its code has changed since this process imported it. Restart the process"
            )
        try:
            module = _import_file(name, file) if file else importlib.import_module(name)
        except BrokenModuleError:
            raise
        except (Exception, SystemExit) as error:
            raise BrokenModuleError(f"importing it raised {describe_error(error)}") from None
        _imported[name, file] = _Imported(module, _sources_of(module))
        return module


def imported_sources(name: str, file: Path | None) -> Sources:
    import_module(name, file)
    return _imported[name, file].sources


def describe_error(error: BaseException) -> str:
    """One line in place of the traceback: the error, and the last place in a file that it passed."""
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename[0] != "<"]
    place = "" if isinstance(error, SyntaxError) else f" ({frames[-1].filename}, line {frames[-1].lineno})"
    text = str(error).strip().partition("\n")[0]
    return f"{type(error).__name__}: {text}{place}"


def _sources_of(module: ModuleType) -> Sources:
    file = getattr(module, "__file__", None)  # a notebook has none
    return read_sources(module.__name__, Path(file)) if file else {}


def _import_file(name: str, file: Path) -> ModuleType:
    """Its folder is not put on Python's path, where a user's other files could shadow a library."""
    is_ours = any(sys.modules.get(name) is each.module for (_, path), each in _imported.items() if path)
    other = None if is_ours else find_spec(name)
    if other and other.origin and Path(other.origin).resolve() != file:
        raise BrokenModuleError(f"Python has another module called {name} ({other.origin}). Rename yours")
    for loaded in [each for each in sys.modules if each.partition(".")[0] == name]:
        del sys.modules[loaded]
    spec = spec_from_file_location(name, file)
    assert spec
    module = module_from_spec(spec)
    sys.modules[name] = module
    try:
        # Cached bytecode would miss an edit of the same length within the same second.
        exec(compile(file.read_bytes(), file, "exec"), vars(module))
    except BaseException:
        del sys.modules[name]
        raise
    return module
