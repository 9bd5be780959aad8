"""Writing each period's estimates and each cohort's coverage, with running totals of loans."""

import numpy as np

from coverwatch_monitor.arrays import Floats, Ints, empty, padded
from coverwatch_monitor.data.cohort import Cohort
from coverwatch_monitor.data.loans import Exit, Loans
from coverwatch_monitor.data.results import Columns
from coverwatch_monitor.data.segments import SegmentMembership
from coverwatch_monitor.saved import SavedState
from coverwatch_monitor.settings.task import Task
from coverwatch_monitor.stats.performance import performance, unknown
from coverwatch_monitor.tracks.context import EvaluationContext
from coverwatch_monitor.tracks.curves import CalibrationCurves


class Totals(SavedState):
    """Each segment's accepted loans so far, and those judged with a label."""

    accepted: Ints = empty(np.int64)
    labelled: Ints = empty(np.int64)

    def write_estimates(
        self,
        context: EvaluationContext,
        loans: Loans,
        members: SegmentMembership,
        threshold: Floats,
        curves: CalibrationCurves,
    ) -> None:
        accepted, present = members.where(loans.accepted[members.loan]), members.present
        pd = loans.pd[accepted.loan]
        has_pd = context.settings.has_pd
        expected = (
            performance(accepted, pd, curves.chances(pd, accepted.segment), threshold[accepted.loan])
            if has_pd
            else unknown(accepted)
        )
        expected["mean_pd"] = accepted.mean(pd) if has_pd else expected["default_rate"]
        task = context.settings.conformal
        sizes = task.sizes(loans.outputs(task), loans.draw, threshold)[members.loan]
        self.accepted = padded(self.accepted, len(context.segments)) + accepted.counts
        context.out.add(
            "estimates",
            context.segments.named(present),
            period_start=context.start,
            applicants=members.counts[present],
            accepted=accepted.counts[present],
            not_booked=members.where(loans.exits_by(Exit.NOT_BOOKED)[members.loan]).counts[present],
            withdrawn=members.where(loans.exits_by(Exit.WITHDRAWN)[members.loan]).counts[present],
            accepted_to_date=self.accepted[present],
            review_share=_review_share(task, members, sizes)[present],
            **{name: values[present] for name, values in expected.items()},
        )

    def write_coverage(self, context: EvaluationContext, cohort: Cohort, drift: Columns, threshold: Floats) -> None:
        """Write a cohort's rows. `drift` has the drift track's columns, with an entry for every segment."""
        loans, labelled, usable = cohort.loans, cohort.labelled, cohort.usable
        task, outcome = cohort.task, loans.outcome[usable.loan].astype(np.float64)
        realised = (
            performance(usable, loans.pd[usable.loan], outcome, threshold[usable.loan])
            if context.settings.has_pd
            else unknown(usable)
        )
        covered, sizes = cohort.covered(threshold), task.sizes(loans.outputs(task), loans.draw, threshold)[usable.loan]
        good, bad = (usable.where((outcome == label) & context.settings.has_pd) for label in (0, 1))
        self.labelled = padded(self.labelled, len(context.segments)) + labelled.counts
        columns = {
            "accepted": cohort.members.counts,
            "labelled_to_date": self.labelled,
            "n": labelled.counts,
            "defaults": labelled.sum(loans.outcome[labelled.loan]).astype(np.int64),
            "expected_defaults": labelled.sum(loans.pd[labelled.loan]),
            "issued_coverage": usable.mean(covered[usable.loan]),
            "default_coverage": bad.mean(covered[bad.loan]),
            "good_coverage": good.mean(covered[good.loan]),
            "set_size": usable.mean(sizes),
            "review_share": _review_share(task, usable, sizes),
            "full_share": usable.mean(sizes == task.full_size),
            "auc": realised["auc"],
            "brier": realised["brier"],
            **drift,
        }
        present = cohort.members.present
        rows = {name: values[present] for name, values in columns.items()}
        context.out.add("coverage", context.segments.named(present), cohort_start=context.start, **rows)


def _review_share(task: Task, members: SegmentMembership, sizes: Floats) -> Floats:
    """Return the share of each segment's sets that hold no label or several. Intervals have no review."""
    return np.full(members.segment_count, np.nan) if task.is_interval else members.mean(sizes != 1)
