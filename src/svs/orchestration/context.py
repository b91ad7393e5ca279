"""What a pipeline component runs inside: its settings, and the record of its progress and its end."""

import json
import logging
import os
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import sqlalchemy as sa
from pydantic import BaseModel

from svs import progress
from svs.errors import user_message
from svs.evaluation.labels import synthetic_note
from svs.orchestration.outcome import describe_step
from svs.orchestration.records import read_run, start_step, update_step
from svs.settings import Settings, validate
from svs.storage.database import now
from svs.workspace import Workspace

if TYPE_CHECKING:
    from kfp.dsl import Metrics

RUN_ID = "SVS_RUN_ID"  # in the environment: as a parameter it would make every run's steps unlike the last's
UPDATE_SECONDS = 0.5


@dataclass
class Step:
    workspace: Workspace
    settings: Settings
    name: str
    run_id: str | None  # None when the pipeline was started without svs
    result: dict[str, Any] | None = None
    _updated: float = field(default=0.0, init=False)

    @property
    def actor(self) -> str:
        if self.run_id is None:
            return "the pipeline"
        return f"run {self.run_id} ({read_run(self.workspace, self.run_id).actor})"

    def keep(self, result: BaseModel | None, **more: Any) -> None:
        """Note what the step returned, for the run's summary."""
        self.result = None if result is None else result.model_dump(mode="json") | more

    def measure(self, metrics: "Metrics", scores: Mapping[str, float | None], synthetic: bool) -> None:
        """Show scores in the KFP interface."""
        for name, score in scores.items():
            if score is not None:
                metrics.log_metric(name + synthetic_note(synthetic), round(score, 3))

    def update(self, **values: Any) -> None:
        if self.run_id:
            update_step(self.workspace, self.run_id, self.name, **values)

    def report(self, fraction: float, detail: str) -> None:
        if time.monotonic() - self._updated >= UPDATE_SECONDS:
            with suppress(sa.exc.OperationalError):  # the work matters more than its progress bar
                self.update(fraction=fraction, detail=detail)
            self._updated = time.monotonic()


@contextmanager
def running(name: str, settings_json: str) -> Iterator[Step]:
    logging.getLogger("svs").setLevel(logging.INFO)
    step = Step(
        Workspace.current(), validate(Settings, json.loads(settings_json)), name, os.environ.get(RUN_ID)
    )
    if step.run_id:
        start_step(step.workspace, step.run_id, name)
    try:
        with progress.listening(step.report):
            yield step
    except Exception as error:
        message = user_message(error)
        cause = message or f"{type(error).__name__}: {error}"
        step.update(state="failed", ended=now(), error=cause, user_fault=message is not None)
        if message:
            raise SystemExit(f"Error: {message}") from None
        raise
    detail = describe_step(name, step.result)
    step.update(state="succeeded", ended=now(), fraction=1.0, detail=detail, result=step.result)
