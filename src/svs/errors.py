"""The errors a user can act on."""

import errno
import re
from collections.abc import Callable, Iterable, Mapping
from difflib import get_close_matches
from typing import TypeVar
from urllib.parse import urlsplit

T = TypeVar("T")


class UserError(Exception):
    """Invalid input. The message is shown without a traceback, so it gives the cause and the remedy."""


class SettingsError(UserError):
    """Values that were refused. `problems` has what is wrong with each, by its dotted path."""

    def __init__(self, problems: Mapping[str, str]) -> None:
        super().__init__(problems)
        self.problems = dict(problems)

    @classmethod
    def at(cls, path: str, problem: str) -> "SettingsError":
        return cls({path: problem})

    def __str__(self) -> str:
        return "\n".join(f"{path}: {text}" if path else text for path, text in self.problems.items())

    def renamed(self, paths: Mapping[str, str]) -> "SettingsError":
        """The same problems, for values that the user wrote at other `paths`."""
        return SettingsError({paths.get(path, path): text for path, text in self.problems.items()})


class PluginError(SettingsError):
    """A plug-in is missing or broken, or two have one name. Whatever asked for it may well be sound."""


class TransientError(UserError):
    """Another attempt may succeed with the same input."""


class RunFailedError(RuntimeError):
    """A run was cancelled, or failed through no mistake of the user's. Its log has the traceback."""


class LeaseLostError(RuntimeError):
    """Another process has taken over the work. It is no mistake of the user's, so a step may be retried."""


_REMEDIES = {
    errno.ENOSPC: "Free some space and run the command again.",
    errno.EDQUOT: "Free some space, or choose another drive.",
    errno.EFBIG: "The drive or `ulimit -f` limits a file's size (FAT32 to 4 GiB). Choose another drive.",
    errno.EACCES: "Check the permissions, or choose another path.",
    errno.EROFS: "Choose another path.",
    errno.EIO: "The disk may be failing. Check it, and then run `svs doctor --verify`.",
    errno.ENOTDIR: "Choose another path.",
    errno.EEXIST: "Choose another path.",
    errno.ENAMETOOLONG: "Choose a shorter name.",
}
INSTALL_ALL = "For all of svs, run `make install` in its checkout, or `pip install .` in your environment."
READ_ONLY = (
    "Nothing was stored, because the workspace cannot be written to. "
    "Make it writable, or set SVS_WORKSPACE to a copy that is."
)
# As SQLite puts it, through whichever library has asked.
_SQLITE_FAULTS = {
    "attempt to write a readonly database": READ_ONLY,
    "database disk image is malformed|file is not a database|malformed database schema": (
        "A database of the workspace is damaged. `svs doctor --verify` names it, with the remedy."
    ),
    "unable to open database file|disk I/O error": (
        "A database of the workspace cannot be read or written. Check its disk, quota and permissions."
    ),
}
# As safetensors, SQLite and NumPy put it.
_FULL_DISK = r"No space left on device|database or disk is full|\d+ requested and \d+ written"
# As cffi puts it for soundfile on any system, and as Linux's loader does for any library.
_NO_LIBRARY = r"cannot load library '[^']*(libsndfile)|(lib[\w+-]+)\.so[.\d]*: cannot open shared object file"
_DEBIAN_PACKAGES = {
    "libffi": "libffi8",
    "libgcc_s": "libgcc-s1",
    "libgomp": "libgomp1",
    "libsndfile": "libsndfile1",
    "libsqlite3": "libsqlite3-0",
    "libstdc++": "libstdc++6",
    "libz": "zlib1g",
}


