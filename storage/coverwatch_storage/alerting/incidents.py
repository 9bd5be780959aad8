"""The stored incidents, kept in line with their alerts. Take `lock_alerts` before changing them."""

from dataclasses import fields
from datetime import datetime
from typing import Any

from coverwatch_monitor.alerting.episodes import Episode, Report, stored_impact
from coverwatch_monitor.alerting.incidents import Escalation, group_into_incidents
from coverwatch_monitor.alerting.reconcile_incidents import (
    IncidentPlan,
    IncidentRow,
    Member,
    StoredIncident,
    reconcile_incidents,
    reconcile_operational,
)
from coverwatch_monitor.times import NEVER, to_datetime, to_micros
from coverwatch_storage.alerting.incident_exposure import with_sizes
from coverwatch_storage.alerting.incident_version import with_version
from coverwatch_storage.db.connection import Connection, optional_datetime, optional_micros
from coverwatch_storage.db.core import sa, schema
from coverwatch_storage.models.records import Model

_TIMES = ("onset_at", "opened_at", "resolved_at", "active_until")
# An incident that is split off stays acknowledged, if all the open alerts that it brings along are.
_KEEP_ACKNOWLEDGED = """
    UPDATE coverwatch.incidents i SET (acknowledged_at, acknowledged_by) = (
        SELECT acknowledged_at, acknowledged_by FROM coverwatch.alerts
        WHERE incident_id = i.id AND raised_at < i.raised_at AND resolved_at IS NULL AND confirmed_at IS NOT NULL
        ORDER BY acknowledged_at DESC NULLS FIRST LIMIT 1
    )
    WHERE id = ANY (%s::bigint[])
"""


def active_incidents(connection: Connection, model_id: int, since: int) -> list[int]:
    """Return the ids of the incidents that have been open, or have had an open alert, at `since` or later.

    One that began with a change of version stays active, since its summary says what became of that version.
    """
    until, version = schema.incidents.c.active_until, schema.incidents.c.version
    is_active = until.is_(None) | (until >= to_datetime(since)) | version.is_not(None)
    query = sa.select(schema.incidents.c.id).filter_by(model_id=model_id)
    return list(connection.run(query.where(is_active)).scalars())


def plan_incidents(
    connection: Connection, model: Model, episodes: list[Episode], ids: list[int], clock: int
) -> IncidentPlan:
    """Return the changes that would make these stored incidents follow the episodes, as the stored alerts do."""
    incidents, alerts = group_into_incidents(episodes, model.settings), _members(connection, model.id, ids)
    incidents = [with_version(connection, model, with_sizes(connection, model, found)) for found in incidents]
    return reconcile_incidents(incidents, alerts, _stored(connection, ids), model.settings.calendar, clock)


def settle_operational_incidents(connection: Connection, model_id: int) -> None:
    """Make the incidents follow the operational alerts, after one of these has fired or resolved."""
    now = to_micros(connection.run(sa.select(sa.func.now())).scalar_one())
    ids = active_incidents(connection, model_id, NEVER)
    plan = reconcile_operational(_members(connection, model_id, ids), _stored(connection, ids), now)
    apply_incident_plan(connection, model_id, plan)


