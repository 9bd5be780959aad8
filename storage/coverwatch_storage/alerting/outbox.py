"""The outbox: notifications that wait to be delivered."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import Any

from coverwatch_monitor.times import to_datetime
from coverwatch_storage.alerting.audit import AuditContext
from coverwatch_storage.db.connection import Connection, copy_rows, one
from coverwatch_storage.db.core import sa, schema

_UNDELIVERED = ("pending", "failed")
# A notification is due once no earlier one waits for the same subscription and model, so they arrive in order.
# A failed one holds up no other, but is still tried: nobody has been notified until it is delivered.
_DUE = """
    n.state IN ('pending', 'failed') AND n.next_attempt_at <= clock_timestamp() AND NOT EXISTS (
        SELECT FROM coverwatch.notifications earlier
        WHERE (earlier.subscription_id, earlier.model_id) = (n.subscription_id, n.model_id)
            AND earlier.id < n.id AND earlier.state = 'pending'
    )
"""
# A failed notification that is retried leaves out the alerts that a later one has already delivered.
_NOT_OVERTAKEN = """
    SELECT t.snapshot FROM coverwatch.notified_alerts t WHERE t.notification_id = %s AND NOT EXISTS (
        SELECT FROM coverwatch.notified_alerts later JOIN coverwatch.notifications n ON n.id = later.notification_id
        WHERE (later.alert_id, later.subscription_id) = (t.alert_id, t.subscription_id)
            AND later.notification_id > t.notification_id AND n.state = 'delivered'
    ) ORDER BY t.rank
"""
# One that has no alerts left is not sent, and neither is one that never had any if its incident has later news.
_INCIDENT_OVERTAKEN = """
    EXISTS (SELECT FROM coverwatch.notified_alerts WHERE notification_id = n.id) OR EXISTS (
        SELECT FROM coverwatch.notifications later
        WHERE (later.incident_id, later.subscription_id, later.state) = (n.incident_id, n.subscription_id, 'delivered')
            AND later.id > n.id
    )
"""
# Nor is news of firing sent once the end of its incident has been delivered.
_ENDED_SINCE = """
    n.event <> 'resolved' AND EXISTS (
        SELECT FROM coverwatch.notifications later
        WHERE (later.incident_id, later.subscription_id, later.state) = (n.incident_id, n.subscription_id, 'delivered')
            AND later.id > n.id AND later.incident -> 'fields' ->> 'event' = 'resolved'
    )
"""
# An incident's page is named after the first notification that opened or escalated it. Before there were incidents,
# each notification of firing was a page, which ends once all its alerts have.
_PAGES = """
    (
        SELECT first.webhook_id FROM coverwatch.notifications n
        JOIN coverwatch.notifications first USING (incident_id, subscription_id)
        WHERE n.id = %(id)s AND first.id <= n.id AND first.incident -> 'fields' ->> 'event' IN ('opened', 'escalated')
        ORDER BY first.id LIMIT 1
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
        SELECT FROM coverwatch.notified_alerts member WHERE member.notification_id = opening.id AND NOT EXISTS (
            SELECT FROM coverwatch.notified_alerts later JOIN coverwatch.notifications n ON n.id = later.notification_id
            WHERE (later.alert_id, later.subscription_id) = (member.alert_id, member.subscription_id)
                AND n.event = 'resolved' AND n.id <= %(id)s
        )
    ) ORDER BY 1
