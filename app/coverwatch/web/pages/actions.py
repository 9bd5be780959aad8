"""What an admin can do on the page of an incident or of an alert."""

from fastapi import APIRouter, Response
from fastapi.responses import RedirectResponse

from coverwatch.services.silencing import silence
from coverwatch.web.api.common import Number
from coverwatch.web.auth import AdminAudit
from coverwatch.web.dependencies import ServicesOf
from coverwatch.web.pages.forms import Form, Kind, local_address
from coverwatch_monitor.errors import UsageError
from coverwatch_storage.alerting import acknowledgements, silences
from coverwatch_storage.alerting.audit import AuditContext
from coverwatch_storage.db.connection import Connection
from coverwatch_streaming.processing import accepting

router = APIRouter()
_MOST_ACKNOWLEDGED_AT_ONCE = 2000


@router.post("/incidents/{number}/acknowledge")
def acknowledge_incident(services: ServicesOf, audit: AdminAudit, number: Number, form: Form) -> Response:
    with services.database.transaction() as connection:
        holder = _acknowledge(connection, audit, "incident", number, form)
    return _after_acknowledging(audit, "incident", number, form, holder)


@router.post("/alerts/{number}/acknowledge")
def acknowledge_alert(services: ServicesOf, audit: AdminAudit, number: Number, form: Form) -> Response:
    others = form.get("others", "").split(",")[:_MOST_ACKNOWLEDGED_AT_ONCE]
    with services.database.transaction() as connection:
        holder = _acknowledge(connection, audit, "alert", number, form)
        # No page sends `others` now, but a program may. Those that no longer fire are passed over.
        for other in acknowledgements.firing_among(
            connection, [int(other) for other in others if other.isdecimal() and len(other) < 18]
        ):
            acknowledgements.acknowledge(connection, audit, other, form.get("note", "").strip())
    return _after_acknowledging(audit, "alert", number, form, holder)


def _acknowledge(
    connection: Connection, audit: AuditContext, kind: Kind, number: int, form: dict[str, str]
) -> str | None:
    """Acknowledge or hand back, and return who had it. `holder` in the form is who had it when the page was made."""
    act = acknowledgements.acknowledge if kind == "alert" else acknowledgements.acknowledge_incident
    holder = act(connection, audit, number, form.get("note", "").strip(), undo="undo" in form)
    if "undo" in form and holder not in (None, form.get("holder", holder)):
        raise UsageError(f"{kind} {number} has passed to {holder} since you opened the page, so it was not handed back")
    return holder


def _after_acknowledging(
    audit: AuditContext, kind: Kind, number: int, form: dict[str, str], holder: str | None
) -> Response:
    came_second = "undo" not in form and holder not in (None, audit.actor)
    return RedirectResponse(f"/{kind}s/{number}{'?second=1' * came_second}", 303)


@router.post("/incidents/{number}/accept")
def accept(services: ServicesOf, audit: AdminAudit, number: Number, form: Form) -> Response:
    accepting.accept(services.database, audit, number, form.get("reason"), undo="undo" in form)
    return RedirectResponse(f"/incidents/{number}", 303)


@router.post("/incidents/{number}/silence")
def silence_incident(services: ServicesOf, audit: AdminAudit, number: Number, form: Form) -> Response:
    silence(services.database, audit, form.get("reason", ""), *_end_in(form), incident=number)
    return RedirectResponse(f"/incidents/{number}", 303)


@router.post("/alerts/{number}/silence")
def silence_alert(services: ServicesOf, audit: AdminAudit, number: Number, form: Form) -> Response:
    silence(services.database, audit, form.get("reason", ""), *_end_in(form), alert=number)
    return RedirectResponse(f"/alerts/{number}", 303)


def _end_in(form: dict[str, str]) -> tuple[str | None, str | None]:
    """Return a silence's duration or its date. The list of durations always sends one, so a date wins."""
    return (None, form["until"]) if "until" in form else (form.get("duration"), None)


@router.post("/silences/{number}/end")
def end_silence(services: ServicesOf, audit: AdminAudit, number: Number, form: Form) -> Response:
    with services.database.transaction() as connection:
        silences.end_silence(connection, audit, number)
    return RedirectResponse(local_address(form.get("page", "/alerts")), 303)
