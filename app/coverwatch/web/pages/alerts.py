"""The list of alerts, and one alert's page."""

from functools import partial

import msgspec
from fastapi import APIRouter, Request, Response

from coverwatch.rendering.alert_charts import alert_charts
from coverwatch.rendering.incidents import advice_on
from coverwatch.rendering.tables import DisplayTable, columns
from coverwatch.services.diagnosis_result import Diagnosis
from coverwatch.web.api.common import Number
from coverwatch.web.dependencies import ServicesOf
from coverwatch.web.pages.rendering import PageNumber, Shown, page, tabs
from coverwatch_monitor.errors import NotFound
from coverwatch_storage.queries import alerts as alert_queries
from coverwatch_storage.queries import incidents, segment_series
from coverwatch_storage.queries.context import read_snapshot
from coverwatch_storage.queries.models import timezones
from coverwatch_storage.results import diagnosis_runs
from coverwatch_storage.results.analyses import stored_diagnosis

router = APIRouter()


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
def one_alert(request: Request, services: ServicesOf, number: Number, shown: Shown, second: bool = False) -> Response:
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
            came_second=second,
            silences=alert_queries.silences_on(scope, "alert", number),
            run=diagnosis_runs.latest(scope.connection, "alert", number),
            zone=model.settings.timezone,
            advice=advice_on(alert, alert["signal"]),
            has_segment=segment_series.exists(scope.given(segment=alert["segment"])),
            incident=alert["incident_id"] and incidents.incident(scope, alert["incident_id"]),
            history=DisplayTable("History", steps, alert_queries.history_of(scope, number), most_shown=200),
            shown=shown,
            **alert_charts(scope, model, alert, shown),
        )
