"""Reads what each recipient has been told of the incidents and alerts that can still call for a notification."""

from collections import defaultdict
from typing import Any

from psycopg.rows import dict_row, namedtuple_row
from psycopg.types.json import Jsonb

from coverwatch_monitor.alerting.incidents import GRAVER
from coverwatch_monitor.alerting.notifications import LastWord, SubscriberAlert, SubscriberIncident
from coverwatch_monitor.alerting.wording import weight_of
from coverwatch_monitor.data.impact import SEVERITIES
from coverwatch_monitor.times import NEVER, to_datetime
from coverwatch_storage.alerting.outbox import INCIDENT_EVENT, SILENCED
from coverwatch_storage.alerting.subscriptions import Subscription
from coverwatch_storage.db.connection import Connection, one, optional_datetime, optional_micros
from coverwatch_storage.models.records import Model

_MATCHES = "coverwatch.matches(%(match)s, m.name, a.segment, a.signal, a.variable, {})"
# The recipient '' stands for all of a subscription's recipients.
_TO_RECIPIENT = "n.subscription_id = %(subscription)s AND (n.recipient = '' OR %(recipient)s IN ('', n.recipient))"
# A notification that was given up tells nothing for sure. If it had been tried, it may have arrived all the same.
_GIVEN_UP = "(n.state = 'cancelled' AND n.last_error IS NOT NULL)"
_OF_ALERT = f"""
    coverwatch.notified_alerts t JOIN coverwatch.notifications n ON n.id = t.notification_id
    WHERE (t.alert_id, t.subscription_id) = (a.id, %(subscription)s) AND {_TO_RECIPIENT}
"""
# An incident keeps the highest severity that its alerts have had. Its lead alert matches by that too.
_ALERTS = f"""
    SELECT a.id, a.incident_id, a.signal, a.severity, v.state, a.value, a.alert_limit, a.loans,
        {_MATCHES.format("a.severity")} OR (i.lead_alert_id = a.id) IS true AND {_MATCHES.format("i.severity")}
            AS matches,
        (a.severity = 'info' OR i.severity = 'info' AND NOT a.operational) IS true AND NOT %(wants_notes)s
            AS is_unasked_note,
        {SILENCED.format("%(now)s")} AS is_silenced,
        v.state = 'firing' OR a.acknowledgement_inherited AS unhandled,
        (NOT a.operational AND coalesce(a.severity_since, a.fired_at) <= m.upgrade_clock) IS true AS backdated,
        last.created_at AS notified_at, last.severity AS notified_as,
        (last.created_at < m.upgraded_at OR last.has_no_incident) IS true AS notified_before_upgrade
    FROM coverwatch.alerts a JOIN monitoring.alerts v USING (id) JOIN coverwatch.models m ON m.id = a.model_id
    LEFT JOIN coverwatch.incidents i ON i.id = a.incident_id
    LEFT JOIN LATERAL (
        SELECT n.event, n.created_at, n.incident_id IS NULL AS has_no_incident, t.snapshot ->> 'severity' AS severity
        FROM {_OF_ALERT} AND NOT {_GIVEN_UP} ORDER BY t.notification_id DESC LIMIT 1
    ) last ON true
    WHERE a.model_id = %(model)s AND (a.resolved_at IS NULL OR a.notified = 'open') AND (
        a.resolved_at IS NULL OR coalesce(last.event <> 'resolved', EXISTS (SELECT FROM {_OF_ALERT} AND n.attempts > 0))
    )
"""
_OF_INCIDENT = f"coverwatch.notifications n WHERE n.incident_id = i.id AND {_TO_RECIPIENT}"
_BELIEF = "CASE WHEN n.incident -> 'fields' ->> 'resolved_at' IS NULL THEN n.incident -> 'fields' ->> 'severity' END"
# A turn tells of a new state or severity. A channel may have no use for any other notification, as a pager has none.
_IS_TURN = f"""(
    {INCIDENT_EVENT} IN ('opened', 'escalated', 'resolved') OR ({INCIDENT_EVENT}, n.event) = ('updated', 'reminder')
)"""
# Escalations are counted from the last upgrade, as earlier ones are no news. One by a pending alert is not yet.
_INCIDENTS = f"""
    SELECT i.id, i.operational, i.resolved_at IS NOT NULL AS resolved, v.severity,
        (
            SELECT count(*) FROM jsonb_to_recordset(i.escalations) step (at timestamptz, reason text)
            WHERE (step.at <= m.upgrade_clock) IS NOT true AND NOT reason ^@ ANY (%(graver)s::text[]) AND NOT EXISTS (
                SELECT FROM coverwatch.alerts WHERE (incident_id, fired_at) = (i.id, step.at) AND confirmed_at IS NULL
            )
        ) AS escalations,
        NOT i.operational AND i.opened_at >= %(closed_until)s AND NOT EXISTS (
            SELECT FROM coverwatch.alerts WHERE incident_id = i.id AND operational AND resolved_at IS NULL
        ) AS is_from_last_close,
        last.created_at AS notified_at, last.belief,
        ARRAY(
            SELECT {_BELIEF} FROM {_OF_INCIDENT} AND n.id > coalesce(last.id, 0) AND {_GIVEN_UP} AND n.attempts > 0
        ) AS doubts,
        turn.id IS NOT NULL AS has_turn, turn.belief AS announced_as, turn.was_operational IS true AS was_operational,
        CASE WHEN m.upgrade_clock IS NULL OR turn.created_at >= m.upgraded_at THEN turn.escalations END
            AS notified_escalations,
        (turn.created_at < m.upgraded_at) IS true AS is_before_upgrade
    FROM coverwatch.incidents i JOIN monitoring.incidents v USING (id) JOIN coverwatch.models m ON m.id = i.model_id
    LEFT JOIN LATERAL (
        SELECT n.id, n.created_at, {_BELIEF} AS belief
        FROM {_OF_INCIDENT} AND NOT {_GIVEN_UP} AND (n.state <> 'cancelled' OR {_IS_TURN}) ORDER BY n.id DESC LIMIT 1
    ) last ON true
    LEFT JOIN LATERAL (
        SELECT n.id, n.created_at, {_BELIEF} AS belief, (n.incident ->> 'operational')::boolean AS was_operational,
            (n.incident ->> 'escalations')::integer AS escalations
        FROM {_OF_INCIDENT} AND NOT {_GIVEN_UP} AND {_IS_TURN} ORDER BY n.id DESC LIMIT 1
    ) turn ON true
    WHERE i.id = ANY (%(with_alerts)s::bigint[] || ARRAY(
        SELECT id FROM coverwatch.incidents WHERE model_id = %(model)s AND notified = 'open'
    ))
    ORDER BY array_position(ARRAY['critical', 'warning'], v.severity), i.opened_at, i.id
"""


