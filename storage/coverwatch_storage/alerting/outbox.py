"""The outbox: notifications that wait to be delivered."""

import json
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import Any, NamedTuple

from psycopg.rows import namedtuple_row

from coverwatch_monitor.times import to_datetime
from coverwatch_storage.alerting.alerts import lock_alerts
from coverwatch_storage.alerting.audit import AuditContext
from coverwatch_storage.db.connection import Connection, one
from coverwatch_storage.db.core import sa, schema

INCIDENT_EVENT = "(n.incident -> 'fields' ->> 'event')"
# Whether the alert `a` of the model `m` is silenced at a time.
SILENCED = """
    EXISTS (
        SELECT FROM coverwatch.silences s WHERE s.expires_at > {}
            AND coverwatch.matches(s.match, m.name, a.segment, a.signal, a.variable, a.severity)
            AND (s.incident_id IS NULL OR s.incident_id = a.incident_id)
    )
"""
_UNDELIVERED = ("pending", "failed")
_TO_THE_SAME = (
    "(other.subscription_id = n.subscription_id AND (n.recipient = '' OR other.recipient IN ('', n.recipient)))"
)
# A notification is due once no earlier one waits for the same recipient and model, so they arrive in order.
# A failed one holds up no other, but is still tried: nobody has been notified until it is delivered.
_DUE = f"""
    (n.state = 'pending' OR n.state = 'failed') AND n.next_attempt_at <= clock_timestamp() AND NOT EXISTS (
        SELECT FROM coverwatch.notifications other
        WHERE {_TO_THE_SAME} AND other.model_id = n.model_id AND other.id < n.id AND other.state = 'pending'
    )
"""
_IS_LATER_WORD = f"{_TO_THE_SAME} AND other.id > n.id AND other.state = 'delivered'"
_OVERTAKEN = f"""
    EXISTS (SELECT FROM coverwatch.notifications other WHERE other.incident_id = n.incident_id AND {_IS_LATER_WORD})
    OR EXISTS (
        SELECT FROM coverwatch.notified_alerts t JOIN coverwatch.notified_alerts same USING (alert_id, subscription_id)
        JOIN coverwatch.notifications other ON other.id = same.notification_id
        WHERE t.notification_id = n.id AND {_IS_LATER_WORD}
    )
"""
_IS_SILENCED = SILENCED.format("greatest(now(), n.created_at)")
_SILENCED_SINCE = f"""
    n.event <> 'resolved' AND (
        EXISTS (
            SELECT FROM coverwatch.notified_alerts t JOIN coverwatch.alerts a ON a.id = t.alert_id
            WHERE t.notification_id = n.id AND {_IS_SILENCED}
        ) OR (
            SELECT bool_and({_IS_SILENCED}) FROM coverwatch.alerts a
            WHERE a.incident_id = n.incident_id AND a.resolved_at IS NULL AND a.confirmed_at IS NOT NULL
        )
    )
"""
_CLAIM = f"""
    SELECT n.id, n.model_id, n.recipient, attempts, state = 'failed' AS failed,
        CASE WHEN attempts > 0 THEN extract(epoch FROM now() - trying_since)::float8 ELSE 0 END AS age_seconds,
        webhook_id, event, m.name AS model, created_at, details, incident -> 'fields' AS incident,
        ARRAY(SELECT snapshot FROM coverwatch.notified_alerts WHERE notification_id = n.id ORDER BY rank) AS alerts,
        CASE
            WHEN {_OVERTAKEN} THEN 'later notifications have overtaken it'
            WHEN {_SILENCED_SINCE} THEN 'it was silenced while it waited'
        END AS outdated
    FROM (
        SELECT * FROM coverwatch.notifications n WHERE subscription_id = %s AND recipient <> ALL (%s::text[]) AND {_DUE}
        ORDER BY state = 'failed', n.id LIMIT 1
    ) n JOIN coverwatch.models m ON m.id = n.model_id
"""
# A removal of the subscription that is under way either shows here, or waits and then cancels this notification too.
_ENQUEUE = """
    WITH new AS (
        INSERT INTO coverwatch.notifications
            (subscription_id, model_id, recipient, event, webhook_id, created_at, details, incident_id, incident)
        SELECT id, %(model_id)s, %(recipient)s, %(event)s, %(webhook_id)s, %(now)s, %(details)s::jsonb,
            %(incident_id)s, %(incident)s::json
        FROM coverwatch.subscriptions WHERE id = %(subscription_id)s AND removed_at IS NULL FOR SHARE
        RETURNING id, subscription_id, incident_id
    ), listed AS (
        INSERT INTO coverwatch.notified_alerts (notification_id, alert_id, subscription_id, rank, snapshot)
        SELECT new.id, (snapshot ->> 'id')::bigint, subscription_id, place - 1, snapshot
        FROM new, json_array_elements(%(alerts)s::json) WITH ORDINALITY alert (snapshot, place)
        RETURNING alert_id
    ), marked AS (
        UPDATE coverwatch.alerts SET notified = 'open'
        WHERE id = ANY (ARRAY(SELECT alert_id FROM listed)) AND notified IS DISTINCT FROM 'open'
    )
    UPDATE coverwatch.incidents SET notified = 'open'
    WHERE id = (SELECT incident_id FROM new) AND notified IS DISTINCT FROM 'open'
"""
_FINISH = """
    WITH finished AS (
        UPDATE coverwatch.notifications SET state = %(state)s, last_error = %(reason)s,
            delivered_at = CASE WHEN %(state)s = 'delivered' THEN clock_timestamp() END
        WHERE {} = %(key)s AND (state = 'pending' OR state = 'failed') RETURNING subscription_id, state, delivered_at
    )
    INSERT INTO coverwatch.notification_totals AS known (subscription_id, state, total, last_at)
    SELECT subscription_id, state, count(*), max(delivered_at) FROM finished GROUP BY 1, 2
    ON CONFLICT (subscription_id, state) DO UPDATE SET total = known.total + excluded.total, last_at = excluded.last_at
"""
# An incident's page is named after the first notification that opened or escalated it. Before there were incidents,
# each notification of firing was a page, which ends once all its alerts have.
_PAGES = f"""
    (
        SELECT other.webhook_id FROM coverwatch.notifications n
        JOIN coverwatch.notifications other ON other.incident_id = n.incident_id AND {_TO_THE_SAME}
        WHERE n.id = %(id)s AND other.id <= n.id AND other.incident -> 'fields' ->> 'event' IN ('opened', 'escalated')
        ORDER BY other.id LIMIT 1
    )
    UNION
    SELECT opening.webhook_id FROM coverwatch.notifications ending
    CROSS JOIN LATERAL (
        SELECT alert_id FROM coverwatch.notified_alerts WHERE notification_id = ending.id
        UNION SELECT id FROM coverwatch.alerts WHERE incident_id = ending.incident_id
    ) own
    JOIN coverwatch.notified_alerts t ON (t.alert_id, t.subscription_id) = (own.alert_id, ending.subscription_id)
    JOIN coverwatch.notifications opening
        ON opening.id = t.notification_id AND opening.event = 'firing' AND opening.incident_id IS NULL
    WHERE ending.id = %(id)s AND ending.event = 'resolved' AND NOT EXISTS (
        SELECT FROM coverwatch.notified_alerts member JOIN coverwatch.alerts a ON a.id = member.alert_id
        WHERE member.notification_id = opening.id AND a.notified = 'open' AND NOT EXISTS (
            SELECT FROM coverwatch.notified_alerts later JOIN coverwatch.notifications n ON n.id = later.notification_id
            WHERE (later.alert_id, later.subscription_id) = (member.alert_id, member.subscription_id)
                AND n.event = 'resolved' AND n.id <= %(id)s
        )
    ) ORDER BY 1
"""


