"""The `missing_labels` signal: cohorts come to judgement without enough of their labels."""

import numpy as np
from msgspec import field

from coverwatch_monitor.arrays import Floats, Ints, empty, padded
from coverwatch_monitor.data.impact import Impact
from coverwatch_monitor.data.segments import ALL
from coverwatch_monitor.signals.base import AlertDetails, Readings, Signal, SignalResult, SignalSpec
from coverwatch_monitor.signals.common.hysteresis import EXCURSION, Hysteresis, evidence_of
from coverwatch_monitor.signals.events import CohortMatured
from coverwatch_monitor.stats.estimates import share_estimate
from coverwatch_monitor.tracks.context import EvaluationContext

# One unlabelled loan makes a tiny segment's cohort incomplete; that alone is worth no alert.
_FEWEST_MISSING_IN_SEGMENT = 10
_FULL_WEIGHT_LOANS = 10


class MissingLabelsSignal(Signal, tag="missing_labels"):
    """Fires on an incomplete cohort, and resolves once most recent cohorts are complete."""

    spec = SignalSpec(
        "missing_labels",
        headline="Matured loans are missing their labels",
        advice="Mend the label feed. The figures are recomputed when the labels arrive.",
        role="labels",
        priority=8,
        charts=("completeness",),
    )

    hysteresis: Hysteresis = field(default_factory=Hysteresis)
    run: Floats = empty(np.float64, 2)  # the loans without a label, and all loans, since the onset

    def on_cohort_matured(self, context: EvaluationContext, event: CohortMatured) -> SignalResult | None:
        if not len(event.cohort.loans):  # none was booked, or all are excluded
            return None
        settings, cohort, segment = context.settings, event.cohort, event.cohort.members.present
        missing = cohort.members.counts - cohort.labelled.counts
        # When the whole book is incomplete, one alert says so for all its segments.
        notable = (missing >= _FEWEST_MISSING_IN_SEGMENT) & ~cohort.incomplete[ALL]
        notable[ALL] = True
        ratio_to_limit = np.where(cohort.incomplete, np.where(notable, np.inf, np.nan), 0)[segment, None]
        loans = cohort.members.counts[segment]
        # A cohort of a few loans says little about the feed.
        weight = (
            2 / settings.window_periods(settings.stability_window) * np.minimum(loans / _FULL_WEIGHT_LOANS, 1)[:, None]
        )
        fired, ended = self.hysteresis.update(context, segment, ratio_to_limit, EXCURSION, weight)
        self.run, goes_on = padded(self.run, len(missing)), self.hysteresis.since[segment] != context.start
        self.run[segment] = self.run[segment] * goes_on + np.column_stack([missing[segment], loans])

        def explain(row: int, _: int) -> AlertDetails:
            (unlabelled, matured), onset = self.run[segment[row]], int(self.hysteresis.since[segment[row], 0])
            impact = Impact(
                kind="missing_labels",
                scope=context.segments.names[segment[row]],
                onset=onset,
                earliest=onset,
                size=missing[segment[row]] / loans[row],
                now=unlabelled / matured,
                estimate=share_estimate(unlabelled, matured),
                loans=int(unlabelled),
            )
            labelled = 1 - unlabelled / matured
            return AlertDetails("warning", "data", labelled, settings.min_labelled, onset, int(matured), impact=impact)

        evidence = evidence_of(context, segment, "", (fired, ratio_to_limit > 1, ended), explain)
        share = Readings(segment, loans, cohort.labelled.counts[segment] / loans, low=settings.min_labelled)
        return SignalResult(readings=[share], evidence=[evidence])

    def forget(self, segment: Ints) -> None:
        self.hysteresis.clear(segment)
