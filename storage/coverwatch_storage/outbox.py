"""Subscriptions, and the notifications that wait to be delivered to them."""

from dataclasses import dataclass, field
from typing import Any

from psycopg.rows import dict_row
from psycopg.types.json import Jsonb

from coverwatch_monitor.errors import UsageError
from coverwatch_storage.database import Connection, one

_DUE = """
    n.state = 'pending' AND n.next_attempt_at <= now() AND NOT EXISTS (
        SELECT FROM coverwatch.notifications earlier
        WHERE (earlier.alert_id, earlier.subscription_id) = (n.alert_id, n.subscription_id)
            AND earlier.id < n.id AND earlier.state = 'pending'
    )
"""


@dataclass(frozen=True)
class Subscription:
    id: int
    url: str = field(repr=False)
    destination: str
    match: dict[str, list[str]]


@dataclass(frozen=True)
class Notification:
    id: int
    webhook_id: str
    payload: str
    attempts: int
    age_seconds: float


def add_subscription(connection: Connection, url: str, destination: str, match: dict[str, list[str]]) -> int:
    """Adding the same subscription again returns the existing one."""
    for existing in subscriptions(connection):
        if (existing.url, existing.match) == (url, match):
            return existing.id
    query = "INSERT INTO coverwatch.subscriptions (url, destination, match) VALUES (%s, %s, %s) RETURNING id"
    return int(one(connection, query, [url, destination, Jsonb(match)])[0])


def subscriptions(connection: Connection) -> list[Subscription]:
    query = "SELECT id, url, destination, match FROM coverwatch.subscriptions WHERE removed_at IS NULL ORDER BY id"
    return [Subscription(*row) for row in connection.execute(query)]


def find_subscription(connection: Connection, subscription_id: int) -> Subscription:
    for subscription in subscriptions(connection):
        if subscription.id == subscription_id:
            return subscription
    raise UsageError(f"there is no subscription {subscription_id}: `coverwatch subscriptions list` shows them")


def remove_subscription(connection: Connection, subscription_id: int) -> None:
    """Its past notifications stay, as the record of what was sent."""
    found = [find_subscription(connection, subscription_id).id]
    connection.execute("UPDATE coverwatch.subscriptions SET url = NULL, removed_at = now() WHERE id = %s", found)
    connection.execute(
        "UPDATE coverwatch.notifications SET state = 'cancelled' WHERE subscription_id = %s AND state = 'pending'",
        found,
    )


def untold_alerts(connection: Connection, model: str, subscription_id: int) -> list[dict[str, Any]]:
    """Firing alerts that the subscription has not been told of, and resolved ones that it believes firing."""
    query = """
        SELECT v.*, (
            SELECT count(*) FROM coverwatch.alerts twin
            WHERE (twin.model_id, twin.segment, twin.signal, twin.variable, twin.fired_at)
                = (a.model_id, a.segment, a.signal, a.variable, a.fired_at) AND twin.id < a.id
        ) AS repeat
        FROM monitoring.alerts v JOIN coverwatch.alerts a USING (id)
        WHERE v.model = %s AND (
            SELECT count(*) FROM coverwatch.notifications WHERE alert_id = a.id AND subscription_id = %s
        ) = CASE v.state WHEN 'firing' THEN 0 ELSE 1 END
        ORDER BY v.state = 'firing', v.fired_at, v.id
    """
    return connection.cursor(row_factory=dict_row).execute(query, [model, subscription_id]).fetchall()


def enqueue(
    connection: Connection, subscription_id: int, alert_id: int, event: str, webhook_id: str, payload: str
) -> None:
    connection.execute(
        """
        INSERT INTO coverwatch.notifications (subscription_id, alert_id, event, webhook_id, payload)
        VALUES (%s, %s, %s, %s, %s) ON CONFLICT DO NOTHING
        """,
        [subscription_id, alert_id, event, webhook_id, payload],
    )


def subscriptions_with_work(connection: Connection) -> list[Subscription]:
    query = f"SELECT DISTINCT subscription_id FROM coverwatch.notifications n WHERE {_DUE}"
    busy = {found for (found,) in connection.execute(query)}
    return [subscription for subscription in subscriptions(connection) if subscription.id in busy] if busy else []


def claim(connection: Connection, subscription_id: int) -> Notification | None:
    """The next notification due, locked until the transaction ends: if the worker dies, another takes it."""
    row = connection.execute(
        f"""
        SELECT id, webhook_id, payload, attempts, extract(epoch FROM now() - created_at)::float8
        FROM coverwatch.notifications n WHERE subscription_id = %s AND {_DUE}
        ORDER BY id LIMIT 1 FOR UPDATE SKIP LOCKED
        """,
        [subscription_id],
    ).fetchone()
    return None if row is None else Notification(*row)


def record_attempt(
    connection: Connection, notification_id: int, state: str, error: str | None, retry_seconds: float
) -> None:
    connection.execute(
        """
        UPDATE coverwatch.notifications SET
            state = %(state)s, attempts = attempts + 1, last_error = %(error)s,
            next_attempt_at = clock_timestamp() + make_interval(secs => %(retry)s),
            delivered_at = CASE WHEN %(state)s = 'delivered' THEN clock_timestamp() END
        WHERE id = %(id)s
        """,
        {"id": notification_id, "state": state, "error": error, "retry": retry_seconds},
    )


def pending_count(connection: Connection) -> int:
    return int(one(connection, "SELECT count(*) FROM coverwatch.notifications WHERE state = 'pending'")[0])
