"""Running the server until it is stopped."""

import logging
import math
import signal

import uvicorn

from svs.environment import configure_process
from svs.separation.device import pick_device
from svs.serving.access import Access, listen
from svs.serving.app import build_app
from svs.serving.champion import ChampionWatcher
from svs.serving.jobs import RequestSlots
from svs.serving.monitoring import log_as_json
from svs.serving.service import Service
from svs.settings import Settings
from svs.workspace import Workspace

log = logging.getLogger(__name__)


def serve(workspace: Workspace, settings: Settings, access: Access) -> None:
    """On SIGTERM, take no new connection, answer the requests that were admitted, and return."""
    pick_device(settings.device)
    listener, url = listen(settings.serve.host, settings.serve.port)
    configure_process(
        mlflow_retries=1
    )  # the next poll is the retry; MLflow's would hide an outage for minutes
    log_as_json()
    watcher = ChampionWatcher(workspace, settings.name, settings.separate, settings.device)
    service = Service(watcher, RequestSlots(settings.serve))
    server = http_server(service, access)
    # uvicorn raises the signal again after it has drained, which by default would end us with a failure.
    signal.signal(signal.SIGTERM, server.handle_exit)
    log.info("listening", extra={"fields": {"url": url, "docs": f"{url}/docs", "token": bool(access.token)}})
    with listener, watcher.watching(settings.serve.poll_seconds):
        server.run([listener])
    log.info("stopped")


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
    return uvicorn.Server(config)
