"""Running `svs` as a user does, but inside the test's process, which saves import time."""

import io
import json
import logging
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass
from unittest import mock

from svs.cli import main


@dataclass
class CommandResult:
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


def svs(*arguments, status=0):
    """Run a command and check its exit status, which may be any if `status` is None."""
    out, err, code = io.StringIO(), io.StringIO(), 0
    log = logging.getLogger("svs")
    with (
        mock.patch("sys.argv", ["svs", *map(str, arguments)]),
        mock.patch.multiple(log, handlers=[], propagate=True),
        redirect_stdout(out),
        redirect_stderr(err),
    ):
        try:
            main()
        except SystemExit as exit_:
            code = exit_.code or 0
    assert status in (code, None), err.getvalue()
    return CommandResult(code, out.getvalue(), err.getvalue())
