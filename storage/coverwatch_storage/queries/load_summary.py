"""Counts of the loans that a replay has loaded, and of how they join to their labels."""

from collections.abc import Collection

from coverwatch_storage.db.connection import Connection, Database
from coverwatch_storage.db.core import schema
from coverwatch_storage.queries.adhoc import Record
from coverwatch_storage.queries.context import read_snapshot
from coverwatch_storage.queries.data_health import CLOSED_BEFORE_SCORE

# `{scores}`, `{labels}` and `{score_versions}` are those of the loans to count.
_SUMMARY = """
    SELECT m.clock, m.settings ->> 'timezone' AS timezone, ledger.*,
        (SELECT coalesce(sum(n), 0)::bigint FROM coverage WHERE (model, segment) = (m.name, 'all')) AS judged,
        CASE WHEN NOT repeated THEN (
            SELECT count(DISTINCT (loan_id, scored_at)) - count(DISTINCT loan_id) FROM {score_versions} v
        ) END AS later_scores,
        CASE WHEN repeated THEN (SELECT count(*) FROM {scores} s WHERE pd >= 1) + (
            SELECT count(*) FROM (SELECT DISTINCT loan_id FROM {labels} l WHERE is_default) d, LATERAL (
                SELECT FROM loans WHERE (model, id) = (m.name, d.loan_id) AND pd < 1 AND in_default OFFSET 0
            ) s
        ) END AS in_default,
        (
            SELECT count(*) FROM (SELECT DISTINCT loan_id FROM {labels} l WHERE is_default) d
            WHERE EXISTS (SELECT FROM labels WHERE (model, id) = (m.name, d.loan_id) AND before_score OFFSET 0)
        ) AS early_defaults,
        (SELECT count(*) FROM {labels} l {closed_before_score}) AS early_closings
    FROM coverwatch.models m, LATERAL (
        SELECT count(s.loan_id) AS loans,
            count(*) FILTER (WHERE s.loan_id = l.loan_id) AS joined,
            count(*) FILTER (WHERE s.loan_id IS NULL AND NOT EXISTS (
                SELECT FROM coverwatch.unscored u WHERE (u.model_id, u.loan_id) = (%(model_id)s, l.loan_id)
            )) AS orphans
        FROM {scores} s FULL JOIN (SELECT DISTINCT loan_id FROM {labels} l) l USING (loan_id)
    ) ledger
    WHERE m.id = %(model_id)s
"""


def is_empty(connection: Connection, model_id: int) -> bool:
    """Return whether the model has neither scores nor labels."""
    ledger = (table.select().filter_by(model_id=model_id) for table in (schema.scores, schema.labels))
    return not any(map(connection.exists, ledger))


def summarise(database: Database, model: str, ids: Collection[str] | None) -> Record:
    """Count the loans with these ids, or else all, and what was set apart of them. `judged` is always for all."""
    rows = "(SELECT * FROM coverwatch.{} WHERE model_id = %(model_id)s)"
    if ids is not None:
        rows = """(SELECT own.* FROM unnest(%(ids)s::text[]) wanted (id), LATERAL (
            SELECT * FROM coverwatch.{} WHERE model_id = %(model_id)s AND loan_id = wanted.id OFFSET 0
        ) own)"""
    tables = {table: rows.format(table) for table in ("scores", "labels", "score_versions")}
    query = _SUMMARY.format(closed_before_score=CLOSED_BEFORE_SCORE, **tables)
    with read_snapshot(database) as scope:
        # Both indexes are in order of id, and merging them takes half the time of a hash that spills to disk.
        scope.connection.execute("SET LOCAL enable_hashjoin = off; SET LOCAL enable_hashagg = off")
        return scope.of(model)[0].row(query, ids=list(ids or ()))
