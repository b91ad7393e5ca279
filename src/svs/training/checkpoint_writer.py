"""Saving a training's checkpoints, the large ones while the training goes on."""

import copy
import logging
from concurrent.futures import Future, ThreadPoolExecutor

import torch

from svs.storage.locks import renewals_are_failing, with_own_leases
from svs.storage.objects import BucketUnreachableError
from svs.storage.reconnect import DATABASE_AWAY
from svs.storage.shared_file import SharedFile
from svs.training.checkpoint import Tensors, TrainingState, save_checkpoint

log = logging.getLogger(__name__)

BACKGROUND_FROM_BYTES = 2**25  # a smaller file is on a local disk in less time than a step takes


class CheckpointWriter:
    """One save is under way at a time, so an older checkpoint never replaces a newer one."""

    def __init__(self, file: SharedFile) -> None:
        self.file = file
        self.away = "database"  # what did not answer, the last time that a save failed
        self._under_way: Future[None] | None = None

    def save(self, state: TrainingState, groups: dict[str, Tensors]) -> bool:
        """Return once it is stored. False if the bucket is away, or the database that holds its locks."""
        self.wait()
        return self._write(state, groups)

    def save_and_go_on(self, state: TrainingState, changing: dict[str, Tensors], best: Tensors) -> None:
        """Return once the tensors that training is `changing` are copied."""
        if self.file.uri and self._under_way and not self._under_way.done():
            return  # a slow or absent bucket costs checkpoints, and not the devices' time
        self.wait()
        size = sum(tensor.nbytes for tensors in changing.values() for tensor in tensors.values())
        if size < BACKGROUND_FROM_BYTES and self.file.uri is None:
            self._write_or_warn(state, changing | {"best": best})
            return
        copies = {group: _copied(tensors) for group, tensors in changing.items()}
        thread = ThreadPoolExecutor(1, "checkpoint")
        write = with_own_leases(self._write_or_warn)
        self._under_way = thread.submit(write, copy.deepcopy(state), copies | {"best": best})
        thread.shutdown(wait=False)

    def check(self) -> None:
        """Raise the error of a save that has failed meanwhile."""
        if self._under_way and self._under_way.done():
            self.wait()

    def wait(self) -> None:
        under_way = self._under_way
        self._under_way = None
        if under_way:
            under_way.result()

    def warn_unsaved(self, state: TrainingState) -> None:
        log.warning("The %s does not answer, so step %d is not saved.", self.away, state.step)

    def _write_or_warn(self, state: TrainingState, groups: dict[str, Tensors]) -> None:
        if not self._write(state, groups):
            self.warn_unsaved(state)

    def _write(self, state: TrainingState, groups: dict[str, Tensors]) -> bool:
        if renewals_are_failing():
            self.away = "database"
            return False
        try:
            save_checkpoint(self.file, state, groups)
        except (*DATABASE_AWAY, BucketUnreachableError) as error:
            self.away = "bucket" if isinstance(error, BucketUnreachableError) else "database"
            return False
        return True


def _copied(tensors: Tensors) -> Tensors:
    return {
        name: tensor.detach().to("cpu", copy=True, memory_format=torch.contiguous_format)
        for name, tensor in tensors.items()
    }
