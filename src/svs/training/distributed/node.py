"""The module that `torchrun` runs for each rank, on a laptop and in a TrainJob, with the request's key."""

import logging
import os
import sys
import time

from svs import progress
from svs.environment import configure_process
from svs.errors import user_message
from svs.plugins.modules import use_modules
from svs.processes import on_parent_exit
from svs.training.distributed.request import TrainingRequest
from svs.training.distributed.torchrun import ATTACHED
from svs.training.loop import Trainer
from svs.training.ranks import Ranks
from svs.workspace import Workspace

log = logging.getLogger("svs")

REPORT_SECONDS = 1.0


def _train(request: TrainingRequest) -> None:
    body = request.read()
    use_modules(body.settings.plugins)
    with Ranks.from_environment(body.settings.device) as ranks:
        with ranks.local_main_first():
            job = request.job(body.settings, body.data_version)
        if not ranks.is_main:
            Trainer(job, request.checkpoint, ranks=ranks).fit()
            return
        from svs.tracking.mlflow_runs import MlflowRun  # only the main rank imports MLflow

        with progress.listening(_throttled(request.print_progress)):
            Trainer(job, request.checkpoint, MlflowRun(request.workspace, body.run_id), ranks=ranks).fit()


def _throttled(listener: progress.Listener) -> progress.Listener:
    due = 0.0

    def forward(fraction: float, detail: str) -> None:
        nonlocal due
        if time.monotonic() >= due or fraction == 1:
            listener(fraction, detail)
            due = time.monotonic() + REPORT_SECONDS

    return forward


def main(key: str, *flags: str) -> None:
    configure_process()
    if ATTACHED in flags:
        on_parent_exit(lambda: os._exit(1))
    logging.basicConfig(format="%(message)s")
    log.setLevel(logging.INFO)
    request = TrainingRequest(Workspace.current(), key)
    try:
        _train(request)
    except Exception as error:
        message = user_message(error)
        if message is None:
            raise
        log.error("Error: %s", message)
        request.write_failure(message, error)
        sys.exit(2)


if __name__ == "__main__":
    main(*sys.argv[1:])
