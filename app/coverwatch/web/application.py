"""Builds the FastAPI application, and turns errors into responses."""

from importlib import import_module
from importlib.metadata import version
from urllib.parse import urlencode

from fastapi import Depends, FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse, RedirectResponse
from fastapi.staticfiles import StaticFiles
from starlette.exceptions import HTTPException

from coverwatch.config.loader import Config
from coverwatch.rendering.jinja import environment
from coverwatch.web import probes
from coverwatch.web.api import alerts, incidents, sets, subscriptions
from coverwatch.web.auth import authenticate, identify
from coverwatch.web.dependencies import Services
from coverwatch.web.metrics import Metrics
from coverwatch.web.middleware import Guards
from coverwatch.web.pages import alerts as alert_pages
from coverwatch.web.pages import compare, data, diagnose, login, model, overview, rating_migrations, reports
from coverwatch.web.pages import incidents as incident_pages
from coverwatch.web.pages.rendering import page
from coverwatch_monitor.errors import CoverwatchError, NotFound, UsageError
from coverwatch_storage.db.connection import Database
from coverwatch_storage.ledger.attribute_parser import read_columns
from coverwatch_streaming.health import Health

_FOR_PROGRAMS = ("/api/", "/metrics", "/openapi.json")


def create_app(database: Database, config: Config, health: Health | None = None) -> FastAPI:
    """Return the application with all its routes. `health` is the daemon's, if one runs in this process."""
    # FastAPI's own documentation pages load scripts from the internet.
    app = FastAPI(title="Coverwatch", version=version("coverwatch"), docs_url=None, redoc_url=None)
    app.state.services, app.state.metrics = Services(database, config, health), Metrics(database, health)
    app.add_middleware(Guards)
    for kind in (HTTPException, RequestValidationError, CoverwatchError):
        app.add_exception_handler(kind, _answer_error)
    app.include_router(probes.router)
    app.include_router(sets.router, prefix="/api/v1", dependencies=[Depends(identify)])
    for router in (incidents.router, alerts.router, subscriptions.router):
        app.include_router(router, prefix="/api/v1", dependencies=[Depends(authenticate)])
    app.include_router(login.router, include_in_schema=False)
    for pages in (overview, model, rating_migrations, incident_pages, alert_pages, diagnose, data, compare, reports):
        app.include_router(pages.router, include_in_schema=False, dependencies=[Depends(authenticate)])
    if health is None:  # a daemon's first events must not wait for this
        _warm_up()
    app.mount("/static", StaticFiles(packages=[("coverwatch.web", "static"), ("coverwatch.rendering", "static")]))
    return app


def _warm_up() -> None:
    """Load what pages need, so that the first one waits for neither numba, the tables' declarations nor templates."""
    read_columns(b"[1]", 1, [0], {})
    import_module("coverwatch_storage.db.schema")
    for name in environment.list_templates(["html"]):
        environment.get_template(name)


async def _answer_error(request: Request, error: Exception) -> Response:
    """Turn an error into JSON for programs, or into an error page or the sign-in page for people."""
    headers = None
    if isinstance(error, HTTPException):
        status, message, headers = error.status_code, error.detail, error.headers
    elif isinstance(error, RequestValidationError):  # its own text would repeat the input, which can hold a secret
        problems = [f"{'.'.join(map(str, found['loc']))}: {found['msg']}" for found in error.errors()[:5]]
        status, message = 422, "; ".join(problems)
    else:
        status = 404 if isinstance(error, NotFound) else 422 if isinstance(error, UsageError) else 503
        message = str(error)
    message = message.encode(errors="backslashreplace").decode()
    if request.url.path.startswith(_FOR_PROGRAMS):
        return JSONResponse({"error": message}, status, headers)
    has_tokens = bool(request.app.state.services.config.http.tokens)
    if status == 401 and has_tokens and "text/html" in request.headers.get("accept", ""):
        wanted = f"{request.url.path}?{request.url.query}".rstrip("?") if request.method == "GET" else "/"
        return RedirectResponse(f"/sign-in?{urlencode({'next': wanted})}", 303)
    response = page(request, "error.html", status, message=message)
    response.headers.update(headers or {})
    return response
