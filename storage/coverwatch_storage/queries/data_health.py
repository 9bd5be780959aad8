"""Queries on a model's feeds, rejected events, restatements and deliveries."""

from coverwatch_storage.db.connection import Database
from coverwatch_storage.ledger.rejected_events import HAS_WORDS
from coverwatch_storage.queries.adhoc import Record, Table, fetch
from coverwatch_storage.queries.context import QueryContext

# A label that only its score shows to be wrong stays in the ledger, and has no number.
_REJECTED = f"""
    SELECT * FROM (
        SELECT r.id AS number, m.name AS model, feed, source, position, reason, cause, payload, rejected_at
        FROM coverwatch.rejected_events r JOIN coverwatch.models m ON m.id = r.model_id WHERE dismissed_at IS NULL
        UNION ALL
        SELECT 9223372036854775807, model, feed, source, position, reason, cause, payload, NULL
        FROM monitoring.rejected_events WHERE rejected_at IS NULL
    ) events
    WHERE (model = %(model)s) IS NOT false AND {HAS_WORDS}
"""
_FIRST_PLACE = "substr(min(lpad(number::text, 20, '0') || concat_ws(', ', source, nullif(position, ''))), 21)"
_MOST_READ = 50_000
_LISTED = "FROM coverwatch.rejected_events WHERE model_id = %(model_id)s AND dismissed_at IS NULL ORDER BY id DESC"
_CLOSINGS = "FROM coverwatch.labels WHERE model_id = %(model_id)s AND closed_at IS NOT NULL ORDER BY closed_at"
# Keeps those of the labels `l` that the view `rejected_events` lists, although they stay in the ledger.
CLOSED_BEFORE_SCORE = """
    JOIN ONLY coverwatch.scores s ON s.model_id = %(model_id)s AND s.loan_id = l.loan_id
    WHERE l.closed_at IS NOT NULL AND l.closed_at < s.scored_at - interval '744 hours'
"""


def feeds(scope: QueryContext) -> list[Record]:
    return scope.rows("SELECT * FROM feeds WHERE model = %(model)s ORDER BY feed DESC")


def rejections(scope: QueryContext) -> list[Record]:
    """Return the 20 commonest causes of rejection, with the first one's place. They hold no applicant's values.

    Only the latest rejected events and the earliest closings are read, so that the time does not grow with the book.
    """
    query = f"""
        SELECT feed, cause, count(*) AS events, max(rejected_at) AS latest, {_FIRST_PLACE} AS first FROM (
            (SELECT id AS number, feed, cause, source, position, rejected_at {_LISTED} LIMIT %(most)s)
            UNION ALL
            SELECT 0, 'labels', 'the loan closed over a month before it was scored', 'the ledger', '', NULL
            FROM (SELECT loan_id, closed_at {_CLOSINGS} LIMIT %(most)s) l {CLOSED_BEFORE_SCORE}
        ) r GROUP BY 1, 2 ORDER BY 3 DESC, 1, 2 LIMIT 20
    """
    return scope.rows(query, most=_MOST_READ)


def has_unread_rejections(scope: QueryContext) -> bool:
    """Return whether `rejections` may have left some out."""
    query = f"SELECT EXISTS (SELECT {_LISTED} OFFSET %(most)s) OR EXISTS (SELECT {_CLOSINGS} OFFSET %(most)s) AS more"
    return bool(scope.row(query, most=_MOST_READ)["more"])


def rejection_causes(database: Database, model: str | None, words: str) -> Table:
    """Count the rejected events whose reason or cause contains `words`, by cause, with the first one's place."""
    query = f"""
        SELECT model, feed, count(*) AS events, cause, {_FIRST_PLACE} AS first
        FROM ({_REJECTED}) r GROUP BY model, feed, cause ORDER BY model, feed, events DESC, cause
    """
    return fetch(database, query, model=model, words=words)


def rejected_events(database: Database, model: str | None, words: str, limit: int) -> Table:
    query = f"""
        SELECT model, feed, source, position, reason, payload FROM ({_REJECTED}) r
        ORDER BY number, position LIMIT %(limit)s
    """
    return fetch(database, query, model=model, words=words, limit=limit)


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
