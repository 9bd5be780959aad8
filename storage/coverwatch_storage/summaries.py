"""The queries behind the commands that show a model to people."""

from coverwatch_storage.database import Database
from coverwatch_storage.models import load_model
from coverwatch_storage.queries import Record, Table, fetch

_ONE_OR_ALL = "(model = %s) IS NOT false"
_REJECTED = """
    SELECT r.*, r.id AS number, m.name AS model FROM coverwatch.rejected_events r
    JOIN coverwatch.models m ON m.id = r.model_id
    WHERE (m.name = %s) IS NOT false AND (strpos(lower(reason), lower(%s)) > 0 OR strpos(lower(cause), lower(%s)) > 0)
"""


def models(database: Database, model: str | None) -> list[Record]:
    """Every model, or the named one, which must exist."""
    if model is not None:
        with database.session() as connection:
            load_model(connection, model)
    query = f"""
        SELECT model, clock, computed_to, judged_until, restating, settings ->> 'timezone' AS timezone
        FROM models WHERE {_ONE_OR_ALL} ORDER BY model
    """
    return fetch(database, query, model).records


def segment_status(database: Database, model: str | None) -> Table:
    query = f"SELECT * FROM segment_status WHERE {_ONE_OR_ALL} ORDER BY model, segment <> 'all', segment"
    return fetch(database, query, model)


def alerts(database: Database, model: str | None, firing_only: bool) -> Table:
    query = f"SELECT * FROM alerts WHERE {_ONE_OR_ALL} AND (state = 'firing' OR NOT %s) ORDER BY fired_at, id"
    return fetch(database, query, model, firing_only)


def ledger_totals(database: Database, model: str) -> Record:
    query = """
        SELECT m.clock, m.settings ->> 'timezone' AS timezone, ledger.*,
            (SELECT coalesce(sum(n), 0)::bigint FROM coverage WHERE (model, segment) = (m.name, 'all')) AS judged,
            (SELECT count(*) FROM alerts WHERE (model, state) = (m.name, 'firing')) AS firing
        FROM coverwatch.models m, LATERAL (
            SELECT count(s.loan_id) AS loans,
                count(*) FILTER (WHERE s.loan_id = l.loan_id) AS joined,
                count(*) FILTER (WHERE s.loan_id IS NULL) AS orphans
            FROM (SELECT loan_id FROM coverwatch.scores WHERE model_id = m.id) s
            FULL JOIN (SELECT DISTINCT loan_id FROM coverwatch.labels WHERE model_id = m.id) l USING (loan_id)
        ) ledger
        WHERE m.name = %s
    """
    return fetch(database, query, model).records[0]


def subscriptions(database: Database) -> Table:
    query = """
        SELECT s.*, count(*) FILTER (WHERE n.state = 'delivered') AS delivered,
            count(*) FILTER (WHERE n.state = 'pending') AS pending, count(*) FILTER (WHERE n.state = 'failed') AS failed
        FROM subscriptions s LEFT JOIN notifications n ON n.subscription_id = s.id
        GROUP BY s.id, s.destination, s.match, s.created_at ORDER BY s.id
    """
    return fetch(database, query)


def rejection_causes(database: Database, model: str | None, words: str) -> Table:
    query = f"""
        SELECT model, feed, count(*) AS events, cause,
            substr(min(lpad(number::text, 20, '0') || source || ', ' || position), 21) AS first
        FROM ({_REJECTED}) r GROUP BY model, feed, cause ORDER BY model, feed, events DESC, cause
    """
    return fetch(database, query, model, words, words)


def rejected_events(database: Database, model: str | None, words: str, limit: int) -> Table:
    query = f"SELECT model, feed, source, position, reason, payload FROM ({_REJECTED}) r ORDER BY number LIMIT %s"
    return fetch(database, query, model, words, words, limit)
