"""The list of alerts, one alert's page, and what can be done there."""

from functools import partial

import msgspec
from fastapi import APIRouter, Request, Response
from fastapi.responses import RedirectResponse

from coverwatch.rendering.alert_charts import alert_charts
from coverwatch.rendering.incidents import advice_on
from coverwatch.rendering.tables import DisplayTable, columns
from coverwatch.services.diagnosis_result import Diagnosis
from coverwatch.web.api.alerts import silence_end
from coverwatch.web.api.common import Number
from coverwatch.web.auth import AdminAudit
from coverwatch.web.dependencies import ServicesOf
from coverwatch.web.pages.forms import Form
from coverwatch.web.pages.rendering import PageNumber, Shown, page, tabs
from coverwatch_monitor.errors import NotFound
from coverwatch_storage.alerting import acknowledgements, silences
from coverwatch_storage.queries import alerts as alert_queries
from coverwatch_storage.queries import incidents, segment_series
from coverwatch_storage.queries.context import read_snapshot
from coverwatch_storage.queries.models import timezones
from coverwatch_storage.results.analyses import stored_diagnosis

router = APIRouter()
_MOST_ACKNOWLEDGED_AT_ONCE = 2000


@router.get("/alerts")
def listing(
    request: Request,
    services: ServicesOf,
    model: str = "",
    resolved: bool = False,
    notes: bool = False,
    page_number: PageNumber = 1,
) -> Response:
    with read_snapshot(services.database) as scope:
        if not (zones := timezones(scope)):
            return page(request, "no_models.html")
        scope = scope.of(model)[0] if model else scope.given(model=None)
        ended = partial(alert_queries.resolved_alerts, scope)
        shown = tabs(alert_queries.open_alerts(scope), ended, resolved, notes, page_number)
        shown |= {"zones": zones, "model": model}
        return page(request, "alerts.html", 200, silences=alert_queries.active_silences(scope), **shown)


@router.get("/alerts/{number}")
def one_alert(request: Request, services: ServicesOf, number: Number, shown: Shown) -> Response:
    with read_snapshot(services.database) as scope:
        if not (alert := alert_queries.alert_details(scope, number)):
            raise NotFound(f"there is no alert {number}: a restatement may have removed it before anyone was notified")
        scope, model = scope.of(alert["model"])
        steps = columns(("at", "When", "time"), ("action", "What"), ("actor", "Who"), ("note", "Note", "long"))
        result, diagnosed_at = stored_diagnosis(scope.connection, number) or (None, None)
        return page(
            request,
            "alert.html",
            diagnosis=result and msgspec.convert(result, Diagnosis),
            diagnosed_at=diagnosed_at,
            alert=alert,
            zone=model.settings.timezone,
            advice=advice_on(alert, alert["signal"]),
            has_segment=segment_series.exists(scope.given(segment=alert["segment"])),
            incident=alert["incident_id"] and incidents.incident(scope, alert["incident_id"]),
            history=DisplayTable("History", steps, alert_queries.history_of(scope, number), most_shown=200),
            shown=shown,
            **alert_charts(scope, model, alert, shown),
        )


@router.post("/alerts/{number}/acknowledge")
def acknowledge(services: ServicesOf, audit: AdminAudit, number: Number, form: Form) -> Response:
    note, others = form.get("note", "").strip(), form.get("others", "").split(",")[:_MOST_ACKNOWLEDGED_AT_ONCE]
    with services.database.transaction() as connection:
        acknowledgements.acknowledge(connection, audit, number, note, undo="undo" in form)
        # No page sends `others` now, but a program may. Those that no longer fire are passed over.
        for other in acknowledgements.firing_among(
            connection, [int(other) for other in others if other.isdecimal() and len(other) < 18]
        ):
            acknowledgements.acknowledge(connection, audit, other, note)
    return RedirectResponse(f"/alerts/{number}", 303)


@router.post("/alerts/{number}/silence")
def silence(services: ServicesOf, audit: AdminAudit, number: Number, form: Form) -> Response:
    with services.database.transaction() as connection:
        silences.add_silence(
            connection, audit, {}, silence_end(audit, form.get("duration", "")), form.get("reason", ""), number
        )
    return RedirectResponse(f"/alerts/{number}", 303)


@router.post("/silences/{number}/end")
def end_silence(services: ServicesOf, audit: AdminAudit, number: Number, form: Form) -> Response:
    with services.database.transaction() as connection:
        silences.end_silence(connection, audit, number)
    return RedirectResponse("/incidents" if form.get("list") == "incidents" else "/alerts", 303)
