"""The list of incidents, and one incident's page."""

from functools import partial

import msgspec
from fastapi import APIRouter, Request, Response

from coverwatch.remedies.proposal import propose
from coverwatch.rendering.alert_charts import incident_charts
from coverwatch.rendering.incidents import advice_on, ending_of, timeline
from coverwatch.rendering.next_steps import next_steps
from coverwatch.rendering.remedies import proof_in_words
from coverwatch.services.diagnosis_result import Diagnosis
from coverwatch.web.api.common import Number
from coverwatch.web.dependencies import ServicesOf
from coverwatch.web.pages.rendering import Paged, PageNumber, Shown, page, tabs
from coverwatch_storage.queries import alerts as alert_queries
from coverwatch_storage.queries import incidents, segment_series
from coverwatch_storage.queries.adhoc import Record
from coverwatch_storage.queries.adjustments import proof_of
from coverwatch_storage.queries.alerts import is_note
from coverwatch_storage.queries.context import read_snapshot
from coverwatch_storage.queries.models import timezones
from coverwatch_storage.results import diagnosis_runs

router = APIRouter()


@router.get("/incidents")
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
        ended = partial(incidents.resolved_incidents, scope)
        shown = tabs(incidents.open_incidents(scope), ended, resolved, notes, page_number)
        shown |= {"zones": zones, "model": model}
        return page(request, "incidents.html", 200, silences=alert_queries.active_silences(scope), **shown)


@router.get("/incidents/{number}")
def one_incident(
    request: Request,
    services: ServicesOf,
    number: Number,
    shown: Shown,
    page_number: PageNumber = 1,
    second: bool = False,
) -> Response:
    with read_snapshot(services.database) as scope:
        incident = incidents.incident(scope, number)
        scope, model = scope.of(incident["model"])
        alerts = incidents.alerts_of(scope, incident)
        lead, diagnosed = _to_chart(incident, alerts), incidents.diagnosis_of(scope, incident)
        can_be_accepted, acceptance = incidents.can_be_accepted(scope, number), incidents.acceptance_of(scope, number)
        zone, signal = model.settings.timezone, lead["signal"] if lead else ""
        return page(
            request,
            "incident.html",
            incident=incident,
            lead=lead,
            came_second=second,
            silences=alert_queries.silences_on(scope, "incident", number),
            run=diagnosis_runs.latest(scope.connection, "incident", number),
            proof=proof_in_words(proof_of(scope, incident), zone),
            remedy=None if incident["resolved_at"] or is_note(incident) else propose(scope, number, with_ids=False),
            acceptance=acceptance,
            can_be_accepted=can_be_accepted,
            diagnosis=diagnosed.get("result") and msgspec.convert(diagnosed["result"], Diagnosis),
            diagnosed_at=diagnosed.get("made_at"),
            problem=diagnosed.get("problem"),
            zone=zone,
            advice=advice_on(incident, signal),
            ending=incident["resolved_at"] and ending_of(incident, acceptance, alerts, zone),
            has_segment=segment_series.exists(scope.given(segment=incident["segment"])),
            steps=timeline(incident, alerts, incidents.escalations(scope, number), incidents.actions(scope, number)),
            paged=Paged(sorted(alerts, key=lambda alert: alert["state"] == "resolved"), page_number),
            commands=next_steps(incident, signal, model, can_be_accepted),
            settings=model.settings,
            shown=shown,
            **(incident_charts(scope, model, incident, lead, shown) if lead else {"charts": []}),
        )


def _to_chart(incident: Record, alerts: list[Record]) -> Record | None:
    """Return the lead alert, or the same finding in the incident's own segment, which rests on all its loans."""
    alike = [one for one in alerts if (one["signal"], one["variable"]) == (alerts[0]["signal"], alerts[0]["variable"])]
    return min(alike, key=lambda alert: alert["segment"] != incident["segment"], default=None)