def subscriber_incidents(
    connection: Connection, model: Model, subscription: Subscription, recipient: str, now: int
) -> list[SubscriberIncident]:
    """Return the incidents that have an open alert, or anything that the recipient may believe open."""
    cursor, alerts = connection.cursor(row_factory=namedtuple_row), defaultdict(list)
    route = {"model": model.id, "subscription": subscription.id, "recipient": recipient}
    wanted = {"match": Jsonb(subscription.match), "wants_notes": subscription.wants_notes, "now": to_datetime(now)}
    rows: list[Any] = cursor.execute(_ALERTS, route | wanted).fetchall()
    for row in rows:
        alerts[row.incident_id].append(_subscriber_alert(row))
    chosen = {"with_alerts": list(alerts), "closed_until": optional_datetime(model.closed_until)}
    incidents: list[Any] = cursor.execute(_INCIDENTS, route | chosen | {"graver": list(GRAVER.values())}).fetchall()
    return [
        SubscriberIncident(
            id=row.id,
            operational=row.operational,
            resolved=row.resolved,
            severity=row.severity,
            escalations=row.escalations,
            is_from_last_close=row.is_from_last_close,
            alerts=alerts[row.id],
            last_word=_last_word(row, alerts[row.id]),
        )
        for row in incidents
    ]


def next_timer(connection: Connection, model_id: int, now: int) -> int:
    """Return the next time at which a reminder or a follow-up could fall due, or a silence ends. NEVER if none."""
    query = """
        SELECT min(at) FROM (
            SELECT unnest(ARRAY[n.created_at + s.remind_every, n.created_at + s.follow_up_after]) AS at
            FROM coverwatch.notifications n JOIN coverwatch.subscriptions s ON s.id = n.subscription_id
            WHERE n.model_id = %s
            UNION ALL SELECT expires_at FROM coverwatch.silences
        ) timers WHERE at > %s
    """
    return optional_micros(one(connection, query, [model_id, to_datetime(now)])[0]) or NEVER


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
        SELECT last.snapshot, a.severity, i.id, i.title FROM coverwatch.alerts a
        JOIN coverwatch.models m ON m.id = a.model_id
        LEFT JOIN coverwatch.incidents i ON i.id = a.incident_id
        CROSS JOIN LATERAL (
            SELECT t.snapshot FROM {_OF_ALERT} AND n.state = 'delivered' ORDER BY t.notification_id DESC LIMIT 1
        ) last
        WHERE a.resolved_at IS NULL AND (%(silenced_too)s OR NOT {SILENCED.format("now()")}) ORDER BY a.id
    """
    rows = connection.execute(query, {"subscription": subscription_id, "recipient": "", "silenced_too": silenced_too})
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
        matches=row.matches,
        is_unasked_note=row.is_unasked_note,
        is_silenced=row.is_silenced,
        unhandled=row.unhandled,
        backdated=row.backdated,
        notified_at=optional_micros(row.notified_at),
        notified_as=row.notified_as,
        notified_before_upgrade=row.notified_before_upgrade,
    )


def _last_word(row: Any, alerts: list[SubscriberAlert]) -> LastWord:
    """Return what was said of an incident. An earlier release may have sent its alerts without it."""
    inherited = [alert.notified_as for alert in alerts if alert.notified_before_upgrade and alert.notified_as]
    beliefs = [row.belief] if row.notified_at else sorted(inherited, key=SEVERITIES.index)[-1:]
    return LastWord(
        beliefs=frozenset([*beliefs, *row.doubts, *filter(None, [row.announced_as])]),
        is_announced=row.announced_as is not None if row.has_turn else bool(inherited),
        escalations=row.notified_escalations or 0,
        at=optional_micros(row.notified_at),
        was_operational=row.was_operational,
        is_before_upgrade=row.is_before_upgrade if row.has_turn else bool(inherited),
    )