class Route(NamedTuple):
    """The way of one model's notifications to one recipient. They keep their order on it."""

    subscription_id: int
    model_id: int
    recipient: str  # '' for all that the subscription has


@dataclass(frozen=True)
class IncidentSnapshot:
    """An incident as a notification gave it."""

    fields: dict[str, Any]  # those of the view `incidents`, and `event`
    operational: bool
    escalations: int  # how many have been made known, by it or before


@dataclass(frozen=True)
class Notification:
    """One message to a subscriber, about an incident and some of its alerts, or about a report."""

    webhook_id: str
    event: str
    model: str
    created_at: datetime
    alerts: list[dict[str, Any]] = field(default_factory=list)  # the highest priority first
    details: dict[str, Any] = field(default_factory=dict)
    incident: dict[str, Any] | None = None  # as `IncidentSnapshot.fields`
    recipient: str = ""


@dataclass(frozen=True)
class Claim:
    """The notification to deliver next, with how often and for how long it has been tried."""

    id: int
    model_id: int
    attempts: int
    age_seconds: float  # since the first attempt
    failed: bool
    notification: Notification
    outdated: str | None  # why it must no longer be sent


def enqueue(
    connection: Connection,
    route: Route,
    event: str,
    webhook_id: str,
    now: int,
    alerts: Sequence[dict[str, Any]],
    details: dict[str, Any] | None = None,
    incident: IncidentSnapshot | None = None,
) -> None:
    """Queue a notification with a copy of its alerts."""
    values = {
        "event": event,
        "webhook_id": webhook_id,
        "now": to_datetime(now),
        "alerts": json.dumps(alerts),
        "details": details and json.dumps(details),
        "incident_id": incident and incident.fields["id"],
        "incident": incident and json.dumps(vars(incident)),
    }
    connection.execute(_ENQUEUE, route._asdict() | values)