def apply_incident_plan(connection: Connection, model_id: int, plan: IncidentPlan) -> None:
    """Make the changes. An alert that joins an acknowledged incident is acknowledged with it."""
    incidents, alerts, moves = schema.incidents, schema.alerts, list(plan.move)
    if plan.insert:
        insert = incidents.insert().returning(incidents.c.id, incidents.c.lead_alert_id)
        inserted = connection.run(insert, [{"model_id": model_id, **_columns(row)} for row, _ in plan.insert])
        by_lead = {lead: number for number, lead in inserted}
        moves += [(alert, by_lead[row.lead_alert_id]) for row, members in plan.insert for alert in members]
    if plan.rewrite:
        update = incidents.update().where(incidents.c.id == sa.bindparam("number"))
        connection.run(update, [{"number": number, **_columns(row)} for number, row in plan.rewrite])
    if moves:
        query = """
            UPDATE coverwatch.alerts SET incident_id = move.incident
            FROM unnest(%s::bigint[], %s::bigint[]) move (alert, incident) WHERE id = move.alert
        """
        connection.execute(query, [[alert for alert, _ in moves], [incident for _, incident in moves]])
    if plan.insert:
        connection.execute(_KEEP_ACKNOWLEDGED, [list(by_lead.values())])
    if plan.delete:
        connection.run(incidents.delete().where(incidents.c.id.in_(plan.delete)))
    if plan.supersede:
        update = alerts.update().where(alerts.c.id.in_(plan.supersede))
        connection.run(update.values(resolved_at=sa.func.now(), resolution="superseded"))
    connection.run(
        alerts.update()
        .where(incidents.c.model_id == model_id, incidents.c.active_until.is_(None))
        .where(incidents.c.acknowledged_at.is_not(None))
        .where(
            alerts.c.incident_id == incidents.c.id, alerts.c.resolved_at.is_(None), alerts.c.acknowledged_at.is_(None)
        )
        .values(
            acknowledged_at=incidents.c.acknowledged_at,
            acknowledged_by=incidents.c.acknowledged_by,
            acknowledgement_inherited=True,
        )
    )


def _columns(row: IncidentRow) -> dict[str, Any]:
    times = {name: None if getattr(row, name) == NEVER else to_datetime(getattr(row, name)) for name in _TIMES}
    steps = [{"at": to_datetime(step.at).isoformat(), "reason": step.reason} for step in row.escalations]
    return vars(row) | times | {"escalations": steps, "measured_at": optional_datetime(row.measured_at)}


def _stored(connection: Connection, ids: list[int]) -> list[StoredIncident]:
    incidents = schema.incidents
    acted_on = sa.exists().where(schema.actions.c.incident_id == incidents.c.id)
    query = sa.select(incidents, acted_on.label("acted_on")).where(_among(incidents.c.id, ids))
    stored = []
    for found in connection.run(query).mappings():
        values = {column.name: found[column.name] for column in fields(IncidentRow)}
        values |= {name: to_micros(found[name]) if found[name] else NEVER for name in _TIMES}
        values["measured_at"] = optional_micros(found["measured_at"])
        values["escalations"] = [
            Escalation(to_micros(datetime.fromisoformat(step["at"])), step["reason"]) for step in found["escalations"]
        ]
        is_acted_on = found["acted_on"] or found["acknowledged_at"] is not None
        stored.append(StoredIncident(found["id"], IncidentRow(**values), found["notified"] is not None, is_acted_on))
    return stored


def _members(connection: Connection, model_id: int, ids: list[int]) -> list[Member]:
    """Return the alerts of these incidents, and those that are in none yet."""
    alerts = schema.alerts
    query = alerts.select().filter_by(model_id=model_id).order_by(alerts.c.fired_at, alerts.c.id)
    rows = connection.run(query.where(alerts.c.incident_id.is_(None) | _among(alerts.c.incident_id, ids)))
    return [Member(row.id, row.incident_id, row.operational, _episode(row)) for row in rows]


def _among(column: "sa.ColumnElement[int]", ids: list[int]) -> "sa.ColumnElement[bool]":
    return column == sa.any_(sa.literal(ids, sa.ARRAY(sa.BigInteger)))


def _episode(alert: Any) -> Episode:
    fired, resolved = to_micros(alert.fired_at), to_micros(alert.resolved_at) if alert.resolved_at else NEVER
    key = alert.signal, alert.segment, alert.variable, alert.aspect
    report = Report(fired, alert.severity, alert.cause, stored_impact(key, alert.impact, fired, alert.loans))
    return Episode(key, fired, resolved, alert.resolution, alert.message, [report])
