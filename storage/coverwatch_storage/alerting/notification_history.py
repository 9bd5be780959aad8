"""Reads which incidents and alerts each subscription has been notified of."""

from collections import defaultdict
from typing import Any

from psycopg.rows import dict_row, namedtuple_row
from psycopg.types.json import Jsonb

from coverwatch_monitor.alerting.notifications import Notified, SubscriberAlert, SubscriberIncident
from coverwatch_monitor.alerting.operational_incidents import GROSS_BREAK
from coverwatch_monitor.alerting.wording import weight_of
from coverwatch_monitor.data.impact import SEVERITIES
from coverwatch_monitor.times import to_datetime, to_micros
from coverwatch_storage.alerting.subscriptions import Subscription
from coverwatch_storage.db.connection import Connection, optional_datetime, optional_micros
from coverwatch_storage.models.records import Model

_MATCHES = "coverwatch.matches({}, m.name, a.segment, a.signal, a.variable, a.severity)"
_SILENCED = f"""
    EXISTS (
        SELECT FROM coverwatch.silences s WHERE s.expires_at > {{}} AND {_MATCHES.format("s.match")}
            AND (s.incident_id IS NULL OR s.incident_id = a.incident_id)
    )
"""
_IS_NOTE = "(a.severity = 'info' OR i.severity = 'info' AND NOT a.operational) IS true"
_ALERTS = f"""
    SELECT a.id, a.incident_id, a.signal, a.severity, v.state, a.value, a.alert_limit, a.loans,
        {_SILENCED.format("%(now)s")} OR {_IS_NOTE} AND NOT %(wants_notes)s AS muted,
        v.state = 'firing' OR (v.state = 'acknowledged' AND a.acknowledgement_inherited) AS unhandled,
        (NOT a.operational AND coalesce(a.severity_since, a.fired_at) <= m.upgrade_clock) IS true AS backdated,
        a.signal = '{GROSS_BREAK}' AND a.resolved_at IS NULL AND a.severity <> 'info'
            AND (a.operational OR a.fired_at < %(closed_until)s) AS is_lasting_break,
        notified.created_at AS notified_at, notified.severity AS notified_as,
        (notified.created_at < m.upgraded_at OR notified.has_no_incident) IS true AS notified_before_upgrade
    FROM coverwatch.alerts a JOIN monitoring.alerts v USING (id) JOIN coverwatch.models m ON m.id = a.model_id
    LEFT JOIN coverwatch.incidents i ON i.id = a.incident_id
    LEFT JOIN LATERAL (
        SELECT n.event, n.created_at, n.incident_id IS NULL AS has_no_incident, t.snapshot ->> 'severity' AS severity
        FROM coverwatch.notified_alerts t JOIN coverwatch.notifications n ON n.id = t.notification_id
        WHERE (t.alert_id, t.subscription_id) = (a.id, %(subscription)s) ORDER BY t.notification_id DESC LIMIT 1
    ) notified ON true
    WHERE a.model_id = %(model)s AND CASE
        WHEN notified.event IS NOT NULL THEN notified.event <> 'resolved'
        WHEN a.resolved_at IS NULL THEN {_MATCHES.format("%(match)s")}
    END
"""
_ITS_NOTIFICATIONS = "coverwatch.notifications WHERE (incident_id, subscription_id) = (i.id, %(subscription)s)"
_EVENT = "incident -> 'fields' ->> 'event'"
# Escalations are counted from the last upgrade, as earlier ones are no news. One by a pending alert is not yet.
_INCIDENTS = f"""
    SELECT i.id, i.operational, i.resolved_at IS NOT NULL AS resolved,
        (
            SELECT count(*) FROM jsonb_to_recordset(i.escalations) step (at timestamptz)
            WHERE (step.at <= m.upgrade_clock) IS NOT true AND NOT EXISTS (
                SELECT FROM coverwatch.alerts WHERE (incident_id, fired_at) = (i.id, step.at) AND confirmed_at IS NULL
            )
        ) AS escalations,
        last.created_at AS notified_at, last.is_open, turn.is_closed IS true AS is_closed,
        turn.was_operational IS true AS was_operational,
        (
            SELECT coalesce(max((incident ->> 'escalations')::integer), 0) FROM {_ITS_NOTIFICATIONS}
                AND (m.upgrade_clock IS NULL OR created_at >= m.upgraded_at)
        ) AS notified_escalations,
        ARRAY(
            SELECT incident -> 'fields' ->> 'severity' FROM {_ITS_NOTIFICATIONS} AND {_EVENT} IN ('opened', 'escalated')
        ) AS severities
    FROM coverwatch.incidents i JOIN coverwatch.models m ON m.id = i.model_id
    LEFT JOIN LATERAL (
        SELECT created_at, incident -> 'fields' ->> 'resolved_at' IS NULL AS is_open FROM {_ITS_NOTIFICATIONS}
        ORDER BY id DESC LIMIT 1
    ) last ON true
    LEFT JOIN LATERAL (
        SELECT incident -> 'fields' ->> 'resolved_at' IS NOT NULL AS is_closed,
            (incident ->> 'operational')::boolean AS was_operational
        FROM {_ITS_NOTIFICATIONS}
            AND ({_EVENT} IN ('opened', 'escalated') OR incident -> 'fields' ->> 'resolved_at' IS NOT NULL)
        ORDER BY id DESC LIMIT 1
    ) turn ON true
    WHERE i.model_id = %(model)s AND (i.id = ANY (%(with_alerts)s::bigint[]) OR last.is_open)
    ORDER BY array_position(ARRAY['critical', 'warning'], i.severity), i.opened_at, i.id
"""


