"""Queries that summarise models and their segments, for commands and pages."""

from coverwatch_storage.db.connection import Database
from coverwatch_storage.models.records import load_model
from coverwatch_storage.queries.adhoc import Record, Table, fetch
from coverwatch_storage.queries.alerts import FIRING, ONE_OR_ALL
from coverwatch_storage.queries.context import QueryContext


def models(database: Database, model: str | None) -> list[Record]:
    """Return every model, or the named one, which must exist."""
    if model is not None:
        with database.session() as connection:
            load_model(connection, model)
    query = f"""
        SELECT model, clock, computed_to, judged_until, restating, settings ->> 'timezone' AS timezone, settings,
            r.causes, r.restated_from, r.restated_to, s.sweep IS NOT NULL AS is_sweeping,
            coalesce((s.sweep -> 'is_urgent')::boolean, false) AS awaits_sweep
        FROM models JOIN (SELECT name AS model, sweep FROM coverwatch.models) s USING (model)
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


def ledger_totals(database: Database, model: str) -> Record:
    """Count a model's loans, those with labels, labels without a score, judged loans and firing alerts."""
    query = f"""
        SELECT m.clock, m.settings ->> 'timezone' AS timezone, ledger.*,
            (SELECT coalesce(sum(n), 0)::bigint FROM coverage WHERE (model, segment) = (m.name, 'all')) AS judged,
            (SELECT count(*) FROM alerts WHERE model = m.name AND {FIRING}) AS firing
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


def later_scores(database: Database, model: str) -> int:
    """Count the scores that were not kept because their id has an earlier one."""
    query = """
        SELECT count(DISTINCT (loan_id, scored_at)) - count(DISTINCT loan_id) AS later FROM coverwatch.score_versions
        WHERE model_id = (SELECT id FROM coverwatch.models WHERE name = %s)
    """
    return int(fetch(database, query, model).records[0]["later"])


def segments(scope: QueryContext, only: str | None = None) -> list[Record]:
    """Return the segments' status: the whole book first, then those that most need attention."""
    query = f"""
        SELECT s.*, coalesce(a.critical, false) AS critical FROM segment_status s LEFT JOIN (
            SELECT segment, bool_or(severity = 'critical') AS critical FROM alerts
            WHERE model = %(model)s AND {FIRING} GROUP BY segment
        ) a USING (segment)
        WHERE s.model = %(model)s AND (%(only)s::text IS NULL OR s.segment = %(only)s)
        ORDER BY segment <> 'all', critical DESC, alerts_firing DESC,
            greatest(calibration_rise, early_defaults_rise, psi / psi_limit) DESC NULLS LAST, segment
    """
    return scope.rows(query, only=only)


def report_months(scope: QueryContext) -> list[str]:
    """Return the months for which a report has been issued."""
    return [row["month"] for row in scope.rows("SELECT month FROM reports WHERE model = %(model)s")]


def first_step(scope: QueryContext) -> Record:
    """Return the time of the model's earliest result, as `at`."""
    return scope.row("SELECT min(at) AS at FROM coverwatch.segments WHERE model_id = %(model_id)s")


def scores_set_apart(database: Database, model: str) -> Record:
    """Count a model's scores that were made in default, and its defaults dated well before their loan's score."""
    query = """
        SELECT
            CASE WHEN repeated THEN (
                SELECT count(*) FROM coverwatch.account_scores WHERE model_id = m.id AND pd >= 1
            ) + (
                SELECT count(*) FROM (
                    SELECT DISTINCT loan_id FROM coverwatch.labels WHERE model_id = m.id AND is_default
                ) d, LATERAL (
                    SELECT FROM loans WHERE (model, id) = (m.name, d.loan_id) AND pd < 1 AND in_default OFFSET 0
                ) s
            ) END AS in_default,
            (SELECT count(DISTINCT id) FROM labels WHERE model = m.name AND before_score) AS early_defaults
        FROM coverwatch.models m WHERE name = %s
    """
    return fetch(database, query, model).records[0]
