"""The server's FastAPI app: its routes, and the HTTP status of each kind of error."""

import errno
from importlib.metadata import version
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse, PlainTextResponse
from fastapi_offline import FastAPIOffline
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, generate_latest
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect
from starlette.types import ASGIApp

from svs.audio.limits import NotAudioError, TooLongError
from svs.errors import UserError
from svs.serving import inference, job_routes, separate_route
from svs.serving.access import Access, AccessMiddleware
from svs.serving.middleware import HUNG_UP, RequestMiddleware
from svs.serving.monitoring import Metrics
from svs.serving.service import Service, error_responses
from svs.serving.tensors import InferenceRequest

STATUSES = {TooLongError: 413, NotAudioError: 415, UserError: 422}  # the first that fits


def build_app(service: Service, access: Access) -> ASGIApp:
    app = build_routes(access)
    metrics = Metrics(service)
    service.jobs.on_end = metrics.record_job
    app.state.service = service
    app.state.metrics = metrics
    guarded = AccessMiddleware(
        app, access, (inference.LIVE, inference.READY), is_for_clients=lambda path: True
    )
    return RequestMiddleware(guarded, service.watcher, metrics)


def build_routes(access: Access) -> FastAPI:
    """They find the service and the metrics in the app's state."""
    app = FastAPIOffline(
        title="svs",
        summary="Singing-voice separation. Every reply names the version that gave it in X-Model-Version.",
        version=version("svs"),
        redoc_url=None,
        responses=error_responses(401, 403),
        swagger_ui_parameters={"validatorUrl": None},
        telemetry={"tracing": False, "metrics": False, "logs": False, "auto_configure": False},
    )
    app.include_router(separate_route.router)
    app.include_router(job_routes.router)
    app.include_router(inference.router)
    for kind in (HTTPException, RequestValidationError, UserError, ClientDisconnect, Exception):
        app.add_exception_handler(kind, _error_response)

    @app.get("/v1/status", tags=["Operation"])
    async def status(request: Request) -> dict[str, Any]:
        """What is being served, and why it is not the registry's champion, if it is not."""
        champion = request.state.champion
        service = app.state.service
        return {
            "model": champion and champion.name,
            "version": champion and champion.version,
            "synthetic": champion and champion.separator.model.provenance.synthetic,
            "problem": service.watcher.problem,
            "slots_taken": service.slots.taken,
        }

    @app.get("/metrics", tags=["Operation"], response_class=PlainTextResponse)
    async def prometheus_metrics() -> Response:
        """Metrics for Prometheus."""
        return Response(generate_latest(app.state.metrics.registry), media_type=CONTENT_TYPE_PLAIN_0_0_4)

    _complete_openapi(app, access)
    return app


async def _error_response(request: Request, error: Exception) -> Response:
    """Every error response is `{"error": ...}`, as the Open Inference Protocol specifies."""
    headers = None
    match error:
        case HTTPException():
            status = error.status_code
            message = error.detail
            headers = error.headers
        case RequestValidationError():
            status = 422
            message = " ".join(f"{e['loc'][-1]}: {e['msg']}." for e in error.errors())
        case UserError():
            status = next(s for kind, s in STATUSES.items() if isinstance(error, kind))
            message = str(error)
        case ClientDisconnect():
            status = HUNG_UP
            message = "The client hung up."
        case OSError(errno=errno.ENOSPC):
            status = 507
            message = "The server's disk is full. Try again later."
        case _:
            status = 500
            message = "The server failed. Its log has the cause."
    return JSONResponse({"error": message}, status, headers)


def _complete_openapi(app: FastAPI, access: Access) -> None:
    """Add what FastAPI cannot see: the body that `infer` reads by itself, and the token."""
    document = app.openapi()
    request = InferenceRequest.model_json_schema(ref_template="#/components/schemas/{model}")
    document["components"]["schemas"] |= request.pop("$defs") | {"InferenceRequest": request}
    if access.token:
        document["components"]["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
        document["security"] = [{"token": []}]
        for path in (inference.LIVE, inference.READY):
            document["paths"][path]["get"]["security"] = []
