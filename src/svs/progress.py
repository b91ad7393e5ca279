"""Progress reporting for long tasks. The task reports, and its caller decides how that is shown."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

T = TypeVar("T")
Listener = Callable[[float, str], None]

_listener: ContextVar[Listener] = ContextVar("listener", default=lambda fraction, detail: None)


def report(fraction: float, detail: str) -> None:
    _listener.get()(min(max(fraction, 0.0), 1.0), detail)


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


@contextmanager
def part(start: float, end: float, prefix: str = "") -> Iterator[None]:
    """Map the progress reported inside onto `start`..`end` of the whole."""
    outer = _listener.get()
    with listening(lambda fraction, detail: outer(start + fraction * (end - start), prefix + detail)):
        yield


def counted(items: Iterable[T], total: int, label: str) -> Iterator[T]:
    """Yield `items`, reporting "`label` 3/20" on the way."""
    for done, item in enumerate(items):
        report(done / total, f"{label} {done + 1}/{total}")
        yield item
