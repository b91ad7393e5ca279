"""A training request: a job that other processes run. They return their result as the checkpoint.

They need no shared disk with the launching process: the request, the initial model and any failure
pass through the bucket where there is one.
"""

import logging
import math
import re
import shutil
from collections import deque
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from typing import Any

from svs import progress
from svs.data.versions.index import open_version
from svs.errors import TransientError, UserError, is_transient
from svs.models.base import SeparationModel
from svs.models.folder import DESCRIPTION, WEIGHTS, load_model, save_model
from svs.settings import StrictModel, validate
from svs.settings.layers import with_overrides
from svs.settings.schema import JobSettings
from svs.storage import bucket
from svs.storage.files import read_document, write_document
from svs.storage.shared_file import SharedFile
from svs.training.checkpoint import TrainingState, checkpoint_file, open_checkpoint, stored_state
from svs.training.errors import OutOfMemoryError, TrainingError, step_down_notice
from svs.training.execution import Split
from svs.training.job import TrainingJob
from svs.training.recipe import Recipe
from svs.workspace import Workspace

log = logging.getLogger(__name__)

FORMAT = 1
REQUEST = "order.json"
FAILURE = "failure.json"
LAST_LINES = 150  # enough for a traceback, and what torchrun adds after it

Launcher = Callable[["TrainingRequest", JobSettings], None]  # runs the ranks once, and waits for them


class RankFailureError(RuntimeError):
    """The ranks ended before the training did, and reported no error that the user could act on."""


class RequestBody(StrictModel):
    """What the ranks read, beside the initial model."""

    settings: JobSettings
    data_version: str
    run_id: str  # in MLflow


@dataclass(frozen=True)
class TrainingRequest:
    workspace: Workspace
    key: str  # the checkpoint's
    last_lines: deque[str] = field(default_factory=lambda: deque(maxlen=LAST_LINES))

    @property
    def checkpoint(self) -> SharedFile:
        return checkpoint_file(self.workspace, self.key)

    def _file(self, name: str) -> SharedFile:
        return SharedFile.of(self.workspace, f"orders/{self.key}", name)

    # The launcher's side

    @bucket.waiting_up_to(math.inf)  # ranks outlast any outage of the bucket, so their launcher must too
    def run_until_done(
        self,
        settings: JobSettings,
        data_version: str,
        model: SeparationModel[Any],
        run_id: str,
        launch: Launcher,
    ) -> TrainingState:
        """Have `launch` run ranks until the training is done, and leave `model` with the best weights."""
        state = stored_state(self.checkpoint)
        Recipe.of(settings.train)  # a wrong name is refused before any process starts
        if state.step and not state.finished:
            log.info("This training resumes from step %d.", state.step)
        restarts = 0
        while not state.finished:
            self._publish_request(settings, data_version, model, run_id)
            before = state.step
            lost = RankFailureError(f"The ranks left no result in {self.checkpoint}.")
            try:
                launch(self, settings)
            except RankFailureError as error:
                lost = error
            failure = self.failure()
            if isinstance(failure, OutOfMemoryError) and failure.smaller:
                log.warning("%s", step_down_notice(failure.smaller))
                settings = _with_split(settings, failure.smaller)
                continue
            if failure:
                raise failure
            state = stored_state(self.checkpoint)
            restarts = 1 if state.step > before else restarts + 1
            if not state.finished:
                if restarts > settings.distributed.restarts:
                    raise RankFailureError("\n".join([str(lost), *self.last_lines]))
                log.warning("%s Starting again from step %d.", lost, state.step)
        for name in (REQUEST, DESCRIPTION, WEIGHTS):
            self._file(name).delete()
        shutil.rmtree(self._file(REQUEST).path.parent)
        with open_checkpoint(self.checkpoint, only="best") as checkpoint:
            assert checkpoint
            model.load_state_dict(checkpoint.on_main_rank("best"))
        model.eval()
        return state

    def _publish_request(
        self, settings: JobSettings, data_version: str, model: SeparationModel[Any], run_id: str
    ) -> None:
        request_file = self._file(REQUEST)
        self._file(FAILURE).delete()
        save_model(model, self.workspace.folder("orders", self.key))
        body = RequestBody(settings=settings, data_version=data_version, run_id=run_id)
        write_document(request_file.path, FORMAT, body.model_dump())
        for name in (WEIGHTS, DESCRIPTION, REQUEST):
            self._file(name).publish()

    def parse_progress(self, line: str) -> bool:
        """Parse a line that a rank printed, and return whether it was a progress report."""
        report = re.fullmatch(r" *([\d.]+)%  (.*)", line)
        if report:
            progress.report(float(report[1]) / 100, report[2])
        elif line.strip():
            self.last_lines.append(line)
        return bool(report)

    def failure(self) -> UserError | None:
        """The error that a rank reported, if one has."""
        failure = self._file(FAILURE)
        if not failure.fetch():
            return None
        reported = read_document(failure.path, "failure", FORMAT)
        if reported.get("smaller"):
            return OutOfMemoryError(reported["message"], Split(**reported["smaller"]))
        if reported["training"]:
            return TrainingError(reported["message"])
        return (TransientError if reported.get("transient") else UserError)(reported["message"])

    # The ranks' side

    def read(self) -> RequestBody:
        request_file = self._file(REQUEST)
        if not request_file.fetch():
            raise UserError(
                f"There is no {request_file}. Give the nodes the same SVS_BUCKET as the train step."
            )
        return validate(RequestBody, read_document(request_file.path, "training request", FORMAT))

    def job(self, settings: JobSettings, data_version: str) -> TrainingJob:
        for name in (WEIGHTS, DESCRIPTION):
            self._file(name).fetch()
        model = load_model(self._file(WEIGHTS).path.parent)
        return TrainingJob.of(self.workspace, settings, open_version(self.workspace, data_version), model)

    @staticmethod
    def print_progress(fraction: float, detail: str) -> None:
        print(f"{fraction:6.1%}  {detail}", flush=True)

    def write_failure(self, message: str, error: Exception) -> None:
        failure = self._file(FAILURE)
        kind = {"training": isinstance(error, TrainingError), "transient": is_transient(error)}
        smaller = asdict(error.smaller) if isinstance(error, OutOfMemoryError) and error.smaller else None
        write_document(failure.path, FORMAT, {"message": message, "smaller": smaller} | kind)
        failure.publish()


def _with_split(settings: JobSettings, split: Split) -> JobSettings:
    """The ranks cannot step down together in the middle of a step, so they are started again with this."""
    least = {"accumulate": split.micro_batches, "gradient_checkpointing": split.gradient_checkpointing}
    return with_overrides(settings, {f"train.{name}": value for name, value in least.items()})
