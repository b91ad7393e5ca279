"""What is known of a registered class without importing it."""

from collections.abc import Iterable
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Annotated

from pydantic import Field

from svs.settings import StrictModel

SVS = "svs"

# A record may come from a stranger's model folder, and its words go into a command that the user is to run.
Word = Annotated[str, Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9._+!-]{0,99}$")]


class PluginRecord(StrictModel):
    """A plug-in as a model folder and a lineage name it. Nothing is ever imported because of one."""

    kind: str
    name: Word
    package: Word | None = None  # None for a module that the setting `plugins` named
    version: Word | None = None

    def __str__(self) -> str:
        source = f"{self.package} {self.version}" if self.package else "a module outside any package"
        return f"the {self.kind} {self.name}, from {source}"


@dataclass(frozen=True)
class Extra:
    """A class of svs's own that needs an optional dependency."""

    target: str  # module:Class
    extra: str  # as in `pip install 'svs[extra]'`
    package: str  # that the extra brings, and that is imported under the same name


@dataclass(frozen=True)
class Entry:
    """A name, and where its class is. It can be pickled, and then loaded in another process."""

    kind: str
    name: str
    module: str
    attribute: str
    package: str | None  # None for a module that the setting `plugins` names
    version: str | None = None
    file: Path | None = None  # of a module that is not on Python's path
    extra: Extra | None = None

    @property
    def is_builtin(self) -> bool:
        return self.package == SVS

    @property
    def source(self) -> str:
        """For messages: "the package svs-extras 1.0"."""
        if self.is_builtin:
            return SVS
        if self.package:
            return f"the package {self.package} {self.version}"
        return f"the module {self.file or self.module}"

    def record(self) -> PluginRecord:
        if self.extra:
            package = self.extra.package
            return PluginRecord(kind=self.kind, name=self.name, package=package, version=version(package))
        return PluginRecord(kind=self.kind, name=self.name, package=self.package, version=self.version)


def records_of(entries: Iterable[Entry]) -> list[PluginRecord]:
    """Of those whose code is not all in svs: plug-ins, and our own classes that need an extra."""
    return list(dict.fromkeys(entry.record() for entry in entries if entry.extra or not entry.is_builtin))
