"""What commands print: results on standard output, progress and logs on standard error."""

import io
import json
import os
import sys
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from typing import Any, NoReturn

from pydantic_core import to_jsonable_python
from rich import box
from rich.console import Console, RenderableType
from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn
from rich.table import Table

from svs import progress
from svs.evaluation import synthetic_note as synthetic_note

# No markup and no emoji codes: a track called "[red]" or ":100:" is shown as that.
stdout = Console(markup=False, emoji=False, highlight=False)
stderr = Console(markup=False, emoji=False, highlight=False, stderr=True)

PLAIN_LINES = 10
PLAIN_SECONDS = 30


def allow_any_name() -> None:
    """Let the command use and print names in any language, whatever the locale. Call it first.

    In an ASCII locale Python cannot even open `Café.wav`, and only a new interpreter can change that.
    """
    if sys.getfilesystemencoding() == "ascii" and os.environ.get("PYTHONUTF8") != "1":
        os.execve(sys.executable, [sys.executable, *sys.orig_argv[1:]], os.environ | {"PYTHONUTF8": "1"})
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.encoding.lower() != "utf-8":
        sys.stdout.reconfigure(errors="backslashreplace")


def emit(as_json: bool, result: Any, *shown: RenderableType) -> None:
    """Print `result` (records, paths and JSON values) as one JSON document, or else `shown` for a person."""
    if as_json:
        print(json.dumps(to_jsonable_python(result), indent=2, allow_nan=False))
        return
    for part in shown:
        stdout.print(part, soft_wrap=isinstance(part, str))


def fail(message: str, status: int) -> NoReturn:
    stderr.print(f"Error: {message}", soft_wrap=True)
    sys.exit(status)


def table(headings: Sequence[str], rows: Iterable[Sequence[Any]]) -> Table:
    """Numbers are set to the right, floats with two decimals, and None as a dash."""
    rows = list(rows)
    shown = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for index, heading in enumerate(headings):
        numeric = any(type(row[index]) in (int, float) for row in rows)
        shown.add_column(heading, justify="right" if numeric else "left", overflow="fold")
    for row in rows:
        shown.add_row(*("–" if v is None else f"{v:.2f}" if isinstance(v, float) else str(v) for v in row))
    return shown


class Bars:
    """One progress bar a label.

    Where there is no terminal, it prints a line for each tenth of the way, and for news after a long silence.
    """

    def __init__(self, display: Progress) -> None:
        self._display = display
        self._tasks: dict[str, Any] = {}
        self._printed: dict[str, tuple[int, str]] = {}
        self._last_line_time = time.monotonic()

    def update(self, label: str, fraction: float, detail: str, done: bool = False) -> None:
        if label not in self._tasks:
            self._tasks[label] = self._display.add_task(label, total=1.0, detail="")
        self._display.update(
            self._tasks[label], completed=1.0 if done else min(fraction, 0.99), detail=detail
        )
        mark = PLAIN_LINES + 1 if done else int(fraction * PLAIN_LINES)
        last_mark, last_detail = self._printed.get(label, (None, None))
        is_overdue = detail != last_detail and time.monotonic() - self._last_line_time > PLAIN_SECONDS
        if not stderr.is_terminal and detail and (mark != last_mark or is_overdue):
            self._printed[label] = (mark, detail)
            self._last_line_time = time.monotonic()
            stderr.print(f"{label:<9}{'done' if done else f'{fraction:.0%}':>4}  {detail}", soft_wrap=True)


@contextmanager
def bars(transient: bool = False) -> Iterator[Bars]:
    columns = (
        SpinnerColumn(finished_text="✓"),
        TextColumn("{task.description:<8}", markup=False),
        BarColumn(bar_width=20),
        TimeElapsedColumn(),
        TextColumn("{task.fields[detail]}", markup=False),
    )
    display = Progress(*columns, console=stderr, transient=transient, disable=not stderr.is_terminal)
    with display:
        yield Bars(display)


@contextmanager
def show_progress(label: str) -> Iterator[None]:
    """Show the progress of the work inside, and keep what libraries print off standard output."""
    with (
        bars(transient=True) as shown,
        progress.listening(lambda fraction, detail: shown.update(label, fraction, detail)),
        redirect_stdout(sys.stderr),
    ):
        yield