def is_id_taken(connection: Connection, webhook_id: str) -> bool:
    query = "SELECT EXISTS (SELECT FROM coverwatch.notifications WHERE webhook_id = %s)"
    return bool(one(connection, query, [webhook_id])[0])


def has_backlog(connection: Connection, route: Route) -> bool:
    """Return whether a notification still waits on this route."""
    query = """
        SELECT EXISTS (
            SELECT FROM coverwatch.notifications
            WHERE (subscription_id, model_id) = (%s, %s) AND recipient IN ('', %s) AND state = 'pending'
        )
    """
    return bool(one(connection, query, route)[0])


def subscriptions_with_work(connection: Connection, refresh_seconds: float) -> set[int]:
    """Return the ids of the subscriptions that are due a notification or an Alertmanager refresh."""
    query = f"""
        SELECT subscription_id FROM coverwatch.notifications n WHERE {_DUE}
        UNION SELECT id FROM coverwatch.subscriptions WHERE channel = 'alertmanager' AND removed_at IS NULL
            AND (refreshed_at > now() - make_interval(secs => %s)) IS NOT true
    """
    return {found for (found,) in connection.execute(query, [refresh_seconds])}


@contextmanager
def delivery_lock(connection: Connection, subscription_id: int) -> Iterator[bool]:
    """Try to take the lock for delivering to a subscription, and yield whether it was free."""
    key = "hashtext('coverwatch.deliver'), %s"
    (held,) = one(connection, f"SELECT pg_try_advisory_lock({key})", [subscription_id])
    yield held  # after an error the session is closed, and the lock with it
    if held:
        connection.execute(f"SELECT pg_advisory_unlock({key})", [subscription_id])


def claim(connection: Connection, subscription_id: int, left_out: Collection[str] = ()) -> Claim | None:
    """Return the oldest due notification to a recipient that is not left out, a failed one last.

    Take `delivery_lock` first.
    """
    cursor = connection.cursor(row_factory=namedtuple_row)
    row: Any = cursor.execute(_CLAIM, [subscription_id, list(left_out)]).fetchone()
    if row is None:
        return None
    notification = Notification(
        row.webhook_id, row.event, row.model, row.created_at, row.alerts, row.details or {}, row.incident, row.recipient
    )
    return Claim(row.id, row.model_id, row.attempts, row.age_seconds, row.failed, notification, row.outdated)


def pages_of(connection: Connection, notification_id: int) -> list[str]:
    """Return the keys of the pages that a notification of an incident opens, escalates or closes."""
    return [webhook_id for (webhook_id,) in connection.execute(_PAGES, {"id": notification_id})]