def subscriber_incidents(
    connection: Connection, model: Model, subscription: Subscription, now: int
) -> list[SubscriberIncident]:
    """Return the incidents that have a matching open alert, or anything that the subscriber believes open."""
    cursor, route = connection.cursor(row_factory=namedtuple_row), {"model": model.id, "subscription": subscription.id}
    alerts = defaultdict(list)
    wanted = {"match": Jsonb(subscription.match), "wants_notes": subscription.wants_notes}
    times = {"now": to_datetime(now), "closed_until": optional_datetime(model.closed_until)}
    rows: list[Any] = cursor.execute(_ALERTS, route | wanted | times).fetchall()
    for row in rows:
        alerts[row.incident_id].append(_subscriber_alert(row))
    incidents: list[Any] = cursor.execute(_INCIDENTS, {**route, "with_alerts": list(alerts)}).fetchall()
    return [
        SubscriberIncident(row.id, row.operational, row.resolved, row.escalations, alerts[row.id], _notified(row))
        for row in incidents
    ]


def incident_record(connection: Connection, incident_id: int) -> dict[str, Any]:
    """Return an incident's row in the view `incidents`."""
    cursor = connection.cursor(row_factory=dict_row)
    return cursor.execute("SELECT * FROM monitoring.incidents WHERE id = %s", [incident_id]).fetchall()[0]


def alert_records(connection: Connection, ids: list[int]) -> list[dict[str, Any]]:
    """Return the alerts' rows in the order given. `repeat` numbers alerts that a restatement has made identical."""
    query = """
        SELECT v.*, (
            SELECT count(*) FROM coverwatch.alerts twin
            WHERE (twin.model_id, twin.segment, twin.signal, twin.variable, twin.fired_at)
                = (a.model_id, a.segment, a.signal, a.variable, a.fired_at) AND twin.id < a.id
        ) AS repeat
        FROM unnest(%s::bigint[]) WITH ORDINALITY wanted (id, rank)
        JOIN monitoring.alerts v USING (id) JOIN coverwatch.alerts a USING (id) ORDER BY rank
    """
    return connection.cursor(row_factory=dict_row).execute(query, [ids]).fetchall()


def notified_as_firing(
    connection: Connection, subscription_id: int, *, silenced_too: bool = True
) -> list[dict[str, Any]]:
    """Return the open alerts that have been delivered to the subscriber, with their present severity and incident."""
    query = f"""
        SELECT DISTINCT ON (a.id) t.snapshot, a.severity, i.id, i.title FROM coverwatch.alerts a
        JOIN coverwatch.models m ON m.id = a.model_id
        JOIN coverwatch.notified_alerts t ON (t.alert_id, t.subscription_id) = (a.id, %s)
        JOIN coverwatch.notifications n ON n.id = t.notification_id AND n.state = 'delivered'
        LEFT JOIN coverwatch.incidents i ON i.id = a.incident_id
        WHERE a.resolved_at IS NULL AND (%s OR NOT {_SILENCED.format("now()")}) ORDER BY a.id
    """
    rows = connection.execute(query, [subscription_id, silenced_too])
    return [
        snapshot | {"severity": severity, "incident_id": number, "incident_title": title}
        for snapshot, severity, number, title in rows
    ]


def with_former_severities(connection: Connection, alerts: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Return a copy of each alert whose severity has changed, for each other severity that it may have had."""
    query = "SELECT id FROM coverwatch.alerts WHERE id = ANY (%s::bigint[]) AND severity_since IS NOT NULL"
    changed = {number for (number,) in connection.execute(query, [[alert["id"] for alert in alerts]])}
    return [
        alert | {"severity": severity}
        for alert in alerts
        for severity in SEVERITIES
        if alert["id"] in changed and severity != alert["severity"]
    ]


def _subscriber_alert(row: Any) -> SubscriberAlert:
    return SubscriberAlert(
        id=row.id,
        signal=row.signal,
        severity=row.severity,
        state=row.state,
        weight=weight_of(row.signal, row.value, row.alert_limit, row.loans),
        muted=row.muted,
        unhandled=row.unhandled,
        backdated=row.backdated,
        is_lasting_break=row.is_lasting_break,
        notified_at=optional_micros(row.notified_at),
        notified_as=row.notified_as,
        notified_before_upgrade=row.notified_before_upgrade,
    )


def _notified(row: Any) -> Notified | None:
    if row.notified_at is None:
        return None
    return Notified(
        at=to_micros(row.notified_at),
        is_open=row.is_open,
        is_closed=row.is_closed,
        was_operational=row.was_operational,
        escalations=row.notified_escalations,
        severities=row.severities,
    )
