"""How fast a running training is, and when it will end."""

import resource
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime, timedelta

import torch

from svs.training.hardware import GIB

MEASURED_FROM_SECONDS = 10.0  # of training, before its end is foretold


class Throughput:
    def __init__(self, batch_seconds: float, device: torch.device) -> None:
        """`batch_seconds` is the audio in one step, over all ranks."""
        self.batch_seconds = batch_seconds
        self.device = device
        self._since = time.monotonic()
        self._steps = 0
        self._waited = 0.0
        # The time and the completion after this process's first step, which may have had to compile.
        self._first: tuple[float, float] | None = None

    @contextmanager
    def waiting_for_batch(self) -> Iterator[None]:
        started = time.monotonic()
        yield
        self._waited += time.monotonic() - started
        self._steps += 1

    def metrics(self) -> dict[str, float]:
        """Since they were last asked for. The peak is that of the whole process."""
        seconds = max(time.monotonic() - self._since, sys.float_info.epsilon)
        metrics = {
            "audio_seconds_per_second": self._steps * self.batch_seconds / seconds,
            "data_wait_share": self._waited / seconds,
            "peak_host_gib": peak_host_bytes() / GIB,
        }
        if self.device.type == "cuda":
            metrics["peak_gpu_gib"] = torch.cuda.max_memory_allocated(self.device) / GIB
        self._since += seconds
        self._steps = 0
        self._waited = 0.0
        return metrics

    def finish_time(self, completion: float) -> str | None:
        """As a clock shows it, with the date if that is not today's. None until it has been measured."""
        self._first = self._first or (time.monotonic(), completion)
        seconds = time.monotonic() - self._first[0]
        gained = completion - self._first[1]
        if seconds < MEASURED_FROM_SECONDS or gained <= 0 or completion >= 1:
            return None
        now = datetime.now().astimezone()
        left = seconds * (1 - completion) / gained
        if left > timedelta(days=365).total_seconds():
            return "in over a year"
        end = now + timedelta(seconds=left)
        return f"at {end:%H:%M %Z}" if end.date() == now.date() else f"on {end:%Y-%m-%d} at {end:%H:%M %Z}"


def peak_host_bytes() -> int:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
