"""Alerts and silences."""

from typing import Annotated

from fastapi import APIRouter, Query
from pydantic import Field

from coverwatch.services.silencing import silence
from coverwatch.web.api.common import Before, Body, Limit, Number, Severities, State
from coverwatch.web.auth import AdminAudit
from coverwatch.web.dependencies import ServicesOf
from coverwatch_monitor.alerting.matchers import checked_match
from coverwatch_storage.alerting import acknowledgements, silences
from coverwatch_storage.queries import alerts as alert_queries
from coverwatch_storage.queries.adhoc import Record

router = APIRouter(tags=["Alerts"])


class Acknowledgement(Body):
    """An optional note of what is being done about an alert or an incident."""

    note: str | None = None


class Silencing(Body):
    """How long a silence lasts, and why."""

    reason: str
    duration: str | None = Field(None, examples=["14d"])
    until: str | None = Field(None, examples=["2027-01-08"], description="In place of `duration`, in the model's zone.")


class NewSilence(Silencing):
    """A silence to add: which alerts, for how long, and why."""

    match: dict[str, str | list[str]] = Field(default={})
    alert_id: int | None = Field(None, ge=0, lt=2**63, description="Matches its model, segment, signal and variable.")


@router.get("/alerts")
def list_alerts(
    services: ServicesOf,
    model: str | None = None,
    state: State | None = None,
    severity: Severities = None,
    before: Before = None,
    limit: Limit = 1000,
    incident_id: Annotated[int | None, Query(ge=0, lt=2**63, description="Only this incident's alerts.")] = None,
) -> list[Record]:
    """Rows of the view `alerts`, the highest id first."""
    return alert_queries.alert_page(services.database, model, state, severity or [], before, limit, incident_id)


@router.get("/alerts/{alert_id}")
def get_alert(services: ServicesOf, alert_id: Number) -> Record:
    return alert_queries.alert(services.database, alert_id)


@router.post("/alerts/{alert_id}/acknowledge")
def acknowledge(
    services: ServicesOf, audit: AdminAudit, alert_id: Number, body: Acknowledgement | None = None
) -> Record:
    with services.database.transaction() as connection:
        acknowledgements.acknowledge(connection, audit, alert_id, body.note if body else None)
    return alert_queries.alert(services.database, alert_id)


@router.delete("/alerts/{alert_id}/acknowledge")
def hand_back(services: ServicesOf, audit: AdminAudit, alert_id: Number) -> Record:
    with services.database.transaction() as connection:
        acknowledgements.acknowledge(connection, audit, alert_id, None, undo=True)
    return alert_queries.alert(services.database, alert_id)


@router.get("/silences")
def list_silences(services: ServicesOf, active_only: bool = True) -> list[Record]:
    return alert_queries.silences(services.database, active_only).records


@router.post("/silences", status_code=201)
def add_silence(services: ServicesOf, audit: AdminAudit, body: NewSilence) -> dict[str, int]:
    match = checked_match(body.match)
    made = silence(services.database, audit, body.reason, body.duration, body.until, match=match, alert=body.alert_id)
    return {"id": made[0]}


@router.delete("/silences/{silence_id}", status_code=204)
def end_silence(services: ServicesOf, audit: AdminAudit, silence_id: Number) -> None:
    with services.database.transaction() as connection:
        silences.end_silence(connection, audit, silence_id)
