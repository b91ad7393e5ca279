"""A call's progress: bars in a notebook, and elsewhere plain lines on standard error.

It uses neither rich, whose import draws from `random`, nor widgets, which a notebook may not have.
"""

import html
import sys
import time

from svs.progress import PlainLines, Update, progress_line

REDRAW_SECONDS = 0.5


def shown_progress() -> Update:
    ipython = sys.modules.get("IPython")
    if ipython and hasattr(ipython.get_ipython(), "kernel"):
        return _NotebookBars().update
    return PlainLines(lambda line: write_to_stderr(f"{line}\n")).update


def write_to_stderr(text: str) -> None:
    print(text, end="", file=sys.stderr, flush=True)


def no_progress(label: str, fraction: float, detail: str, done: bool) -> None:
    pass


class _NotebookBars:
    """One output of the cell, with a row for each stage, which is redrawn in place."""

    def __init__(self) -> None:
        from IPython.display import DisplayHandle

        self._handle = DisplayHandle()
        self._rows: dict[str, tuple[float, str, bool]] = {}
        self._drawn_at = 0.0

    def update(self, label: str, fraction: float, detail: str, done: bool) -> None:
        before = self._rows.get(label)
        row = (1.0 if done else fraction, detail, done)
        is_due = before is None or done or time.monotonic() - self._drawn_at > REDRAW_SECONDS
        if row == before or not is_due:
            return
        draw = self._handle.update if self._rows else self._handle.display
        self._rows[label] = row
        self._drawn_at = time.monotonic()
        draw({"text/html": self._html(), "text/plain": self._text()}, raw=True)

    def _text(self) -> str:
        return "\n".join(progress_line(label, *row).rstrip() for label, row in self._rows.items())

    def _html(self) -> str:
        return "".join(
            f'<div><span style="display: inline-block; width: 6em">{html.escape(label)}</span>'
            f'<progress value="{fraction:.3f}" aria-label="{html.escape(label)}"></progress> '
            f"{html.escape(detail)}</div>"
            for label, (fraction, detail, _) in self._rows.items()
        )