"""


@dataclass(frozen=True)
class IncidentSnapshot:
    """An incident as a notification gave it."""

    fields: dict[str, Any]  # those of the view `incidents`, and `event`
    operational: bool
    escalations: int  # how many it makes known; 0 unless it opens or escalates the incident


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


@dataclass(frozen=True)
class Claim:
    """The notification to deliver next, with how often and for how long it has been tried."""

    id: int
    attempts: int
    age_seconds: float  # since the first attempt
    failed: bool
    notification: Notification
    overtaken: bool  # later notifications have said all that it would


def enqueue(
    connection: Connection,
    route: tuple[int, int],
    event: str,
    webhook_id: str,
    now: int,
    alerts: Sequence[dict[str, Any]],
    details: dict[str, Any] | None = None,
    incident: IncidentSnapshot | None = None,
) -> None:
    """Queue a notification with a copy of its alerts. `route` is the subscription's id and the model's."""
    subscription_id, model_id = route
    # A removal under way either shows here, or waits and then cancels this notification too.
    active = sa.select(schema.subscriptions.c.id).filter_by(id=subscription_id, removed_at=None)
    if connection.run(active.with_for_update(read=True)).first() is None:
        return
    insert = schema.notifications.insert().values(
        subscription_id=subscription_id,
        model_id=model_id,
        event=event,
        webhook_id=webhook_id,
        created_at=to_datetime(now),
        details=details,
        incident_id=incident and incident.fields["id"],
        incident=incident and vars(incident),
    )
    number = connection.run(insert.returning(schema.notifications.c.id)).scalar_one()
    rows = ((number, alert["id"], subscription_id, rank, json.dumps(alert)) for rank, alert in enumerate(alerts))
    columns = {
        "notification_id": "int8",
        "alert_id": "int8",
        "subscription_id": "int4",
        "rank": "int4",
        "snapshot": "text",
    }
    copy_rows(connection, "coverwatch.notified_alerts", columns, rows)


def has_backlog(connection: Connection, model_id: int, subscription_id: int) -> bool:
    """Return whether a notification of this model still waits for this subscription."""
    pending = schema.notifications.select().filter_by(
        subscription_id=subscription_id, model_id=model_id, state="pending"
    )
    return connection.exists(pending)


def subscriptions_with_work(connection: Connection, refresh_seconds: float) -> set[int]:
    """Return the ids of the subscriptions that are due a notification or an Alertmanager refresh."""
    query = f"""
        SELECT subscription_id FROM coverwatch.notifications n WHERE {_DUE}
        UNION SELECT id FROM coverwatch.subscriptions WHERE channel = 'alertmanager' AND removed_at IS NULL
            AND (refreshed_at > now() - make_interval(secs => %s)) IS NOT true
    """
    return {found for (found,) in connection.execute(query, [refresh_seconds])}


def try_lock(connection: Connection, subscription_id: int) -> bool:
    """Try to take the subscription's delivery lock, which is held until the transaction ends or the worker dies."""
    query = "SELECT pg_try_advisory_xact_lock(hashtext('coverwatch.deliver'), %s)"
    return bool(one(connection, query, [subscription_id])[0])


def claim(connection: Connection, subscription_id: int) -> Claim | None:
    """Return the subscription's oldest due notification, a failed one last. Take `try_lock` first."""
    row = connection.execute(
        f"""
        SELECT n.id, attempts, CASE WHEN attempts > 0 THEN extract(epoch FROM now() - trying_since)::float8 ELSE 0 END,
            state = 'failed',
            webhook_id, event, m.name, created_at, details, incident -> 'fields',
            {_INCIDENT_OVERTAKEN}, {_ENDED_SINCE}
        FROM coverwatch.notifications n JOIN coverwatch.models m ON m.id = n.model_id
        WHERE subscription_id = %s AND {_DUE} ORDER BY state = 'failed', n.id LIMIT 1
        """,
        [subscription_id],
    ).fetchone()
    if row is None:
        return None
    number, attempts, age, failed, webhook_id, event, model, created_at, details, incident, overtaken, ended = row
    alerts = [snapshot for (snapshot,) in connection.execute(_NOT_OVERTAKEN, [number])]
    notification = Notification(webhook_id, event, model, created_at, alerts, details or {}, incident)
    return Claim(number, attempts, age, failed, notification, ended or (overtaken and not alerts))


def pages_of(connection: Connection, notification_id: int) -> list[str]:
    """Return the keys of the pages that a notification of an incident opens, escalates or closes."""
    return [webhook_id for (webhook_id,) in connection.execute(_PAGES, {"id": notification_id})]


def record_attempt(
    connection: Connection, notification_id: int, state: str, error: str | None = None, retry_seconds: float = 0
) -> None:
    """Record the result of an attempt to deliver a notification, unless it was cancelled meanwhile."""
    notifications, now = schema.notifications, sa.func.clock_timestamp()
    connection.run(
        notifications.update()
        .filter_by(id=notification_id)
        .where(notifications.c.state.in_(_UNDELIVERED))
        .values(
            trying_since=sa.case((notifications.c.attempts == 0, now), else_=notifications.c.trying_since),
            state=state,
            attempts=notifications.c.attempts + 1,
            last_error=error,
            next_attempt_at=now + timedelta(seconds=retry_seconds),
            delivered_at=now if state == "delivered" else None,
        )
    )


def make_due(connection: Connection, subscription_id: int | None, states: Sequence[str] = _UNDELIVERED) -> None:
    """End the pause before the next attempt, for one subscription's notifications or for all."""
    connection.run(_update(subscription_id, states).values(next_attempt_at=sa.func.now()))


def cancel_undelivered(connection: Connection, subscription_id: int) -> None:
    connection.run(_update(subscription_id).values(state="cancelled"))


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
    update = schema.notifications.update().where(schema.notifications.c.state.in_(states))
    return update if subscription_id is None else update.filter_by(subscription_id=subscription_id)
