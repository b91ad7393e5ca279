"""Running the dashboard until it is stopped. The runs that it started continue."""

import gc
import logging
import signal

import uvicorn

from svs.dashboard.app import build_app
from svs.dashboard.security import SecurityPolicy
from svs.dashboard.site import Site
from svs.launch.watch import start_watching
from svs.serving.access import listen
from svs.storage.sqlite_files import cannot_be_created
from svs.tracking.mlflow_runs import client

log = logging.getLogger(__name__)


def serve(site: Site, security: SecurityPolicy, host: str, port: int) -> None:
    site.settings()  # report invalid settings at startup, not on some page
    listener, url = listen(host, port)
    with listener:
        uri = site.workspace.tracking_uri
        is_server = uri.startswith("http")  # one that is down must not stop this one
        if not (is_server or cannot_be_created(uri)):
            client(site.workspace)  # in a new workspace this makes MLflow's tables, which takes seconds
        server = http_server(site, security)
        gc.freeze()  # or garbage collection of all imported objects stalls a page now and then
        signal.signal(signal.SIGTERM, server.handle_exit)  # or uvicorn would raise it again, as a failure
        log.info("The dashboard is at %s (Ctrl-C stops it; runs go on).", url)
        start_watching(site.workspace)
        server.run([listener])


def http_server(site: Site, security: SecurityPolicy) -> uvicorn.Server:
    return uvicorn.Server(
        uvicorn.Config(
            build_app(site, security),
            log_level="warning",
            server_header=False,
            lifespan="off",
            ws="none",
            timeout_graceful_shutdown=2,
        )
    )
