"""Silences, which hold back the notifications of matching alerts for a time."""

from datetime import timedelta

from coverwatch_monitor.alerting.matchers import Match, literal, storable_text
from coverwatch_monitor.errors import NotFound, UsageError
from coverwatch_monitor.times import YEAR, to_datetime
from coverwatch_storage.alerting.acknowledgements import lock_alert, lock_incident
from coverwatch_storage.alerting.audit import AuditContext
from coverwatch_storage.db.connection import Connection
from coverwatch_storage.db.core import sa, schema

_DOUBLE_CLICK = timedelta(minutes=1)


def add_silence(
    connection: Connection,
    audit: AuditContext,
    match: Match,
    until: int,
    reason: str,
    alert_id: int | None = None,
    *,
    incident_id: int | None = None,
) -> int:
    """Add a silence and return its id.

    With an alert, it covers that alert's model, segment, signal and variable. With an incident, it covers the
    incident's alerts, those that join later too. A match narrows either. If the same person repeats a silence that is
    in force, that one gets the new end.
    """
    if incident_id is not None:
        if alert_id is not None:
            raise UsageError("a silence is for an alert or for an incident: name only one")
        match = {"model": [literal(lock_incident(connection, incident_id).model)]} | match
    match = match if alert_id is None else _match_of(connection, alert_id) | match
    if not match:
        raise UsageError("a silence needs an incident, an alert or a match: to silence everything, match model=*")
    if not reason.strip():
        raise UsageError("a silence needs a reason: say why, for whoever reads the record later")
    if not audit.at < until <= audit.at + YEAR:
        raise UsageError(
            "a silence must end in the future, and within a year: for a lasting change, accept its incident"
        )
    silences, now, end = schema.silences, to_datetime(audit.at), to_datetime(until)
    reason = storable_text(reason, "the reason").strip()
    own = {"match": match, "incident_id": incident_id, "reason": reason, "created_by": audit.actor}
    connection.execute("SELECT pg_advisory_xact_lock(hashtext('coverwatch.silences'))")
    same = connection.run(silences.select().filter_by(**own).where(silences.c.expires_at > now)).first()
    if same is None:
        insert = silences.insert().values(**own, created_at=now, expires_at=end)
        silence_id: int = connection.run(insert.returning(silences.c.id)).scalar_one()
    else:
        silence_id = same.id
        connection.run(silences.update().filter_by(id=silence_id).values(expires_at=end))
    if same is None or abs(end - same.expires_at) > _DOUBLE_CLICK:
        audit.record(connection, "silenced", reason, incident=incident_id, alert=alert_id, silence=silence_id)
    return silence_id


def end_silence(connection: Connection, audit: AuditContext, silence_id: int) -> None:
    """End a silence now, and record that in the history of the incident or the alert that it was made for."""
    silences, actions, now = schema.silences, schema.actions, to_datetime(audit.at)
    update = silences.update().where(silences.c.id == silence_id, silences.c.expires_at > now).values(expires_at=now)
    if (ended := connection.run(update.returning(silences.c.incident_id)).first()) is None:
        raise NotFound(
            f"no silence {silence_id} is in force, so it may have ended already: "
            "`coverwatch silence list` shows those that are"
        )
    alert_id = connection.run(sa.select(actions.c.alert_id).filter_by(silence_id=silence_id)).scalar()
    audit.record(connection, "unsilenced", incident=ended.incident_id, alert=alert_id, silence=silence_id)


def _match_of(connection: Connection, alert_id: int) -> Match:
    alert = lock_alert(connection, alert_id)
    values = {"model": alert.model, "segment": alert.segment, "signal": alert.signal, "variable": alert.variable}
    return {key: [literal(value)] for key, value in values.items() if value is not None}
