"""Whether the call is interactive. If so, an unreachable server fails fast; a pipeline step retries."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_attended = ContextVar("attended", default=False)


def is_interactive() -> bool:
    return _attended.get()


@contextmanager
def interactive() -> Iterator[None]:
    token = _attended.set(True)
    try:
        yield
    finally:
        _attended.reset(token)
