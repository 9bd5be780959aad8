"""Counting the loans that were never booked, and writing when the others ended before their horizon."""

import numpy as np

from coverwatch_monitor.arrays import Bools, Ints
from coverwatch_monitor.data.loans import Exit, Loans
from coverwatch_monitor.data.segments import SegmentMembership
from coverwatch_monitor.times import DATING_SLACK, DAY, NEVER
from coverwatch_monitor.tracks.context import EvaluationContext
from coverwatch_monitor.tracks.expected.vintages import count_by_month


def write_unbooked(context: EvaluationContext, left: Loans, members: SegmentMembership) -> None:
    """Write the accepted applicants whose booking window ended in this period without a loan."""
    unbooked = members.where(left.exits_by(Exit.NOT_BOOKED)[members.loan])
    if len(unbooked.loan):
        names, months, counts = count_by_month(context, left, unbooked)
        context.out.add("unbooked", names, month_start=months, loans=counts)


def write_endings(context: EvaluationContext, ended: Loans, members: SegmentMembership) -> None:
    """Write a matured cohort's exits, with the age in days at each. The view `loan_lives` makes rates of them."""
    assert ended.exit_at is not None
    age = np.maximum(ended.exit_at - ended.scored_at, 0) / DAY
    closed, excluded = ended.exits_by(Exit.CLOSED), ended.exits_by(Exit.EXCLUDED)
    is_early = ended.exit_at < (NEVER if ended.ends_at is None else ended.ends_at - DATING_SLACK)

    def counts(chosen: Bools) -> Ints:
        return members.where(chosen[members.loan]).counts[members.present]

    def ages(chosen: Bools) -> list[list[float]]:
        pairs = members.where(chosen[members.loan])
        in_order = age[pairs.loan][np.lexsort((age[pairs.loan], pairs.segment))]
        return [part.tolist() for part in np.split(in_order, np.cumsum(counts(chosen))[:-1])]

    context.out.add(
        "endings",
        context.segments.named(members.present),
        cohort_start=context.start,
        repaid_early=counts(closed & is_early),
        excluded=counts(excluded),
        default_ages=ages(ended.exits_by(Exit.DEFAULTED)),
        closing_ages=ages(closed),
        exclusion_ages=ages(excluded & (ended.exit_at < NEVER)),
    )
