"""The page of a model's adjustments, and what an admin can do with one."""

from urllib.parse import quote

from fastapi import APIRouter, Request, Response
from fastapi.responses import RedirectResponse

from coverwatch.services import adjusting
from coverwatch.web.api.common import Number
from coverwatch.web.auth import AdminAudit
from coverwatch.web.dependencies import ServicesOf
from coverwatch.web.pages.forms import Form
from coverwatch.web.pages.rendering import page
from coverwatch_monitor.errors import UsageError
from coverwatch_storage.queries import adjustments as queries
from coverwatch_storage.queries import incidents
from coverwatch_storage.queries.adhoc import Record
from coverwatch_storage.queries.context import read_snapshot

router = APIRouter()


@router.get("/models/{model}/adjustments")
def listing(request: Request, services: ServicesOf, model: str) -> Response:
    with read_snapshot(services.database) as scope:
        scope, stored = scope.of(model)
        rows = queries.adjustments(scope)[::-1]
    return page(request, "adjustments.html", 200, model=model, rows=rows, zone=stored.settings.timezone)


@router.post("/incidents/{number}/adjust")
def adjust(services: ServicesOf, audit: AdminAudit, number: Number, form: Form) -> Response:
    with read_snapshot(services.database) as scope:
        incident = incidents.incident(scope, number)
    try:
        line = {name: float(form[name]) for name in ("odds_ratio", "slope", "pivot") if name in form}
    except ValueError:
        line = {}
    if "odds_ratio" not in line:
        raise UsageError("the odds ratio is not a number: write it as 1.5")
    added = adjusting.add(
        services.database,
        audit,
        services.config.http,
        incident["model"],
        segment=incident["segment"],
        odds_ratio=line["odds_ratio"],
        start=None,
        duration=form.get("duration", ""),
        reason=form.get("reason", ""),
        slope=line.get("slope", 1),
        pivot=line.get("pivot"),
    )
    return _back(added)


@router.post("/adjustments/{number}/approve")
def approve(services: ServicesOf, audit: AdminAudit, number: Number) -> Response:
    return _back(adjusting.approve(services.database, audit, number))


@router.post("/adjustments/{number}/end")
def end(services: ServicesOf, audit: AdminAudit, number: Number) -> Response:
    return _back(adjusting.end(services.database, audit, number))


def _back(row: Record) -> Response:
    return RedirectResponse(f"/models/{quote(row['model'], safe='')}/adjustments", 303)
