"""Volume, approvals and Gini of the latest loans. The context gives `until`, after which nothing is shown."""

from datetime import datetime

from coverwatch_storage.ledger.labelling import HAS_LABELS
from coverwatch_storage.queries.adhoc import Record
from coverwatch_storage.queries.context import QueryContext
from coverwatch_storage.queries.segment_series import DECISIONS, ESTIMATED_AUC, JUDGED, KNOWN, RANKING


def book_extent(scope: QueryContext) -> Record:
    """Return when the whole book's periods with applicants begin and end, and whether its volume has an open alert.

    Also return when the segment's begin, and whether the model `has_labels`.
    """
    return scope.row(f"""
        SELECT
            (SELECT period_start FROM coverwatch.estimates WHERE {KNOWN} AND segment = 'all' ORDER BY at LIMIT 1)
                AS first,
            (SELECT max(at) FROM coverwatch.estimates WHERE {KNOWN} AND segment = 'all') AS last,
            EXISTS (
                SELECT FROM coverwatch.alerts WHERE (model_id, segment, signal) = (%(model_id)s, 'all', 'volume')
                    AND fired_at <= %(until)s AND (resolved_at > %(until)s) IS NOT false
            ) AS volume_alert,
            (SELECT period_start FROM coverwatch.estimates WHERE {KNOWN} AND segment = %(segment)s ORDER BY at LIMIT 1)
                AS segment_first,
            {HAS_LABELS} AS has_labels
    """)


def applicants(scope: QueryContext, before: datetime, start: datetime, end: datetime) -> dict[bool, Record]:
    """Return the segment's totals from `start` to `end` under True, and from `before` to `start` under False."""
    query = f"""
        SELECT period_start >= %(window_start)s AS is_latest, sum(applicants) AS applicants, {DECISIONS},
            sum(accepted * nullif(coalesce(mean_pd, default_rate), 'NaN')) / nullif(sum(accepted), 0) AS mean_pd,
            {ESTIMATED_AUC}
        FROM coverwatch.estimates
        WHERE {KNOWN} AND segment = %(segment)s AND period_start >= %(earliest)s AND period_start < %(window_end)s
        GROUP BY 1
    """
    return {row["is_latest"]: row for row in scope.rows(query, earliest=before, window_start=start, window_end=end)}


def latest_backtest(scope: QueryContext) -> Record:
    """Return the segment's latest backtest over a year of matured loans."""
    return scope.row(f"""
        SELECT month_start, n, defaults, {RANKING}, nullif(auc_p, 'NaN') AS auc_p
        FROM coverwatch.backtests WHERE {JUDGED} AND segment = %(segment)s AND span = 'year' AND n > 0
        ORDER BY at DESC LIMIT 1
    """)


def of_segments(scope: QueryContext, segments: list[str], start: datetime, end: datetime) -> list[Record]:
    """Return each segment's applicants and approval rate from `start` to `end`, its Gini and `last_scored`."""
    query = f"""
        SELECT name AS segment, coalesce(e.applicants, 0) AS applicants, e.approval_rate, b.gini, (
            SELECT max(at) FROM coverwatch.estimates WHERE {KNOWN} AND segment = name
        ) AS last_scored
        FROM unnest(%(segments)s::text[]) name LEFT JOIN (
            SELECT segment, sum(applicants) AS applicants,
                sum(accepted + not_booked)::float8 / nullif(sum(applicants - withdrawn), 0) AS approval_rate
            FROM coverwatch.estimates WHERE {KNOWN} AND segment = ANY (%(segments)s) AND at > %(window_start)s
                AND period_start >= %(window_start)s AND period_start < %(window_end)s
            GROUP BY segment
        ) e ON e.segment = name LEFT JOIN (
            SELECT segment, 2 * nullif(auc, 'NaN') - 1 AS gini FROM coverwatch.backtests
            WHERE {KNOWN} AND span = 'year' AND segment = ANY (%(segments)s)
                AND at = (SELECT max(at) FROM coverwatch.backtests WHERE {KNOWN})
        ) b ON b.segment = name
    """
    return scope.rows(query, segments=segments, window_start=start, window_end=end)
