"""Queries on a model's feeds, rejected events, restatements and deliveries."""

from coverwatch_storage.db.connection import Database
from coverwatch_storage.queries.adhoc import Record, Table, fetch
from coverwatch_storage.queries.context import QueryContext

_REJECTED = """
    SELECT * FROM (
        SELECT r.id AS number, m.name AS model, feed, source, position, reason, cause, payload
        FROM coverwatch.rejected_events r JOIN coverwatch.models m ON m.id = r.model_id
        UNION ALL
        SELECT 9223372036854775807, model, feed, source, position, reason, cause, payload
        FROM monitoring.rejected_events WHERE rejected_at IS NULL
    ) events
    WHERE (model = %s) IS NOT false AND (strpos(lower(reason), lower(%s)) > 0 OR strpos(lower(cause), lower(%s)) > 0)
"""


def feeds(scope: QueryContext) -> list[Record]:
    return scope.rows("SELECT * FROM feeds WHERE model = %(model)s ORDER BY feed DESC")


def rejections(scope: QueryContext) -> list[Record]:
    """Return the 20 commonest causes of rejection. They name fields, but hold no applicant's values."""
    return scope.rows("""
        SELECT feed, cause, count(*) AS events, max(rejected_at) AS latest FROM rejected_events WHERE model = %(model)s
        GROUP BY 1, 2 ORDER BY 3 DESC, 1, 2 LIMIT 20
    """)


def rejection_causes(database: Database, model: str | None, words: str) -> Table:
    """Count the rejected events whose reason or cause contains `words`, by cause, with the first one's place."""
    query = f"""
        SELECT model, feed, count(*) AS events, cause,
            substr(min(lpad(number::text, 20, '0') || source || ', ' || position), 21) AS first
        FROM ({_REJECTED}) r GROUP BY model, feed, cause ORDER BY model, feed, events DESC, cause
    """
    return fetch(database, query, model, words, words)


def rejected_events(database: Database, model: str | None, words: str, limit: int) -> Table:
    query = f"""
        SELECT model, feed, source, position, reason, payload FROM ({_REJECTED}) r ORDER BY number, position LIMIT %s
    """
    return fetch(database, query, model, words, words, limit)


def restatements(scope: QueryContext) -> list[Record]:
    query = "SELECT * FROM coverwatch.restatements WHERE model_id = %(model_id)s ORDER BY started_at DESC LIMIT 10"
    return scope.rows(query)


def deliveries(scope: QueryContext) -> list[Record]:
    """Return each subscription with its last delivery and its failures."""
    return scope.rows("""
        SELECT s.id, s.name, s.destination, s.match, sent.last_at AS last_delivered, n.* FROM subscriptions s
        LEFT JOIN coverwatch.notification_totals sent ON (sent.subscription_id, sent.state) = (s.id, 'delivered'),
        LATERAL (
            SELECT count(*) FILTER (WHERE state = 'failed') AS failed,
                count(last_error) FILTER (WHERE state = 'pending') AS retrying,
                (array_agg(last_error ORDER BY id) FILTER (WHERE last_error IS NOT NULL))[1] AS last_error
            FROM coverwatch.notifications WHERE subscription_id = s.id AND (state = 'pending' OR state = 'failed')
        ) n ORDER BY s.id
    """)
