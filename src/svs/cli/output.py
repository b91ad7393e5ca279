"""What commands print: results on standard output, progress and logs on standard error."""

import io
import json
import os
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, redirect_stdout
from dataclasses import dataclass
from itertools import takewhile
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


@dataclass
class _Document:
    """A command prints one JSON document: its result, or else its error."""

    is_owed: bool = False


_document = _Document()


def allow_any_name() -> None:
    """Let the command use and print names in any language, whatever the locale. Call it first.

    In an ASCII locale Python cannot even open `Café.wav`, and only a new interpreter can change that.
    """
    if sys.getfilesystemencoding() == "ascii" and os.environ.get("PYTHONUTF8") != "1":
        os.execve(sys.executable, [sys.executable, *sys.orig_argv[1:]], os.environ | {"PYTHONUTF8": "1"})
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.encoding.lower() != "utf-8":
        sys.stdout.reconfigure(errors="backslashreplace")


def expect_json(arguments: Sequence[str]) -> None:
    """Note whether `--json` was given. A usage error comes before any option is parsed, so look directly."""
    _document.is_owed = "--json" in takewhile(lambda argument: argument != "--", arguments)


def emit(as_json: bool, result: Any, *shown: RenderableType) -> None:
    """Print `result` (records, paths and JSON values) as one JSON document, or else `shown` for a person."""
    if as_json:
        print(json.dumps(to_jsonable_python(result), indent=2, allow_nan=False))
        _document.is_owed = False
        return
    for part in shown:
        stdout.print(part, soft_wrap=isinstance(part, str))


def fail(message: str, status: int) -> NoReturn:
    stderr.print(f"Error: {message}", soft_wrap=True)
    emit_error(message, status)
    sys.exit(status)


def emit_error(message: str, status: int) -> None:
    """The error as JSON, if that was asked for and no result has been printed."""
    if _document.is_owed:
        print(json.dumps({"error": message, "status": status}, indent=2))
        _document.is_owed = False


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
    """One progress bar a label, or plain lines where there is no terminal."""

    def __init__(self, display: Progress) -> None:
        self._display = display
        self._tasks: dict[str, Any] = {}
        self._lines = progress.PlainLines(lambda line: stderr.print(line, soft_wrap=True))

    def update(self, label: str, fraction: float, detail: str, done: bool = False) -> None:
        if label not in self._tasks:
            self._tasks[label] = self._display.add_task(label, total=1.0, detail="")
        self._display.update(
            self._tasks[label], completed=1.0 if done else min(fraction, 0.99), detail=detail
        )
        if not stderr.is_terminal:
            self._lines.update(label, fraction, detail, done)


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


class Terminal(progress.Display):
    def stage(self, label: str) -> AbstractContextManager[None]:
        return show_progress(label)

    @contextmanager
    def steps(self) -> Iterator[progress.Update]:
        with bars() as shown:
            yield shown.update
