"""Telling a failure that may pass by itself from a mistake that every attempt would meet."""

from svs.errors import UserError
from svs.storage.reconnect import DatabaseUnreachableError


class TransientError(UserError):
    """Another attempt may succeed with the same input."""


def is_transient(error: BaseException) -> bool:
    """False only for what svs itself found wrong. A library's error may be the network's or the machine's."""
    if not isinstance(error, UserError) or isinstance(error, TransientError | DatabaseUnreachableError):
        return True
    return error.__cause__ is not None and is_transient(error.__cause__)
