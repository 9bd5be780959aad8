"""Accepting an incident's change as the new normal. The engine reads the record, so it outlasts any restatement."""

import msgspec

from coverwatch_monitor.alerting.matchers import storable_text
from coverwatch_monitor.data.acceptance import Acceptance, Accepted
from coverwatch_monitor.errors import UsageError
from coverwatch_monitor.times import NEVER, to_datetime, to_micros
from coverwatch_storage.alerting.alerts import lock_alerts, read_episodes
from coverwatch_storage.alerting.audit import AuditContext
from coverwatch_storage.db.connection import Connection
from coverwatch_storage.db.core import sa, schema
from coverwatch_storage.models.records import Model


def accept_incident(connection: Connection, audit: AuditContext, model: Model, number: int, reason: str | None) -> int:
    """End an incident, and return the time from which the figures are stale. Call it under `model_lock`."""
    if not (reason := storable_text(reason or "", "the reason").strip()):
        raise UsageError("accepting needs a reason: say why the change is normal, for whoever reads the record later")
    lock_alerts(connection, model.id)
    incident = connection.run(schema.incidents.select().filter_by(id=number)).one()
    if incident.resolved_at is not None:
        remedy = "undo that first" if incident.resolution == "accepted" else "there is nothing to accept"
        raise UsageError(f"incident {number} has already ended ({incident.resolution}): {remedy}")
    if incident.operational:
        later = ", and can be accepted once its period has closed" if incident.variables else ""
        raise UsageError(
            f"incident {number} is about the events that are arriving now. It ends when they are in order{later}: "
            "until then, acknowledge or silence it"
        )
    episodes = read_episodes(connection, model.id, None, NEVER, [number])
    alerts = [Accepted(one.key, one.reports[-1].impact) for one in episodes if one.resolved_at == NEVER]
    if model.computed_to is None or not alerts:
        raise UsageError(f"the figures behind incident {number} are being recomputed: try again when they are current")
    valid_from = to_datetime(model.computed_to)
    audit.record(connection, "accepted", reason, incident=number)
    connection.run(
        schema.acceptances.insert().values(
            model_id=model.id,
            incident_id=number,
            valid_from=valid_from,
            segment=incident.segment,
            alerts=msgspec.json.decode(msgspec.json.encode(alerts)),
            title=incident.title,
            reason=reason,
            accepted_by=audit.actor,
            accepted_at=to_datetime(audit.at),
        )
    )
    # The figures will say the same, but a restatement that is under way could keep them waiting.
    ended = {"resolved_at": valid_from, "resolution": "accepted"}
    connection.run(schema.incidents.update().filter_by(id=number).values(ended))
    own = schema.alerts.update().filter_by(incident_id=number, operational=False, resolved_at=None)
    connection.run(own.values(ended))
    return model.computed_to


def undo_acceptance(connection: Connection, audit: AuditContext, model: Model, number: int, note: str | None) -> int:
    """Take an acceptance back, and return the time from which the figures are stale. Call it under `model_lock`."""
    table = schema.acceptances
    update = table.update().filter_by(incident_id=number, undone_at=None).returning(table.c.valid_from)
    undone = connection.run(update.values(undone_at=to_datetime(audit.at), undone_by=audit.actor)).scalars().all()
    if not undone:
        raise UsageError(f"incident {number} has no acceptance to undo: the view `acceptances` lists them")
    if (valid_from := to_micros(min(undone))) <= model.frozen_at:
        raise UsageError(
            f"retention has frozen the figures of {model.name} for the day when incident {number} was accepted, "
            "so that cannot be undone: to compare with the old level again, use `coverwatch rebaseline`"
        )
    audit.record(connection, "unaccepted", note, incident=number)
    return valid_from


def load_acceptances(connection: Connection, model: Model) -> list[Acceptance]:
    """Return the model's acceptances that are in force, in order of date."""
    table = schema.acceptances
    query = sa.select(table.c.valid_from, table.c.alerts).filter_by(model_id=model.id, undone_at=None)
    return [
        Acceptance(to_micros(valid_from), msgspec.convert(alerts, tuple[Accepted, ...]))
        for valid_from, alerts in connection.run(query.order_by(table.c.valid_from, table.c.id))
    ]
