"""Exposures and versions for pages and reports. The context gives `until`, after which nothing is shown."""

from coverwatch_storage.queries.adhoc import Record
from coverwatch_storage.queries.context import QueryContext
from coverwatch_storage.queries.segment_series import IN_RANGE, JUDGED, KNOWN


def weighted_rates(scope: QueryContext, bucket: str) -> list[Record]:
    """Return the segment's weighted PD and default rate by `bucket`, and its loans without a usable exposure."""
    query = f"""
        SELECT * FROM (
            SELECT date_trunc(%(bucket)s, period_start, %(zone)s) AS time, sum(accepted) AS accepted,
                sum(missing) AS missing, sum(negative) AS negative, sum(unreadable) AS unreadable,
                sum(expected_exposure) / nullif(sum(exposure), 0) AS predicted
            FROM coverwatch.exposures WHERE {KNOWN} AND segment = %(segment)s AND {IN_RANGE.format("period_start")}
            GROUP BY 1
        ) scored LEFT JOIN (
            SELECT date_trunc(%(bucket)s, cohort_start, %(zone)s) AS time,
                sum(defaulted_exposure) / nullif(sum(exposure), 0) AS actual
            FROM coverwatch.matured_exposures
            WHERE {JUDGED} AND segment = %(segment)s AND {IN_RANGE.format("cohort_start")} GROUP BY 1
        ) matured USING (time) ORDER BY time
    """
    return scope.rows(query, bucket=bucket)


def matured_year(scope: QueryContext, segment: str | None) -> list[Record]:
    """Return for one segment or each the rates of the last twelve months of matured loans, by count and weighted."""
    month = "date_trunc('month', cohort_start AT TIME ZONE %(zone)s)"
    query = f"""
        SELECT segment, min(cohort_start) AS first, max(cohort_start) AS last, count(DISTINCT {month}) AS months,
            sum(n) AS n, sum(exposure) AS exposure, sum(expected_defaults) / sum(n) AS mean_pd,
            sum(defaults)::float8 / sum(n) AS default_rate,
            sum(expected_exposure) / nullif(sum(exposure), 0) AS weighted_pd,
            sum(defaulted_exposure) / nullif(sum(exposure), 0) AS weighted_default_rate
        FROM coverwatch.matured_exposures
        WHERE {JUDGED} AND (segment = %(only)s) IS NOT false AND {month} > (
            SELECT max({month}) - interval '1 year' FROM coverwatch.matured_exposures WHERE {KNOWN} AND segment = 'all'
        )
        GROUP BY segment ORDER BY segment <> 'all', exposure DESC, segment
    """
    return scope.rows(query, only=segment)


def versions_of_month(scope: QueryContext) -> list[Record]:
    """Return the whole book's applicants by version, from `start` on."""
    query = f"""
        SELECT version, sum(n) AS n, sum(n)::float8 / sum(sum(n)) OVER () AS share FROM coverwatch.versions
        WHERE {KNOWN} AND segment = 'all' AND at > %(start)s GROUP BY version ORDER BY n DESC, version
    """
    return scope.rows(query)


def loan_lives(scope: QueryContext) -> list[Record]:
    """Return the segment's months of scoring, if any of its offers has lapsed or any loan has ended early."""
    has_exits = f"""
        SELECT EXISTS (SELECT FROM coverwatch.endings WHERE {KNOWN} AND segment = %(segment)s)
            OR EXISTS (SELECT FROM coverwatch.unbooked WHERE {KNOWN} AND segment = %(segment)s)
            OR EXISTS (SELECT FROM coverwatch.estimates WHERE {KNOWN} AND segment = %(segment)s AND not_booked > 0)
            AS found
    """
    query = """
        SELECT month_start AS time, * FROM loan_lives WHERE (model, segment) = (%(model)s, %(segment)s)
            AND month_start >= %(since)s AND month_start < least(%(before)s, %(until)s)
        ORDER BY month_start
    """
    return scope.rows(query) if scope.row(has_exits)["found"] else []
