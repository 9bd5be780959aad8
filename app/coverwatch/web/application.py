"""Builds the FastAPI application, and turns errors into responses."""

from importlib import import_module
from importlib.metadata import version
from urllib.parse import urlencode

from fastapi import Depends, FastAPI, Request, Response
from fastapi.concurrency import run_in_threadpool
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse, RedirectResponse
from fastapi.staticfiles import StaticFiles
from starlette.exceptions import HTTPException

from coverwatch.config.loader import Config
from coverwatch.rendering.jinja import environment
from coverwatch.web import probes
from coverwatch.web.api import adjustments, alerts, events, incidents, sets, subscriptions
from coverwatch.web.api import reviews as review_routes
from coverwatch.web.auth import authenticate, identify, is_from_own_page, require_sender
from coverwatch.web.dependencies import Services
from coverwatch.web.metrics import Metrics
from coverwatch.web.middleware import Guards
from coverwatch.web.pages import (
    actions,
    characteristics,
    compare,
    data,
    diagnose,
    login,
    model,
    overview,
    rating_migrations,
    reports,
    reviews,
)
from coverwatch.web.pages import adjustments as adjustment_pages
from coverwatch.web.pages import alerts as alert_pages
from coverwatch.web.pages import incidents as incident_pages
from coverwatch.web.pages.drafts import page_with
from coverwatch.web.pages.forms import Draft, read_form
from coverwatch.web.pages.rendering import page
from coverwatch_monitor.errors import CoverwatchError, NotFound, UsageError
from coverwatch_storage.db.connection import Database
from coverwatch_storage.ledger.attribute_parser import read_columns
from coverwatch_streaming.health import Health

_FOR_PROGRAMS = ("/api/", "/metrics", "/openapi.json")
_REFUSALS = (401, 403, 404, 422, 503)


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
    app.include_router(events.router, prefix="/api/v1", dependencies=[Depends(require_sender)])
    for router in (incidents.router, alerts.router, subscriptions.router, adjustments.router, review_routes.router):
        app.include_router(router, prefix="/api/v1", dependencies=[Depends(authenticate)])
    app.include_router(login.router, include_in_schema=False)
    for pages in (
        overview,
        model,
        characteristics,
        rating_migrations,
        incident_pages,
        adjustment_pages,
        alert_pages,
        actions,
        diagnose,
        data,
        compare,
        reports,
        reviews,
    ):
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
    response = await _answer_person(request, status, message)
    response.headers.update(headers or {})
    return response


async def _answer_person(request: Request, status: int, message: str) -> Response:
    """Return the page of a form that was refused, the sign-in page, or an error page."""
    services: Services = request.app.state.services
    path, settings = request.url.path, services.config.http
    must_sign_in = status == 401 and bool(settings.tokens) and "text/html" in request.headers.get("accept", "")
    if request.method == "POST" and status in _REFUSALS and path != "/sign-in" and is_from_own_page(request, settings):
        draft = Draft(path, await read_form(request), message)
        if must_sign_in:
            return login.ask_and_keep(request, draft)
        if hasattr(request.state, "principal"):  # who has the right to read the page
            return await run_in_threadpool(page_with, request, services, draft, status)
        request.state.draft, message = draft, ""
    if must_sign_in:
        wanted = f"{path}?{request.url.query}".rstrip("?") if request.method == "GET" else "/"
        return RedirectResponse(f"/sign-in?{urlencode({'next': wanted})}", 303)
    # A sign-on proxy that stopped a form sends its user back to the form's address.
    if status == 405 and request.method == "GET":
        return RedirectResponse(path.rpartition("/")[0] if path.startswith(("/incidents/", "/alerts/")) else "/", 303)
    return page(request, "error.html", status, message=message)
