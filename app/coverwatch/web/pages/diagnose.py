"""Diagnoses an alert or an incident from its page. A browser waits on a page that says so."""

import threading
from contextlib import suppress

from fastapi import APIRouter, Request, Response
from fastapi.responses import RedirectResponse

from coverwatch.services.diagnosis_process import PATIENCE_SECONDS, diagnose_in_process
from coverwatch.web.api.common import Number
from coverwatch.web.auth import AdminAudit
from coverwatch.web.dependencies import ServicesOf
from coverwatch.web.pages.forms import Kind
from coverwatch.web.pages.rendering import page
from coverwatch_monitor.errors import CoverwatchError
from coverwatch_storage.db.connection import Database
from coverwatch_storage.results import diagnosis_runs

router = APIRouter()
_one_at_a_time = threading.Lock()  # held while this process runs a diagnosis
_starting = threading.Lock()  # so that a second click finds the first one's run


@router.post("/alerts/{number}/diagnose")
def diagnose(request: Request, services: ServicesOf, _: AdminAudit, number: Number) -> Response:
    return _diagnose(request, services.database, "alert", number)


@router.post("/incidents/{number}/diagnose")
def diagnose_incident(request: Request, services: ServicesOf, _: AdminAudit, number: Number) -> Response:
    return _diagnose(request, services.database, "incident", number)


@router.get("/diagnosing/{kind}/{number}")
def wait(request: Request, services: ServicesOf, kind: Kind, number: Number) -> Response:
    """Show a page that reloads until the diagnosis is over. The one with the forms would lose what is being typed."""
    with services.database.session() as connection:
        if diagnosis_runs.latest(connection, kind, number).is_running:
            return page(request, "diagnosing.html", kind=kind, number=number)
    return RedirectResponse(f"/{kind}s/{number}#cause", 303)


def _diagnose(request: Request, database: Database, kind: Kind, number: int) -> Response:
    if _start(database, kind, number):
        if "text/html" in request.headers.get("accept", ""):
            threading.Thread(target=_run_behind, args=[database, kind, number], name="diagnosis", daemon=True).start()
        else:  # a program expects the result
            _run(database, kind, number)
    return RedirectResponse(f"/diagnosing/{kind}/{number}", 303)


def _start(database: Database, kind: Kind, number: int) -> bool:
    """Take this process's turn for a diagnosis, and return True, unless that one is already running somewhere."""
    with _starting, database.session() as connection:
        if diagnosis_runs.latest(connection, kind, number).is_running:
            return False
        if _one_at_a_time.locked():
            raise CoverwatchError("another diagnosis is under way: try again in a minute")
        diagnosis_runs.start(connection, kind, number, PATIENCE_SECONDS)
        return _one_at_a_time.acquire()


def _run(database: Database, kind: Kind, number: int) -> None:
    problem = None
    try:
        diagnose_in_process(database, kind, number)
    except (CoverwatchError, OSError) as error:
        problem = str(error)
        raise
    finally:
        _one_at_a_time.release()
        with database.session() as connection:
            diagnosis_runs.finish(connection, kind, number, problem)


def _run_behind(database: Database, kind: Kind, number: int) -> None:
    with suppress(CoverwatchError, OSError):  # the page shows why it failed
        _run(database, kind, number)
