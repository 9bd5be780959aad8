"""How the issued sets have done over many cohorts: in all, for each outcome, and in what they sent to review."""

from coverwatch_storage.queries.adhoc import Record
from coverwatch_storage.queries.context import QueryContext


def _mean(column: str, weight: str = "n") -> str:
    """Return SQL for a weighted mean over the rows that have the figure, in the table `coverage` or in its view."""
    known = f"FILTER (WHERE {column} <> 'NaN')"
    return f"sum(({weight}) * {column}) {known} / nullif(sum({weight}) {known}, 0) AS {column}"


# Rows that were frozen before these figures existed lack them, so each outcome's loans are counted anew.
SET_FIGURES = f"""
    {_mean("default_coverage", "defaults")}, {_mean("good_coverage", "n - defaults")},
    {_mean("review_share")}, {_mean("full_share")},
    coalesce(sum(defaults) FILTER (WHERE default_coverage <> 'NaN'), 0) AS defaulters,
    coalesce(sum(n - defaults) FILTER (WHERE good_coverage <> 'NaN'), 0) AS good_loans
"""


def recent_query(model_id: str, segment: str, until: str = "'infinity'") -> str:
    """Return SQL for the totals of a segment's latest 90 days of matured cohorts. The arguments are SQL too."""
    own = f"(model_id, segment) = ({model_id}, {segment}) AND status <> 'incomplete' AND at <= {until}"
    return f"""
        SELECT sum(n) AS loans, sum(defaults) AS defaults, sum(expected_defaults) AS expected_defaults,
            sum(n * issued_coverage) / sum(n) AS coverage, min(cohort_start) AS first_cohort,
            max(cohort_start) AS last_cohort, {SET_FIGURES}
        FROM coverwatch.coverage
        WHERE {own} AND at > (SELECT max(at) - interval '90 days' FROM coverwatch.coverage WHERE {own})
    """


def recent(scope: QueryContext, segment: str) -> Record:
    """Return the totals of a segment's latest 90 days of matured cohorts up to `until`. `loans` may be None."""
    until = "CASE WHEN %(has_outcomes)s THEN %(until)s::timestamptz END"
    return scope.row(recent_query("%(model_id)s", "%(segment)s", until), segment=segment)
