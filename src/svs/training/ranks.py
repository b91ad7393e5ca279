"""The processes that train one model together under `torchrun`. One process alone is a group of one."""

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, Self

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from svs.errors import UserError
from svs.separation.device import pick_device

COLLECTIVE_TIMEOUT = timedelta(hours=1)  # the slowest node may still be pulling its corpus


def under_torchrun() -> bool:
    return "TORCHELASTIC_RUN_ID" in os.environ


@dataclass(frozen=True)
class Ranks:
    """Every rank must call each method at the same point. Only the main rank, rank 0, writes."""

    device: torch.device
    rank: int = 0
    size: int = 1
    local_rank: int = 0
    local_size: int = 1

    @classmethod
    @contextmanager
    def from_environment(cls, device: str) -> Iterator[Self]:
        """The group that `torchrun` started this process in, if it did."""
        if not under_torchrun() or os.environ["WORLD_SIZE"] == "1":
            yield cls(pick_device(device))
            return
        local_rank = int(os.environ["LOCAL_RANK"])
        local_size = int(os.environ["LOCAL_WORLD_SIZE"])
        own = rank_device(device, local_rank, local_size)
        if own.type == "cuda":
            torch.cuda.set_device(own)
        # Gradients go over NCCL; other messages between ranks stay on the CPU.
        dist.init_process_group(
            "cpu:gloo,cuda:nccl" if own.type == "cuda" else "gloo", timeout=COLLECTIVE_TIMEOUT
        )
        yield cls(own, dist.get_rank(), dist.get_world_size(), local_rank, local_size)
        dist.destroy_process_group()  # not after a failure, when it could wait for ever on the others

    @property
    def is_main(self) -> bool:
        return self.rank == 0

    def sum(self, *values: float) -> Sequence[float]:
        """Each of `values`, summed over the ranks."""
        return self._reduce(values, dist.ReduceOp.SUM)

    def max(self, *values: float) -> Sequence[float]:
        return self._reduce(values, dist.ReduceOp.MAX)

    def _reduce(self, values: Sequence[float], operation: Any) -> Sequence[float]:
        if self.size == 1:
            return values
        results = torch.tensor(values, dtype=torch.float64)
        dist.all_reduce(results, operation)
        return results.tolist()

    def share_of(self, batch_size: int) -> list[int]:
        """This rank's indices in a batch."""
        return np.array_split(np.arange(batch_size), self.size)[self.rank].tolist()

    def gather(self, message: bytes) -> list[bytes]:
        """Every rank's message."""
        return [self.broadcast(message, source) for source in range(self.size)]

    def broadcast(self, message: bytes, source: int = 0) -> bytes:
        """The message of the rank `source`."""
        if self.size == 1:
            return message
        length = torch.tensor(len(message))
        dist.broadcast(length, source)
        content = np.frombuffer(bytearray(message if self.rank == source else int(length)), np.uint8)
        if len(content):
            dist.broadcast(torch.from_numpy(content), source)
        return content.tobytes()

    def broadcast_tensors(self, tensors: Iterable[Tensor]) -> None:
        """Overwrite `tensors` with the main rank's."""
        for tensor in tensors if self.size > 1 else ():
            dist.broadcast(tensor, 0)

    @contextmanager
    def local_main_first(self) -> Iterator[None]:
        """For work that fills a machine's caches: the other ranks then find it done."""
        if self.local_rank:
            self.sum(0)
        yield
        if not self.local_rank:
            self.sum(0)


def rank_device(name: str, local_rank: int, processes: int) -> torch.device:
    """The device for one of a machine's `processes`: a GPU of its own, or else the CPU."""
    device = pick_device(name)
    if device.type == "cpu" or (device.type, name) == ("mps", "auto"):
        return torch.device("cpu")
    if device.type == "mps" or (device.index is not None and processes > 1):
        raise UserError(f"device: several processes cannot share {name}. Use auto, cuda or cpu.")
    gpus = torch.cuda.device_count()
    if processes > gpus:
        raise UserError(
            f"distributed.processes: {processes} processes need a GPU each, and this machine has {gpus}. "
            "Lower it, or set device to cpu."
        )
    return torch.device("cuda", device.index or local_rank)


def check_batch_size(batch_size: int, world_size: int) -> None:
    if batch_size < world_size:
        raise UserError(
            f"train.batch_size: a batch of {batch_size} cannot be shared by {world_size} processes. "
            "Raise it, or use fewer processes."
        )
