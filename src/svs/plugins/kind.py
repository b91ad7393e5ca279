"""A kind of class, such as the losses: finding one by its name among ours, packages' and named modules'."""

import inspect
import logging
import re
import sys
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache
from importlib import import_module as import_builtin
from importlib.util import find_spec
from pathlib import Path
from typing import Any, ClassVar, Generic, TypeVar

from svs.errors import PluginError, SettingsError, UserError, suggest
from svs.plugins.entry import SVS, Entry, Extra, PluginRecord
from svs.plugins.modules import BrokenModuleError, import_module, installed_entry_points, named_modules
from svs.settings.strict import LenientModel, StrictModel, normalize_name, validate

log = logging.getLogger(__name__)

NAME = r"[a-z0-9]+(-[a-z0-9]+)*"  # a dot would divide a setting's path


class PluginConfig(LenientModel):
    """The typed settings of a block, a loss or a metric. Every one has a default."""


ConfigT = TypeVar("ConfigT", bound=StrictModel)


class Plugin(Generic[ConfigT]):
    """A class that settings choose by its `name`. It is made with its checked settings, a `config_type`."""

    name: ClassVar[str]
    config_type: ClassVar[type[StrictModel]] = PluginConfig

    def __init__(self, config: ConfigT) -> None:
        self.config = config


T = TypeVar("T")

_entries: dict[type, Entry] = {}


