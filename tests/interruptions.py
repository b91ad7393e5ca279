"""Stopping a training as Ctrl-C does."""

from contextlib import contextmanager

import pytest

from svs import progress


@contextmanager
def stopping_at_step(number):
    def interrupt(fraction, detail):
        if detail.startswith(f"step {number},"):
            raise KeyboardInterrupt

    with progress.listening(interrupt), pytest.raises(KeyboardInterrupt):
        yield
