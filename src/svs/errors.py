"""The errors a user can act on."""

import errno
from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from typing import TypeVar

T = TypeVar("T")


class UserError(Exception):
    """The input is at fault. The message is shown alone, so it gives the cause and the remedy."""


_REMEDIES = {
    errno.ENOSPC: "Free some space and run the command again.",
    errno.EACCES: "Check the permissions, or choose another path.",
    errno.EROFS: "Choose another path.",
    errno.ENOTDIR: "Choose another path.",
    errno.EEXIST: "Choose another path.",
    errno.ENAMETOOLONG: "Choose a shorter name.",
}


def user_message(error: BaseException) -> str | None:
    """The cause and the remedy, if the user can put `error` right. None means a fault of svs's own."""
    if isinstance(error, OSError) and error.errno in _REMEDIES:
        return f"{error.filename or 'Cannot write'}: {error.strerror}. {_REMEDIES[error.errno]}"
    return str(error) if isinstance(error, UserError) else None


def suggest(name: object, options: Iterable[str]) -> str:
    """A sentence that points from a wrong name to the right ones."""
    names = list(options)
    listed = f"Choose from: {', '.join(names)}."
    nearest = get_close_matches(str(name).lower(), names, n=1, cutoff=0.5)
    return f"Did you mean {nearest[0]!r}? {listed}" if nearest else listed


def lookup(options: Mapping[str, T], name: str, setting: str) -> T:
    """The option called `name`, which the user gave as `setting`."""
    if name not in options:
        raise UserError(f"{setting}: there is no {name!r}. {suggest(name, options)}")
    return options[name]
