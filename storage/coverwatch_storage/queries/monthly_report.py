"""The monthly report's queries. The context gives the month's `start` and `until`, and `year_start`, a year before."""

from datetime import datetime

from coverwatch_storage.ledger.write import LABEL_TIME
from coverwatch_storage.queries.adhoc import Record
from coverwatch_storage.queries.context import QueryContext
from coverwatch_storage.queries.issued_sets import SET_FIGURES

_BY_SEGMENT = "ORDER BY segment <> 'all', segment"
# Sums of hashes, so that neither the order of arrival nor the size of the ledger matters.
_HASH_SUM = "count(*) || ':' || coalesce(sum(('x' || encode(substr(sha256({}), 1, 8), 'hex'))::bit(64)::bigint), 0)"
_SCORE = """
    textsend(loan_id) || timestamptz_send(scored_at) || float8send(pd) || boolsend(accepted) || textsend(attributes)
        || coalesce(textsend(no_loan), '')
"""
_LABEL = """
    textsend(loan_id) || coalesce(boolsend(is_default), '') || timestamptz_send(coalesce(observed_at, 'infinity'))
        || timestamptz_send(coalesce(defaulted_at, 'infinity')) || textsend(coalesce(tape_status, ''))
        || float8send(coalesce(value, 'NaN'))
        || coalesce('a' || timestamptz_send(arrears_at), '') || coalesce('c' || timestamptz_send(cured_at), '')
        || coalesce('s' || timestamptz_send(scored_at), '') || coalesce('b' || timestamptz_send(booked_at), '')
        || coalesce('e' || timestamptz_send(closed_at), '') || coalesce('x' || textsend(excluded), '')
        || coalesce('l' || float8send(loss), '')
"""


def coverage(scope: QueryContext, since: str) -> list[Record]:
    """Return each segment's coverage over the cohorts judged from `since` (`start` or `year_start`) to `until`."""
    return scope.rows(f"""
        SELECT segment, min(cohort_start) AS first_cohort, max(cohort_start) AS last_cohort, sum(n) AS n,
            sum(defaults) AS defaults, sum(expected_defaults) AS expected_defaults,
            sum(n * issued_coverage) / sum(n) AS issued, {SET_FIGURES},
            sum(n * reference_coverage) / sum(n) FILTER (WHERE status = 'judged') AS frozen
        FROM coverage WHERE model = %(model)s AND status <> 'incomplete' AND judged_at > %({since})s
            AND judged_at <= %(until)s AND %(has_outcomes)s
        GROUP BY segment {_BY_SEGMENT}
    """)


def levels(scope: QueryContext) -> list[Record]:
    """Return each segment's alpha_t at the end of the month."""
    return scope.rows(f"""
        SELECT * FROM (
            SELECT DISTINCT ON (segment) segment, cohort_start, alpha_t, band_low, band_high FROM coverage
            WHERE model = %(model)s AND band_low IS NOT NULL AND judged_at > %(year_start)s
                AND judged_at <= %(until)s AND %(has_outcomes)s
            ORDER BY segment, judged_at DESC
        ) latest {_BY_SEGMENT}
    """)


def stability(scope: QueryContext) -> list[Record]:
    """Return each variable's PSI in each segment's last period of the month, or of the last month that had any."""
    return scope.rows("""
        SELECT segment, period_start, n, v.* FROM (
            SELECT DISTINCT ON (segment) * FROM coverwatch.stability
            WHERE model_id = %(model_id)s AND at <= %(until)s AND at > (
                SELECT date_trunc('month', max(at) - interval '1 microsecond', %(zone)s) FROM coverwatch.stability
                WHERE model_id = %(model_id)s AND at > %(year_start)s AND at <= %(until)s
            )
            ORDER BY segment, at DESC
        ) s, unnest(variables, psi, psi_limit) v (variable, psi, psi_limit)
        WHERE v.psi <> 'NaN' ORDER BY segment <> 'all', v.psi / v.psi_limit DESC, segment, variable
    """)