@dataclass(frozen=True)
class Kind(Generic[T]):
    """Nothing is imported until it is asked for, and a name of svs's own never depends on a plug-in."""

    noun: str  # for messages and records
    group: str  # of entry points
    base: type[Any]
    builtins: Mapping[str, str | Extra]  # by name, as module:Class
    name_attribute: str = "name"

    def names(self) -> list[str]:
        """Those that are installed, ours first. Only named modules are imported for this."""
        theirs = sorted(entry.name for entry in self._plugins()[0])
        return list(dict.fromkeys([*self.builtin_names(), *theirs]))

    def builtin_names(self) -> list[str]:
        return [name for name in self.builtins if not self.missing_extra(name)]

    def plugins(self) -> list[Entry]:
        """The entries that are not ours, apart from those whose name is taken twice."""
        entries = sorted(self._plugins()[0], key=lambda entry: entry.name)
        names = [*self.builtins, *(entry.name for entry in entries)]
        return [entry for entry in entries if names.count(entry.name) == 1]

    def entry(self, name: str, setting: str = "") -> Entry:
        """Where the class is that the user named at `setting`."""
        if name in self.builtins:
            builtin = self.builtins[name]
            if isinstance(builtin, Extra):
                return Entry(self.noun, name, *_split(builtin.target), SVS, extra=builtin)
            return Entry(self.noun, name, *_split(builtin), SVS)
        entries, failures = self._plugins()
        found = [entry for entry in entries if entry.name == name]
        if len(found) > 1:
            raise _refusal(setting, self._clash(found))
        if not found:
            hint = " ".join(failures) or suggest(name, [*self.builtins, *(entry.name for entry in entries)])
            raise SettingsError.at(setting, f"there is no {name!r}. {hint}")
        return found[0]

    def load(self, name: str, setting: str = "") -> type[T]:
        return self.load_entry(self.entry(name, setting), setting)

    def load_entry(self, entry: Entry, setting: str = "") -> type[T]:
        if entry.is_builtin:
            extra = self.missing_extra(entry.name)
            if extra:
                raise _refusal(
                    setting,
                    f"the {self.noun} {entry.name} needs a package that is not installed. "
                    f"Run `pip install '.[{extra}]'` in svs's checkout.",
                )
            found: Any = getattr(import_builtin(entry.module), entry.attribute)
        else:
            try:
                found = getattr(import_module(entry.module, entry.file), entry.attribute, None)
                self._check_class(found, entry)
            except BrokenModuleError as error:
                problem = f"the {self.noun} {entry.name} of {entry.source} cannot be used: {error}."
                raise _refusal(setting, problem) from None
        _entries[found] = entry
        return found

    def load_all(self) -> dict[str, type[T]]:
        """Every class that can be used. For each of the others, a process logs one warning."""
        loaded = {}
        for name in self.names():
            try:
                loaded[name] = self.load(name)
            except UserError as error:
                warn_once(str(error))
        return loaded

    def check_config(self, name: str, values: Any, setting: str) -> Any:
        """The settings of the class `name`, which the user wrote in the section `setting`."""
        found: Any = self.load(name, setting)
        return validate(found.config_type, {} if values is None else values, setting)

    def check_configs(self, given: Mapping[str, Any], section: str, used: Iterable[str]) -> dict[str, Any]:
        """By name, the settings in `section`, and the defaults of any other class that is `used`."""
        return {
            name: self.check_config(name, given.get(name), f"{section}.{name}") for name in [*given, *used]
        }

    def require(self, record: PluginRecord, model: str) -> None:
        """Refuse the `model` that was made with `record`, unless that plug-in is here and can be used."""
        entries, failures = self._plugins()
        is_here = record.name in self.builtins or any(entry.name == record.name for entry in entries)
        if record.package:
            remedy = (
                f"Install that package, for example with `pip install {record.package}=={record.version}`."
            )
        else:
            remedy = " ".join(failures) or (
                "Name that module under `plugins` in params.yaml, or install a package that has it."
            )
        if not is_here:
            installed_entry_points.cache_clear()  # a server or a notebook tries again once it is installed
            raise _refusal("", f"{model} needs a plug-in: {record}. {remedy}")
        entry = self.entry(record.name)
        packages = {normalize_name(each.package) for each in (record, entry) if each.package}
        if len(packages) > 1 or entry.is_builtin:
            raise _refusal("", f"{model} needs {record}, but here that name belongs to {entry.source}.")
        self.load_entry(entry)
        if record.version and entry.version and record.version != entry.version:
            warn_once(f"A model that was saved with {record}, now runs with version {entry.version}.")

    def conflicts(self) -> list[str]:
        """Named modules that cannot be imported, and names that are taken twice. No package is imported."""
        entries, problems = self._plugins()
        for name in dict.fromkeys(entry.name for entry in entries):
            same = [entry for entry in entries if entry.name == name]
            if name in self.builtins:
                problems += [
                    f"The {self.noun} {name} of {entry.source} is ignored, because svs has one of that name. "
                    "Give it another name."
                    for entry in same
                ]
            elif len(same) > 1:
                problems.append(_sentence(self._clash(same)))
        return problems

    def warn_of_ignored(self) -> None:
        """A plug-in that has one of our names is never used, so no other message would tell of it."""
        if any(entry.name in self.builtins for entry in self._plugins()[0]):
            for conflict in self.conflicts():
                warn_once(conflict)

    def _clash(self, entries: list[Entry]) -> str:
        sources = " and ".join(sorted(entry.source for entry in entries))
        return f"{sources} each have a {self.noun} called {entries[0].name}. Remove one, or rename it."

    def missing_extra(self, name: str) -> str | None:
        builtin = self.builtins[name]
        return builtin.extra if isinstance(builtin, Extra) and not find_spec(builtin.package) else None

    def _plugins(self) -> tuple[list[Entry], list[str]]:
        """Packages' and named modules' entries, and why any named module cannot be imported."""
        entries = list(self._installed())
        failures = []
        for name, file in named_modules():
            try:
                own = list(self._in_module(name, file))
            except BrokenModuleError as error:
                failures.append(f"The module {file or name}, which `plugins` names, cannot be used: {error}.")
                continue
            known = {(entry.name, entry.module.partition(".")[0]) for entry in entries if entry.package}
            entries += [entry for entry in own if (entry.name, name.partition(".")[0]) not in known]
        return entries, failures

    def _installed(self) -> Iterator[Entry]:
        for point in installed_entry_points(tuple(sys.path)):
            if point.group != self.group or not point.dist:
                continue
            module, attribute = _split(point.value)
            name = normalize_name(point.name)
            yield Entry(self.noun, name, module, attribute, point.dist.name, point.dist.version)

    def _in_module(self, name: str, file: Path | None) -> Iterator[Entry]:
        """The classes of this kind that the module, or its package, defines and gives a name."""
        classes = inspect.getmembers(import_module(name, file), inspect.isclass)
        for member, attribute in {member: attribute for attribute, member in classes}.items():
            is_own = member.__module__.partition(".")[0] == name.partition(".")[0]
            if is_own and self.base in member.__mro__ and self.name_attribute in vars(member):
                own_name = normalize_name(str(getattr(member, self.name_attribute)))
                yield Entry(self.noun, own_name, name, attribute, None, file=file)

    def _check_class(self, found: Any, entry: Entry) -> None:
        target = f"{entry.module}:{entry.attribute}"
        if not (inspect.isclass(found) and issubclass(found, self.base)):
            raise BrokenModuleError(f"{target} should be a subclass of svs.extend.{self.base.__name__}")
        if not re.fullmatch(NAME, entry.name):
            raise BrokenModuleError("a name should be of lower-case letters, digits and '-'")
        if getattr(found, self.name_attribute, None) != entry.name:
            raise BrokenModuleError(f'{target} should have `{self.name_attribute} = "{entry.name}"`')
        undefined = getattr(found, "__abstractmethods__", ())
        if undefined:
            raise BrokenModuleError(f"{target} should define {', '.join(sorted(undefined))}")
        expected = getattr(self.base, "config_type", StrictModel)
        config_type = getattr(found, "config_type", None)
        if not (inspect.isclass(config_type) and issubclass(config_type, expected)):
            raise BrokenModuleError(f"its config_type should be a subclass of svs.extend.{expected.__name__}")
        required = [name for name, field in config_type.model_fields.items() if field.is_required()]
        if required:
            raise BrokenModuleError(f"its setting {required[0]} should have a default")


def entry_of(loaded: type) -> Entry | None:
    """The entry that a class was loaded by. None for one that was only imported."""
    return _entries.get(loaded)


def _split(target: str) -> tuple[str, str]:
    module, _, attribute = target.partition(":")
    return module.strip(), attribute.strip()


def _refusal(setting: str, problem: str) -> PluginError:
    return PluginError({setting: problem if setting else _sentence(problem)})


def _sentence(text: str) -> str:
    return text[0].upper() + text[1:]


@cache
def warn_once(message: str) -> None:
    log.warning("%s", message)
