"""Progress reporting for long tasks. The task reports, and its caller decides how that is shown."""

import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from typing import TypeVar

T = TypeVar("T")
Listener = Callable[[float, str], None]
Update = Callable[
    [str, float, str, bool], None
]  # a stage's label, fraction and detail, and whether it is done

PLAIN_LINES = 10
PLAIN_SECONDS = 30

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


class Display:
    """How an action's stages are shown. This one adds nothing to whoever is `listening` already."""

    def stage(self, label: str) -> AbstractContextManager[None]:
        """Show what the block reports, under `label`."""
        return nullcontext()

    def steps(self) -> AbstractContextManager[Update]:
        """Give a function that shows the steps of a run, which other processes work on."""
        return nullcontext(lambda label, fraction, detail, done: None)


class PlainLines:
    """Progress for a log: a line for each tenth of the way, and for news after a long silence."""

    def __init__(self, write: Callable[[str], None]) -> None:
        self._write = write
        self._written: dict[str, tuple[int, str]] = {}
        self._last_line_time = time.monotonic()

    def update(self, label: str, fraction: float, detail: str, done: bool) -> None:
        mark = PLAIN_LINES + 1 if done else int(fraction * PLAIN_LINES)
        last_mark, last_detail = self._written.get(label, (None, None))
        is_overdue = detail != last_detail and time.monotonic() - self._last_line_time > PLAIN_SECONDS
        if detail and (mark != last_mark or is_overdue):
            self._written[label] = (mark, detail)
            self._last_line_time = time.monotonic()
            self._write(progress_line(label, fraction, detail, done))


def progress_line(label: str, fraction: float, detail: str, done: bool) -> str:
    amount = "done" if done else f"{fraction:.0%}"
    return f"{label:<9}{amount:>4}  {detail}"
