"""The `svs` command. Commands import what they need when they run, so that `svs --help` is quick."""

import errno
import logging
import sys

import typer

from svs.cli.output import stderr
from svs.errors import UserError

app = typer.Typer(
    name="svs",
    help="From a team's stems to a served singing-voice separator.",
    no_args_is_help=True,
    pretty_exceptions_enable=False,
)


class _LogToConsole(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = "Warning: " if record.levelno >= logging.WARNING else ""
        stderr.print(prefix + record.getMessage(), soft_wrap=True)


def main() -> None:
    log = logging.getLogger("svs")
    log.handlers, log.propagate = [_LogToConsole()], False
    log.setLevel(logging.INFO)
    try:
        app()
    except UserError as error:
        _fail(str(error), 2)
    except OSError as error:
        if error.errno not in _REMEDIES:
            raise
        _fail(f"{error.filename or 'Cannot write'}: {error.strerror}. {_REMEDIES[error.errno]}", 2)


_REMEDIES = {
    errno.ENOSPC: "Free some space and run the command again.",
    errno.EACCES: "Check the permissions, or choose another path.",
    errno.EROFS: "Choose another path.",
    errno.ENOTDIR: "Choose another path.",
    errno.EEXIST: "Choose another path.",
    errno.ENAMETOOLONG: "Choose a shorter name.",
}


def _fail(message: str, status: int) -> None:
    stderr.print(f"Error: {message}", soft_wrap=True)
    sys.exit(status)
