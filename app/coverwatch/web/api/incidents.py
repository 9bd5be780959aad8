"""The routes for incidents."""

import msgspec
from fastapi import APIRouter

from coverwatch.remedies.proposal import propose
from coverwatch.services.silencing import silence
from coverwatch.web.api.alerts import Acknowledgement, Silencing
from coverwatch.web.api.common import Before, Body, Limit, Number, Severities, State
from coverwatch.web.auth import AdminAudit
from coverwatch.web.dependencies import Services, ServicesOf
from coverwatch_storage.alerting import acknowledgements
from coverwatch_storage.queries import incidents
from coverwatch_storage.queries.adhoc import Record
from coverwatch_storage.queries.context import read_snapshot
from coverwatch_streaming.processing.accepting import accept

router = APIRouter(tags=["Incidents"])


class Acceptance(Body):
    """Why an incident's change is the new normal."""

    reason: str


@router.get("/incidents")
def list_incidents(
    services: ServicesOf,
    model: str | None = None,
    state: State | None = None,
    severity: Severities = None,
    before: Before = None,
    limit: Limit = 1000,
) -> list[Record]:
    """Return rows of the view `incidents`, the highest id first."""
    return incidents.page(services.database, model, state, severity or [], before, limit)


@router.get("/incidents/{incident_id}")
def get_incident(services: ServicesOf, incident_id: Number) -> Record:
    """Return its row, with `escalations`, `diagnosis_result`, and its 1,000 most important alerts as `alert_rows`."""
    with read_snapshot(services.database) as scope:
        return incidents.in_full(scope, incident_id)


@router.get("/incidents/{incident_id}/remedy")
def get_remedy(services: ServicesOf, incident_id: Number) -> Record:
    """Return what `coverwatch remedy` proposes."""
    with read_snapshot(services.database) as scope:
        return dict(msgspec.to_builtins(propose(scope, incident_id)))


@router.post("/incidents/{incident_id}/acknowledge")
def acknowledge_incident(
    services: ServicesOf, audit: AdminAudit, incident_id: Number, body: Acknowledgement | None = None
) -> Record:
    with services.database.transaction() as connection:
        acknowledgements.acknowledge_incident(connection, audit, incident_id, body.note if body else None)
    return _row(services, incident_id)


@router.delete("/incidents/{incident_id}/acknowledge")
def hand_back_incident(services: ServicesOf, audit: AdminAudit, incident_id: Number) -> Record:
    with services.database.transaction() as connection:
        acknowledgements.acknowledge_incident(connection, audit, incident_id, None, undo=True)
    return _row(services, incident_id)


@router.post("/incidents/{incident_id}/accept")
def accept_incident(services: ServicesOf, audit: AdminAudit, incident_id: Number, body: Acceptance) -> Record:
    """Take its change as the new normal, which ends it and no other."""
    accept(services.database, audit, incident_id, body.reason)
    return _row(services, incident_id)


@router.delete("/incidents/{incident_id}/accept")
def undo_acceptance(services: ServicesOf, audit: AdminAudit, incident_id: Number) -> Record:
    accept(services.database, audit, incident_id, None, undo=True)
    return _row(services, incident_id)


@router.post("/incidents/{incident_id}/silence", status_code=201)
def silence_incident(services: ServicesOf, audit: AdminAudit, incident_id: Number, body: Silencing) -> dict[str, int]:
    """Silence it, and return the silence's id."""
    return {"id": silence(services.database, audit, body.reason, body.duration, body.until, incident=incident_id)[0]}


def _row(services: Services, incident_id: int) -> Record:
    with read_snapshot(services.database) as scope:
        return incidents.incident(scope, incident_id)
