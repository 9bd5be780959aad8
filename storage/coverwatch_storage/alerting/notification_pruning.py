"""Keeping the outbox, and the work of filling it, small. Call these under `lock_alerts`.

The column `notified` of an alert or an incident is null until it is in a notification. It is then `open`, until
everyone has had its end, and after that `closed`. Only the `open` ones are compared with what was sent.
"""

from datetime import timedelta

from coverwatch_storage.alerting.outbox import INCIDENT_EVENT
from coverwatch_storage.db.connection import Connection

_KEPT_FOR = timedelta(days=90)
_CLOSE = """
    WITH closed AS (
        UPDATE coverwatch.alerts a SET notified = 'closed'
        WHERE model_id = %(model)s AND notified = 'open' AND resolved_at IS NOT NULL
            AND id <> ALL (%(postponed)s::bigint[]) AND NOT EXISTS (
                SELECT FROM coverwatch.notified_alerts t JOIN coverwatch.notifications n ON n.id = t.notification_id
                WHERE t.alert_id = a.id AND n.state IN ('pending', 'failed')
            )
    )
    UPDATE coverwatch.incidents i SET notified = 'closed'
    WHERE model_id = %(model)s AND notified = 'open' AND resolved_at IS NOT NULL AND NOT EXISTS (
        SELECT FROM coverwatch.notifications WHERE incident_id = i.id AND state IN ('pending', 'failed')
    )
"""
# An incident's notifications go all together, since a part of them would give another last word.
_PRUNE = f"""
    WITH old AS MATERIALIZED (
        SELECT * FROM coverwatch.notifications
        WHERE model_id = %(model)s AND trying_since < now() - %(kept_for)s AND state IN ('delivered', 'cancelled')
    ), finished AS (
        SELECT id FROM coverwatch.incidents i
        WHERE id IN (SELECT incident_id FROM old) AND notified = 'closed' AND NOT EXISTS (
            SELECT FROM coverwatch.notifications n WHERE incident_id = i.id AND (
                trying_since >= now() - %(kept_for)s OR EXISTS (
                    SELECT FROM coverwatch.notified_alerts t JOIN coverwatch.alerts a ON a.id = t.alert_id
                    WHERE t.notification_id = n.id AND a.notified = 'open'
                )
            )
        )
    ), unneeded AS (
        SELECT id FROM old n WHERE event = 'report' OR incident_id IN (SELECT id FROM finished)
            OR {INCIDENT_EVENT} = 'reminder' AND EXISTS (
                SELECT FROM coverwatch.notifications later
                WHERE (later.incident_id, later.subscription_id, later.recipient, later.event, later.state)
                    = (n.incident_id, n.subscription_id, n.recipient, n.event, n.state) AND later.id > n.id
            )
    ), with_their_alerts AS (
        DELETE FROM coverwatch.notified_alerts WHERE notification_id = ANY (ARRAY(SELECT id FROM unneeded))
    )
    DELETE FROM coverwatch.notifications WHERE id = ANY (ARRAY(SELECT id FROM unneeded))
"""


def close_finished(connection: Connection, model_id: int, postponed: list[int]) -> None:
    """Mark the ended alerts and incidents of which nothing is left to deliver, after all that is due has been queued.

    `postponed` are the alerts whose end waits for a follow-up.
    """
    connection.execute(_CLOSE, {"model": model_id, "postponed": postponed})


def prune_notifications(connection: Connection, model_id: int) -> None:
    """Delete the old notifications of reports and of finished incidents, and old reminders that have been repeated."""
    connection.execute(_PRUNE, {"model": model_id, "kept_for": _KEPT_FOR})
