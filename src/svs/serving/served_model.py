"""The model that answers requests, and where the server gets it from."""

import logging
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from svs.separation.separator import Separator

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ServedModel:
    """One loaded model. A request keeps the one it started with."""

    name: str
    version: int | str  # the registry's number, or else the model's digest
    separator: Separator

    def warm_up(self) -> None:
        """Separate some noise: a model that gives NaN fails here, and not on a request."""
        model = self.separator.model
        chunking = self.separator.chunking
        one_chunk = min(chunking.step, model.chunk_samples) if chunking else model.chunk_samples
        noise = np.random.default_rng(0).normal(0, 0.1, (model.signature.channels, one_chunk))
        self.separator.separate(noise, model.signature.sample_rate)

    def announce(self) -> None:
        synthetic = self.separator.model.provenance.synthetic
        fields = {"model": self.name, "version": self.version, "synthetic": synthetic}
        log.info("serving", extra={"fields": fields})


class ModelSource(Protocol):
    @property
    def current(self) -> ServedModel | None: ...

    @property
    def problem(self) -> str | None:
        """Why `current` may not be the model that should be served."""

    def watching(self, poll_seconds: float) -> AbstractContextManager[None]:
        """Within the block, `current` is kept up to date."""


@dataclass(frozen=True)
class FixedModel:
    """The source of `svs serve --model`, which needs no registry."""

    current: ServedModel
    problem: str | None = None

    def watching(self, poll_seconds: float) -> AbstractContextManager[None]:
        self.current.announce()
        return nullcontext()
