"""Acknowledging alerts and incidents."""

from typing import Any

from coverwatch_monitor.errors import NotFound, UsageError
from coverwatch_monitor.times import to_datetime
from coverwatch_storage.alerting.alerts import lock_alerts
from coverwatch_storage.alerting.audit import AuditContext
from coverwatch_storage.db.connection import Connection
from coverwatch_storage.db.core import sa, schema


def acknowledge(
    connection: Connection, audit: AuditContext, alert_id: int, note: str | None, *, undo: bool = False
) -> str | None:
    """Acknowledge an alert, or with `undo` take that back, and return who had it. Call it inside a transaction.

    An acknowledged alert stays open, but no more reminders of it are sent. It stays with whoever was first.
    """
    alert = lock_alert(connection, alert_id)
    holder = _holder(f"alert {alert_id}", alert)
    if alert.state == ("firing" if undo else "acknowledged"):
        _record_note(connection, audit, note, alert=alert_id)
        return holder
    marks = _marks(audit, undo)
    connection.run(schema.alerts.update().filter_by(id=alert_id).values(**marks, acknowledgement_inherited=False))
    if undo:  # its incident is then no longer acknowledged as a whole
        connection.run(schema.incidents.update().filter_by(id=alert.incident_id).values(**marks))
    audit.record(connection, "unacknowledged" if undo else "acknowledged", note, alert=alert_id)
    return holder


def acknowledge_incident(
    connection: Connection, audit: AuditContext, incident_id: int, note: str | None, *, undo: bool = False
) -> str | None:
    """Do as `acknowledge` does, for an incident with its open alerts.

    Alerts that join it later are acknowledged too. Subscribers still hear when it escalates or resolves.
    """
    incidents, alerts = schema.incidents, schema.alerts
    holder = _holder(f"incident {incident_id}", lock_incident(connection, incident_id))
    as_a_whole = connection.run(sa.select(incidents.c.acknowledged_at).filter_by(id=incident_id)).scalar()
    # Whoever has acknowledged each of its alerts can still take it as a whole.
    is_taken = as_a_whole or holder not in (None, audit.actor)
    if (undo and holder is None) or (not undo and is_taken):
        _record_note(connection, audit, note, incident=incident_id)
        return holder
    marks = _marks(audit, undo)
    connection.run(incidents.update().filter_by(id=incident_id).values(**marks))
    update = alerts.update().filter_by(incident_id=incident_id, resolved_at=None)
    update = update if undo else update.filter_by(acknowledged_at=None)
    connection.run(update.values(**marks, acknowledgement_inherited=alerts.c.confirmed_at.is_(None)))
    audit.record(connection, "unacknowledged" if undo else "acknowledged", note, incident=incident_id)
    return holder


def firing_among(connection: Connection, ids: list[int]) -> list[int]:
    """Return those of the ids whose alerts are firing and not acknowledged."""
    query = "SELECT id FROM monitoring.alerts WHERE id = ANY (%s::bigint[]) AND state = 'firing' ORDER BY id"
    return [number for (number,) in connection.execute(query, [ids])]


def lock_alert(connection: Connection, alert_id: int) -> "sa.Row[*tuple[Any, ...]]":
    """Return an alert's state, model, segment, signal, variable and incident, locked until the transaction ends."""
    return _lock(connection, "alert", schema.alerts, schema.alerts_view, alert_id)


def lock_incident(connection: Connection, incident_id: int) -> "sa.Row[*tuple[Any, ...]]":
    """Return an incident's state and model, and lock it until the transaction ends."""
    return _lock(connection, "incident", schema.incidents, schema.incidents_view, incident_id)


def _lock(
    connection: Connection, noun: str, table: "sa.Table", view: "sa.TableClause", number: int
) -> "sa.Row[*tuple[Any, ...]]":
    """Return a row of the view, under the lock that keeps a restatement from removing it meanwhile."""
    model_id = connection.run(sa.select(table.c.model_id).filter_by(id=number)).scalar()
    if model_id is not None:
        lock_alerts(connection, model_id)
    found = connection.run(sa.select(view).filter_by(id=number)).first()
    if found is None:
        raise NotFound(f"there is no {noun} {number}: `coverwatch {noun}s` lists them")
    return found


def _holder(name: str, row: "sa.Row[*tuple[Any, ...]]") -> str | None:
    """Return who has acknowledged an alert or an incident, or raise if it is not firing."""
    if row.state not in ("firing", "acknowledged"):
        raise UsageError(f"{name} is {row.state}: only one that is firing can be acknowledged")
    return str(row.acknowledged_by) if row.state == "acknowledged" else None


def _record_note(
    connection: Connection,
    audit: AuditContext,
    note: str | None,
    *,
    incident: int | None = None,
    alert: int | None = None,
) -> None:
    """Keep the note that came with a request that changes nothing."""
    if note:
        audit.record(connection, "noted", note, incident=incident, alert=alert)


def _marks(audit: AuditContext, undo: bool) -> dict[str, object]:
    at, actor = (None, None) if undo else (to_datetime(audit.at), audit.actor)
    return {"acknowledged_at": at, "acknowledged_by": actor}