def user_message(error: BaseException) -> str | None:
    """The cause and the remedy, if the user can fix `error`. None means a bug in svs."""
    if isinstance(error, OSError) and error.errno in _REMEDIES:
        unnamed = "Cannot read or write" if error.errno == errno.EIO else "Cannot write"
        return f"{error.filename or unnamed}: {error.strerror}. {_REMEDIES[error.errno]}"
    if isinstance(error, UserError):
        return str(error)
    package = _missing_package(error)
    if package and package != "svs":
        return f"This needs {package}, which this installation of svs leaves out. {INSTALL_ALL}"
    library = _missing_system_library(error)
    if library:
        return _install_system_library(library)
    if isinstance(error, UnicodeEncodeError) and error.encoding != "utf-8":
        text = ascii(error.object[max(error.start - 40, 0) : error.end + 40])
        return f"This locale's encoding, {error.encoding}, cannot hold {text}. Set LC_ALL=C.UTF-8."
    if _mentions(error, _FULL_DISK):
        return f"The disk is full. {_REMEDIES[errno.ENOSPC]}"
    if _mentions(error, "File too large"):
        return f"A file is too large. {_REMEDIES[errno.EFBIG]}"
    for pattern, message in _SQLITE_FAULTS.items():
        if _mentions(error, pattern):
            return message
    return _mlflow_message(error)


def is_transient(error: BaseException) -> bool:
    """False only for what svs itself found wrong. A library's error may be the network's or the machine's."""
    if not isinstance(error, UserError) or isinstance(error, TransientError):
        return True
    return error.__cause__ is not None and is_transient(error.__cause__)


def _missing_package(error: BaseException | None) -> str | None:
    if isinstance(error, ModuleNotFoundError):
        return (error.name or "").partition(".")[0]
    return None if error is None else _missing_package(error.__cause__)


def _missing_system_library(error: BaseException | None) -> str | None:
    if error is None:
        return None
    if isinstance(error, ImportError | OSError) and (found := re.search(_NO_LIBRARY, str(error))):
        return found[1] or found[2]
    return _missing_system_library(error.__cause__)


def _install_system_library(library: str) -> str:
    if library in _DEBIAN_PACKAGES:
        remedy = f"Install it, for example with `apt install {_DEBIAN_PACKAGES[library]}`."
    else:
        remedy = f"Install the package that has it, which on Debian `apt-file search {library}.so` names."
    return f"This system lacks the library {library}. {remedy}"


def _mentions(error: BaseException | None, pattern: str) -> bool:
    """Libraries have their own classes for a failed write, and other libraries wrap those."""
    return error is not None and bool(re.search(pattern, str(error)) or _mentions(error.__cause__, pattern))


def _mlflow_message(error: BaseException) -> str | None:
    """MLflow has one class for every failure, so server errors are recognised by their message."""
    if not type(error).__module__.startswith("mlflow."):
        return None
    down = re.match(r"API request to (https?://\S+) failed with (timeout )?ex", str(error))
    if down:
        return mlflow_is_down(down[1])
    refused = re.match(r"API request to endpoint \S+ failed with error code (40[134])", str(error))
    if refused:
        return (
            f"The MLflow server answered {refused[1]}. Check MLFLOW_TRACKING_URI, MLFLOW_TRACKING_USERNAME "
            "and MLFLOW_TRACKING_PASSWORD, and that the server's --allowed-hosts has its name."
        )
    return None


def mlflow_is_down(url: str) -> str:
    """The message for it, without the password that `url` may hold."""
    parts = urlsplit(url)
    return (
        f"The MLflow server at {parts.scheme}://{parts.netloc.rpartition('@')[2]} does not answer. "
        "Check that it is running, and MLFLOW_TRACKING_URI."
    )


def check_all(*checks: Callable[[], object]) -> None:
    """Run every check, and raise one `SettingsError` with the problems that any of them found."""
    problems: dict[str, str] = {}
    for check in checks:
        try:
            check()
        except SettingsError as error:
            problems |= error.problems
    if problems:
        raise SettingsError(problems)


def suggest(name: object, options: Iterable[str]) -> str:
    """A sentence that points from a wrong name to the right ones."""
    names = list(options)
    listed = f"Choose from: {', '.join(names)}."
    nearest = get_close_matches(str(name).lower(), names, n=1, cutoff=0.5)
    return f"Did you mean {nearest[0]!r}? {listed}" if nearest else listed


def lookup(options: Mapping[str, T], name: str, setting: str) -> T:
    """The option called `name`, which the user gave as `setting`."""
    if name not in options:
        raise SettingsError.at(setting, f"there is no {name!r}. {suggest(name, options)}")
    return options[name]