def begin_attempt(connection: Connection, notification_id: int) -> None:
    """Count an attempt. Commit before sending, so that it shows even after a crash that the message may be out."""
    query = """
        UPDATE coverwatch.notifications SET attempts = attempts + 1,
            trying_since = CASE WHEN attempts = 0 THEN now() ELSE trying_since END
        WHERE id = %s
    """
    connection.execute(query, [notification_id])


def record_failure(connection: Connection, notification_id: int, state: str, error: str, retry_seconds: float) -> None:
    """Record why an attempt failed, and when the next is due, unless the notification was cancelled meanwhile."""
    query = """
        UPDATE coverwatch.notifications
        SET state = %s, last_error = %s, next_attempt_at = clock_timestamp() + make_interval(secs => %s)
        WHERE id = %s AND state IN ('pending', 'failed')
    """
    connection.execute(query, [state, error, retry_seconds, notification_id])


def finish(connection: Connection, notification_id: int, state: str, reason: str | None = None) -> None:
    """Mark a notification `delivered`, or `cancelled` as of no use to its receiver."""
    connection.execute(_FINISH.format("id"), {"key": notification_id, "state": state, "reason": reason})


def give_up(connection: Connection, claimed: Claim, reason: str) -> None:
    """Cancel a notification. Whatever its recipient then lacks is queued anew, as it stands at that time."""
    with connection.transaction():
        lock_alerts(connection, claimed.model_id)  # a worker that is queueing still counts on it
        finish(connection, claimed.id, "cancelled", reason)


def make_due(
    connection: Connection,
    subscription_id: int | None,
    states: Sequence[str] = _UNDELIVERED,
    recipient: str | None = None,
) -> None:
    """End the pause before the next attempt: for all notifications, one subscription's, or one recipient's."""
    update = _update(subscription_id, states).values(next_attempt_at=sa.func.now())
    connection.run(update if recipient is None else update.filter_by(recipient=recipient))


def cancel_undelivered(connection: Connection, subscription_id: int) -> None:
    values = {"key": subscription_id, "state": "cancelled", "reason": "its subscription was removed"}
    connection.execute(_FINISH.format("subscription_id"), values)


def claim_refresh(connection: Connection, subscription_id: int, refresh_seconds: float) -> bool:
    """Return whether Alertmanager is due a refresh, and if so set `refreshed_at` to now."""
    subscriptions = schema.subscriptions
    fresh = subscriptions.c.refreshed_at > sa.func.now() - timedelta(seconds=refresh_seconds)
    update = subscriptions.update().filter_by(id=subscription_id).where(fresh.is_not(True))
    return connection.run(update.values(refreshed_at=sa.func.now())).rowcount > 0


def retry(connection: Connection, audit: AuditContext, subscription_id: int | None) -> int:
    """Make failed and waiting notifications due now. Returns their number."""
    update = _update(subscription_id).values(state="pending", trying_since=sa.func.now(), next_attempt_at=sa.func.now())
    retried = connection.run(update.returning(schema.notifications.c.subscription_id)).scalars().all()
    for subscription in sorted(set(retried)):
        audit.record(connection, "retried", subscription=subscription)
    return len(retried)


def undelivered_count(connection: Connection) -> int:
    """Count the notifications that wait, and those that have been refused within an hour of their first attempt."""
    columns = schema.notifications.c
    just_refused = (columns.state == "failed") & (columns.trying_since > sa.func.now() - timedelta(hours=1))
    query = sa.select(sa.func.count()).where((columns.state == "pending") | just_refused)
    return int(connection.run(query).scalar_one())


def notify(connection: Connection, channel: str, payload: str) -> None:
    """Send a payload on a Postgres NOTIFY channel."""
    connection.execute("SELECT pg_notify(%s, %s)", [channel, payload])


def _update(subscription_id: int | None, states: Sequence[str] = _UNDELIVERED) -> "sa.Update":
    """Return an update of the notifications in these states, of one subscription or of all."""
    # Each state has an index of its own, which Postgres uses only for a comparison with a constant.
    is_chosen = sa.or_(*(schema.notifications.c.state == sa.literal_column(f"'{state}'") for state in states))
    update = schema.notifications.update().where(is_chosen)
    return update if subscription_id is None else update.filter_by(subscription_id=subscription_id)
