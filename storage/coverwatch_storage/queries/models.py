"""Queries that summarise models and their segments, for commands and pages."""

from coverwatch_storage.db.connection import Database
from coverwatch_storage.models.records import load_model
from coverwatch_storage.queries.adhoc import Record, Table, fetch
from coverwatch_storage.queries.alerts import ONE_OR_ALL
from coverwatch_storage.queries.context import QueryContext

_SEGMENTS = "coverwatch.segments WHERE model_id = %(model_id)s"
_OPEN_ALERTS = "model_id = %(model_id)s AND resolved_at IS NULL AND confirmed_at IS NOT NULL AND severity <> 'info'"


def models(database: Database, model: str | None) -> list[Record]:
    """Return every model, or the named one, which must exist."""
    if model is not None:
        with database.session() as connection:
            load_model(connection, model)
    query = f"""
        SELECT model, clock, computed_to, judged_until, restating, settings ->> 'timezone' AS timezone, settings,
            r.causes, r.restated_from, r.restated_to, s.sweep IS NOT NULL AS is_sweeping, s.champion,
            coalesce((s.sweep -> 'is_urgent')::boolean, false) AS awaits_sweep
        FROM models JOIN (SELECT name AS model, sweep, champion FROM coverwatch.models) s USING (model)
        LEFT JOIN (SELECT * FROM restatements WHERE finished_at IS NULL) r USING (model)
        WHERE {ONE_OR_ALL} ORDER BY model
    """
    return fetch(database, query, model).records


def timezones(scope: QueryContext) -> dict[str, str]:
    """Return each model's time zone, in order of name."""
    rows = scope.rows("SELECT model, settings ->> 'timezone' AS timezone FROM models ORDER BY model")
    return {row["model"]: row["timezone"] for row in rows}


def segment_status(database: Database, model: str | None) -> Table:
    query = f"SELECT * FROM segment_status WHERE {ONE_OR_ALL} ORDER BY model, segment <> 'all', segment"
    return fetch(database, query, model)


def has_scores(database: Database, model: str | None) -> bool:
    """Return whether any model, or the named one, has a score, or had some that retention has removed."""
    query = """
        SELECT FROM coverwatch.models m WHERE (name = %(model)s) IS NOT false
            AND (frozen_at IS NOT NULL OR EXISTS (SELECT FROM coverwatch.scores WHERE model_id = m.id OFFSET 0))
    """
    with database.session() as connection:
        return connection.execute(query, {"model": model}).rowcount > 0


def segments(scope: QueryContext, names: list[str]) -> list[Record]:
    """Return the status of those of the named segments that exist."""
    query = f"""
        SELECT s.*, s.segment IN (
            SELECT segment FROM coverwatch.alerts WHERE {_OPEN_ALERTS} AND severity = 'critical'
        ) AS critical
        FROM segment_status s WHERE s.model = %(model)s AND s.segment = ANY (%(names)s)
    """
    return scope.rows(query, names=names)


def segments_by_urgency(scope: QueryContext) -> list[str]:
    """Return the segments' names: the whole book first, then those that most need attention.

    It ranks by figures of `segment_status`, at a fraction of the cost of reading that view for thousands of segments.
    """
    shift = "(SELECT max(nullif(p / l, 'NaN')) FROM unnest(psi, psi_limit) v (p, l))"
    # A union, since joins take quadratic time on tables that Postgres has not analysed yet.
    query = f"""
        SELECT segment FROM (
            SELECT segment, true AS is_known, NULL::text AS severity, NULL::float8 AS evidence FROM {_SEGMENTS}
            UNION ALL SELECT segment, false, severity, NULL FROM coverwatch.alerts WHERE {_OPEN_ALERTS}
            UNION ALL SELECT segment, false, NULL, evidence FROM (
                SELECT look.* FROM ({_newest_step("early_cusums")}) own, unnest(segments, rise) look (segment, evidence)
                WHERE (SELECT off_because FROM ({_newest_step("signal_states")}) state LIMIT 1) = ''
                UNION ALL {_latest("calibration_cusums", "rise")}
                UNION ALL {_latest("stability", shift)}
            ) figures
        ) facts GROUP BY segment HAVING bool_or(is_known)
        ORDER BY segment <> 'all', bool_or(severity = 'critical') IS NOT true, count(severity) DESC,
            max(evidence) DESC NULLS LAST, segment
    """
    return [row["segment"] for row in scope.rows(query)]


def _newest_step(table: str) -> str:
    """Return SQL for the rows of a model's newest step in a table. They lie together, so they are quick to read."""
    own = f"FROM coverwatch.{table} WHERE model_id = %(model_id)s"
    return f"SELECT * {own} AND at = (SELECT max(at) {own})"


def _latest(table: str, figure: str) -> str:
    """Return SQL for each segment's latest figure. Only those that had no loans in the newest step are looked up."""
    return f"""
        SELECT segment, {figure} FROM ({_newest_step(table)}) newest
        UNION ALL SELECT segment, (
            SELECT {figure} FROM coverwatch.{table}
            WHERE (model_id, segment) = (%(model_id)s, idle.segment) ORDER BY at DESC LIMIT 1
        ) FROM (SELECT segment FROM {_SEGMENTS} EXCEPT SELECT segment FROM ({_newest_step(table)}) newest) idle
    """


def report_months(scope: QueryContext) -> list[str]:
    """Return the months for which a report has been issued."""
    return [row["month"] for row in scope.rows("SELECT month FROM reports WHERE model = %(model)s")]


def first_step(scope: QueryContext) -> Record:
    """Return the time of the model's earliest result, as `at`."""
    return scope.row("SELECT min(at) AS at FROM coverwatch.segments WHERE model_id = %(model_id)s")
