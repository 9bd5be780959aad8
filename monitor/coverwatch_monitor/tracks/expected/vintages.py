"""Reported defaults by the month in which their loans were scored."""

import numpy as np

from coverwatch_monitor.arrays import Ints
from coverwatch_monitor.data.loans import Loans
from coverwatch_monitor.data.segments import SegmentMembership
from coverwatch_monitor.tracks.context import EvaluationContext


def write_vintages(context: EvaluationContext, defaults: Loans, members: SegmentMembership) -> None:
    """Write a period's reported defaults."""
    if len(defaults):
        names, months, counts = count_by_month(context, defaults, members)
        context.out.add("vintages", names, period_start=context.start, month_start=months, defaults=counts)


def count_by_month(
    context: EvaluationContext, loans: Loans, members: SegmentMembership
) -> tuple[list[str], Ints, Ints]:
    """Return segments, months and their numbers of loans. Each loan counts in the month in which its cohort begins."""
    calendar, months = context.settings.calendar, context.settings.months
    extremes = loans.scored_at.min(), loans.scored_at.max()
    first, last = (months.index(calendar.start(calendar.index(int(at)))) for at in extremes)
    starts = np.array([months.start(month) for month in range(first, last + 1)])
    month = np.searchsorted([calendar.boundary_from(int(at)) for at in starts], loans.scored_at, "right") - 1
    cells, counts = np.unique(members.segment * len(starts) + month[members.loan], return_counts=True)
    return context.segments.named(cells // len(starts)), starts[cells % len(starts)], counts
