"""Running the server until it is stopped."""

import asyncio
import logging
import math
import signal
import socket
from collections.abc import Callable

import uvicorn

from svs.environment import configure_process
from svs.errors import INSTALL_ALL, UserError
from svs.models.folder import model_digest
from svs.registry import DEFAULT_NAME
from svs.registry.reference import open_model
from svs.separation.device import pick_device
from svs.separation.separator import Separator
from svs.serving.access import Access, listen
from svs.serving.app import build_app
from svs.serving.job_runner import JobRunner
from svs.serving.monitoring import log_as_json
from svs.serving.served_model import FixedModel, ModelSource, ServedModel
from svs.serving.service import Service
from svs.settings import Settings
from svs.workspace import Workspace

log = logging.getLogger(__name__)


def serve(
    workspace: Workspace,
    settings: Settings,
    access: Access,
    model: str | None = None,
    on_ready: Callable[[str], None] | None = None,
) -> None:
    """Serve `model`, or else follow the champion.

    On SIGTERM, take no new connection, answer the admitted requests, finish or hand on the jobs, and return.
    `on_ready` is given the address once a model is loaded. With it, a champion that cannot be is an error.
    """
    pick_device(settings.device)
    # The next poll is the retry. MLflow's own would hide an outage for minutes.
    configure_process(mlflow_retries=1)
    watcher = _fixed(workspace, settings, model) if model else _following(workspace, settings, bool(on_ready))
    listener, url = listen(settings.serve.host, settings.serve.port)
    log_as_json()
    service = Service.of(watcher, settings.serve, workspace)
    server = http_server(service, access)
    # uvicorn raises the signal again after it has drained, which by default would end us with a failure.
    signal.signal(signal.SIGTERM, server.handle_exit)
    log.info("listening", extra={"fields": {"url": url, "docs": f"{url}/docs", "token": bool(access.token)}})
    with listener, watcher.watching(settings.serve.poll_seconds):
        if on_ready:
            on_ready(url)
        server.run([listener])
    log.info("stopped")


def _fixed(workspace: Workspace, settings: Settings, reference: str) -> ModelSource:
    model = open_model(workspace, reference, settings.name)
    cache = workspace if workspace.root.is_dir() else None
    separator = Separator(model, settings.separate, settings.device, cache)
    served = ServedModel(settings.name or DEFAULT_NAME, model_digest(model), separator)
    served.warm_up()
    return FixedModel(served)


def _following(workspace: Workspace, settings: Settings, load_now: bool) -> ModelSource:
    try:
        from svs.serving.champion import ChampionWatcher
    except ModuleNotFoundError as error:
        raise UserError(
            f"This installation has no registry to follow. Give a model folder with --model. {INSTALL_ALL}"
        ) from error
    watcher = ChampionWatcher(workspace, settings.name, settings.separate, settings.device)
    if load_now:
        watcher.load()
    return watcher


def http_server(service: Service, access: Access) -> uvicorn.Server:
    config = uvicorn.Config(
        build_app(service, access),
        log_config=None,
        access_log=False,
        server_header=False,
        lifespan="off",
        ws="none",
        timeout_graceful_shutdown=math.ceil(service.slots.settings.drain_seconds),
    )
    return _ServerWithJobs(config, service.jobs)


class _ServerWithJobs(uvicorn.Server):
    """Jobs drain while requests do. An app's lifespan would be told only after them."""

    def __init__(self, config: uvicorn.Config, jobs: JobRunner) -> None:
        super().__init__(config)
        self._jobs = jobs

    async def startup(self, sockets: list[socket.socket] | None = None) -> None:
        self._jobs.start()
        await super().startup(sockets)

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        jobs_stopped = asyncio.to_thread(self._jobs.stop, lambda: self.force_exit)
        await asyncio.gather(super().shutdown(sockets), jobs_stopped)
