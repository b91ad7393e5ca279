"""The dashboard's FastAPI app: its routers and its error pages."""

from fastapi import Depends, FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException
from starlette.types import ASGIApp

from svs.dashboard import assets, metrics
from svs.dashboard.pages import common, data, listen, models, overview, runs, schedules, search
from svs.dashboard.rendering import page
from svs.dashboard.security import SecurityPolicy, form_fields
from svs.dashboard.site import Site
from svs.errors import UserError, user_message

NOT_FOUND = "There is no such page. Check the address."


def build_app(site: Site, security: SecurityPolicy) -> ASGIApp:
    app = FastAPI(
        openapi_url=None,
        dependencies=[Depends(form_fields)],
        telemetry={"tracing": False, "metrics": False, "logs": False, "auto_configure": False},
    )
    app.state.site = site
    app.state.form_token = security.form_token
    for section in (overview, search, runs, models, listen, data, schedules, common, assets, metrics):
        app.include_router(section.router)
    for kind in (HTTPException, RequestValidationError, UserError, Exception):
        app.add_exception_handler(kind, _error_page)
    return security.wrap(app)


def _error_page(request: Request, error: Exception) -> Response:
    match error:
        case HTTPException(status_code=404) | RequestValidationError():
            status = 404
            message = NOT_FOUND
        case HTTPException():
            status = error.status_code
            message = error.detail
        case _ if explanation := user_message(error):
            status = 422
            message = explanation
        case _:
            # The exception's message may contain a service's address or password.
            status = 500
            message = f"It failed: {type(error).__name__}. The dashboard's log has the cause."
    return page(request, "error.html", status, message=message, name=request.path_params.get("name"))
