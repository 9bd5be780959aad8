"""The comments and the actions that belong in a period's report."""

from coverwatch.rendering.reviews import actions_table, comments_table
from coverwatch.reporting.document import Section
from coverwatch.reporting.periods import ReviewPeriod
from coverwatch.reporting.sections.statistics import Part
from coverwatch.reporting.subject import Subject
from coverwatch_storage.queries import reviews
from coverwatch_storage.queries.adhoc import Record
from coverwatch_storage.queries.context import QueryContext


def comments_on(scope: QueryContext, period: ReviewPeriod) -> list[Record]:
    """Return the comments on a period, or on a month of it."""
    filed = ((row, ReviewPeriod.named(row["period"])) for row in reviews.comments(scope) if not row["withdrawn_at"])
    return [row for row, own in filed if period.first <= own.first and own.last <= period.last]


def actions_of(scope: QueryContext, period: ReviewPeriod) -> list[Record]:
    """Return the actions that were open at a period's review, or were closed in it, each with its `state` then."""
    rows = []
    for row in reviews.actions(scope):
        closed_in = ReviewPeriod.named(row["closed_in"]).last if row["closed_in"] else period.last + 1
        if ReviewPeriod.named(row["period"]).last <= period.last and closed_in >= period.first:
            state = "closed" if closed_in <= period.last else "overdue" if row["due"] < period.day_after else "open"
            rows.append(row | {"state": state})
    return sorted(rows, key=lambda row: (row["state"] == "closed", row["due"], row["id"]))


def record(subject: Subject) -> Part | None:
    """Report the comments and the actions on the model, if it has any."""
    scope, period = subject.scope, subject.period
    tables = [comments_table(comments_on(scope, period)), actions_table(actions_of(scope, period))]
    tables = [table for table in tables if table.rows]
    return (Section("Comments and actions", tables=tables), []) if tables else None
