"""Queries on plans' statuses, overrides, and the record of reviews."""

from datetime import datetime
from typing import Literal

from coverwatch_storage.queries.adhoc import Record
from coverwatch_storage.queries.alerts import OF_MODEL
from coverwatch_storage.queries.context import QueryContext
from coverwatch_storage.queries.segment_series import IN_RANGE, KNOWN


def statuses(scope: QueryContext, month_start: datetime | None) -> list[Record]:
    """Return the model's rows of `plan_status` for a month, or else for the latest."""
    query = """
        SELECT * FROM plan_status WHERE model = %(model)s AND month_start = coalesce(%(month)s, (
            SELECT month_start FROM coverwatch.plan_status WHERE model_id = %(model_id)s ORDER BY at DESC LIMIT 1
        ))
        ORDER BY segment <> 'all', segment, measure
    """
    return scope.rows(query, month=month_start)


def status_history(scope: QueryContext, measure: str | None = None) -> list[Record]:
    """Return the statuses of the context's segment in its range of months, oldest first."""
    query = f"""
        SELECT month_start AS time, * FROM coverwatch.plan_status WHERE {KNOWN} AND segment = %(segment)s
            AND {IN_RANGE.format("month_start")} AND (measure = %(measure)s) IS NOT false
        ORDER BY at
    """
    return scope.rows(query, measure=measure)


def segments_past_limits(scope: QueryContext, month_end: datetime) -> list[Record]:
    """Return the segments' amber and red statuses that noise cannot explain, the reds first."""
    query = """
        SELECT * FROM coverwatch.plan_status WHERE (model_id, at) = (%(model_id)s, %(month_end)s) AND segment <> 'all'
            AND status IN ('amber', 'red') AND NOT could_be_noise
        ORDER BY status DESC, n DESC, segment, measure
    """
    return scope.rows(query, month_end=month_end)


def overrides(scope: QueryContext, year_start: datetime) -> list[Record]:
    """Return by side and reason the segment's applicants since `year_start`, and the loans that have matured since."""
    query = f"""
        SELECT side, reason, sum(applicants) AS applicants, sum(n) AS n, sum(defaults) AS defaults,
            sum(applicants) / nullif(sum(sum(applicants)) OVER (PARTITION BY side), 0)::float8 AS share,
            sum(approved) AS approved, sum(expected_defaults::numeric)::float8 AS expected_defaults
        FROM coverwatch.overrides WHERE {KNOWN} AND segment = %(segment)s AND at > %(year_start)s
        GROUP BY side, reason ORDER BY side, reason <> '', sum(applicants) DESC, reason
    """
    return scope.rows(query, year_start=year_start)


def override_rates(scope: QueryContext) -> list[Record]:
    """Return the segment's share of overrides on each side of the cut-off, by month of scoring."""
    return scope.rows(f"""
        SELECT date_trunc('month', period_start, %(zone)s) AS time, side,
            sum(applicants * (reason <> '')::int)::float8 / sum(applicants) AS rate
        FROM coverwatch.overrides
        WHERE {KNOWN} AND segment = %(segment)s AND applicants > 0 AND {IN_RANGE.format("period_start")}
        GROUP BY 1, 2 ORDER BY 1
    """)


def comments(scope: QueryContext) -> list[Record]:
    """Return the comments on the model, or all, oldest first."""
    return scope.rows(f"SELECT * FROM comments WHERE {OF_MODEL} ORDER BY id")


def actions(scope: QueryContext) -> list[Record]:
    """Return the actions on the model, or all, oldest first."""
    return scope.rows(f"SELECT * FROM actions WHERE {OF_MODEL} ORDER BY id")


def entry(scope: QueryContext, kind: Literal["comment", "action"], number: int) -> Record:
    return scope.row(f"SELECT * FROM {kind}s WHERE id = %(number)s", number=number)


def sign_offs(scope: QueryContext) -> list[Record]:
    return scope.rows("SELECT * FROM sign_offs ORDER BY pack_id, signed_at")
