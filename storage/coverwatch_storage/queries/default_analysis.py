"""Where defaults rose and why, as far as it was known at `until`: effects, past projections and characteristics."""

from coverwatch_storage.queries.adhoc import Record
from coverwatch_storage.queries.context import QueryContext
from coverwatch_storage.queries.segment_series import JUDGED, KNOWN


def effects(scope: QueryContext) -> list[Record]:
    """Return a segment's latest fit of each effect, after the earlier ones that reach further back."""
    return scope.rows(f"""
        SELECT effect, at, month_start, step_months, ratio, low, high FROM (
            SELECT *, min(month_start) OVER (
                PARTITION BY effect ORDER BY at ROWS BETWEEN 1 FOLLOWING AND UNBOUNDED FOLLOWING
            ) AS replaced_from
            FROM coverwatch.default_effects WHERE {JUDGED} AND segment = %(segment)s
        ) fits WHERE (month_start < replaced_from) IS NOT false ORDER BY at
    """)


def past_projections(scope: QueryContext, matured_before: object, age_days: int) -> list[Record]:
    """Return for each matured month its final `default_rate`, and its last projection from up to so many days on."""
    query = """
        SELECT * FROM (
            SELECT DISTINCT ON (month_start) month_start, period_start FROM projections
            WHERE (model, segment) = (%(model)s, %(segment)s) AND month_start < %(matured_before)s
                AND period_start <= month_start + make_interval(days => %(age_days)s)
            ORDER BY month_start, period_start DESC
        ) chosen JOIN projections USING (month_start, period_start)
        WHERE (model, segment) = (%(model)s, %(segment)s) AND default_rate IS NOT NULL
    """
    return scope.rows(query, matured_before=matured_before, age_days=age_days)


def months_with_undated_defaults(scope: QueryContext, since: object) -> list[Record]:
    """Return the months of scoring, from one on, that have a default whose label gives no date."""
    query = """
        SELECT DISTINCT date_trunc('month', s.scored_at, %(zone)s) AS time FROM coverwatch.labels l, LATERAL (
            SELECT scored_at FROM ONLY coverwatch.scores WHERE (model_id, loan_id) = (l.model_id, l.loan_id) OFFSET 0
        ) s
        WHERE l.model_id = %(model_id)s AND is_default AND coalesce(observed_at, defaulted_at) IS NULL
            AND s.scored_at >= %(from_month)s AND s.scored_at < %(until)s AND NOT EXISTS (
                SELECT FROM coverwatch.labels WHERE (model_id, loan_id) = (l.model_id, l.loan_id) AND is_default
                    AND coalesce(observed_at, defaulted_at) <= %(until)s
            )
    """
    return scope.rows(query, from_month=since)


def alerted_signals(scope: QueryContext) -> set[str]:
    """Return the signals that had an alert open in the segment or the whole book."""
    query = """
        SELECT DISTINCT signal FROM coverwatch.alerts WHERE model_id = %(model_id)s AND segment IN (%(segment)s, 'all')
            AND fired_at <= %(until)s AND (resolved_at > %(until)s) IS NOT false
    """
    return {row["signal"] for row in scope.rows(query)}


def characteristics(scope: QueryContext, variables: list[str], most_quarters: int) -> list[Record]:
    """Return the latest quarters of some variables, oldest first. Each row has an array entry for each bin."""
    query = f"""
        SELECT c.* FROM (
            SELECT quarter_start, max(at) AS at FROM coverwatch.characteristics
            WHERE {KNOWN} AND variable = %(first)s GROUP BY 1 ORDER BY 1 DESC LIMIT %(most)s
        ) latest JOIN coverwatch.characteristics c USING (quarter_start, at)
        WHERE model_id = %(model_id)s AND variable = ANY (%(variables)s) ORDER BY quarter_start
    """
    return scope.rows(query, first=variables[0], variables=variables, most=most_quarters)