def groups(scope: QueryContext) -> list[Record]:
    """Return the latest fairness measures of each protected group."""
    return scope.rows("""
        SELECT v.* FROM fairness v JOIN (
            SELECT segment, measure, max(period_start) AS period_start FROM coverwatch.fairness
            WHERE model_id = %(model_id)s AND at > %(year_start)s AND at <= %(until)s GROUP BY 1, 2
        ) f ON (f.segment, f.measure, f.period_start) = (v.protected_group, v.measure, v.period_start)
        WHERE model = %(model)s ORDER BY protected_group
    """)


def backtests(scope: QueryContext, month: Record) -> list[Record]:
    query = (
        "SELECT * FROM backtests WHERE (model, span, month_start) = (%(model)s, 'year', %(month)s) AND n > 0 "
        f"{_BY_SEGMENT}"
    )
    return scope.rows(query, month=month["month_start"]) if month else []


def applicants(scope: QueryContext) -> list[Record]:
    return scope.rows(f"""
        SELECT segment, sum(applicants) FILTER (WHERE at > %(start)s) AS applicants,
            sum(applicants - accepted - not_booked - withdrawn) FILTER (WHERE at > %(start)s) AS declined,
            sum(applicants) AS year_applicants, sum(applicants - accepted - not_booked - withdrawn) AS year_declined
        FROM coverwatch.estimates WHERE model_id = %(model_id)s AND at > %(year_start)s AND at <= %(until)s
        GROUP BY segment {_BY_SEGMENT}
    """)


def completeness(scope: QueryContext) -> list[Record]:
    """Return the share of accepted loans that have a label, by month of scoring."""
    return scope.rows("""
        SELECT date_trunc('month', cohort_start, %(zone)s) AS month, sum(accepted) AS accepted, sum(n) AS labelled,
            sum(n)::float8 / sum(accepted) AS share, count(*) FILTER (WHERE status = 'incomplete') AS incomplete
        FROM coverage WHERE (model, segment) = (%(model)s, 'all') AND judged_at > %(year_start)s
            AND judged_at <= %(until)s AND %(has_outcomes)s
        GROUP BY 1 ORDER BY 1
    """)


def restatements(scope: QueryContext, acted_by: datetime) -> list[Record]:
    """Return the restatements from the month's start to the wall time `acted_by` that changed results up to its end."""
    query = """
        SELECT started_at, array_to_string(causes, '; ') AS causes, restated_from, restated_to, changed_rows
        FROM restatements
        WHERE model = %(model)s AND changed_rows > 0 AND started_at > %(start)s AND restated_from <= %(until)s
            AND started_at < %(acted_by)s
        ORDER BY 1
    """
    return scope.rows(query, acted_by=acted_by)


def references(scope: QueryContext) -> list[Record]:
    return scope.rows("""
        SELECT * FROM reference_history WHERE model = %(model)s AND (valid_from < %(until)s) IS NOT false
        ORDER BY valid_from NULLS FIRST
    """)


def ledger_fingerprint(scope: QueryContext) -> Record:
    """Count and hash the events dated before the month's end, and the undated labels."""
    return scope.row(f"""
        SELECT split_part(s, ':', 1)::bigint AS scores, split_part(l, ':', 1)::bigint AS labels,
            encode(sha256(textsend(s || '/' || l)), 'hex') AS fingerprint
        FROM (
            SELECT {_HASH_SUM.format(_SCORE)} AS s FROM coverwatch.scores WHERE model_id = %(model_id)s
                AND scored_at < %(until)s
        ) scores, (
            SELECT {_HASH_SUM.format(_LABEL)} AS l FROM coverwatch.labels
            WHERE model_id = %(model_id)s AND coalesce({LABEL_TIME}, '-infinity') < %(until)s
        ) labels
    """)
