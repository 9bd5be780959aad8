"""The `missing_labels` signal: cohorts come to judgement without enough of their labels."""

import numpy as np
from msgspec import field

from coverwatch_monitor.arrays import Ints
from coverwatch_monitor.data.impact import Impact
from coverwatch_monitor.data.segments import ALL
from coverwatch_monitor.signals.base import AlertDetails, Readings, Signal, SignalResult, SignalSpec
from coverwatch_monitor.signals.common.hysteresis import Hysteresis, transitions_of
from coverwatch_monitor.signals.events import CohortMatured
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

    def on_cohort_matured(self, context: EvaluationContext, event: CohortMatured) -> SignalResult:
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
        switched = self.hysteresis.update(context, segment, ratio_to_limit, 0.5, weight)

        def explain(row: int, _: int) -> AlertDetails:
            accepted, labelled = int(cohort.members.counts[segment[row]]), int(cohort.labelled.counts[segment[row]])
            message = (
                f"Labels are missing in {context.place(segment[row])}: {labelled:,} of the {accepted:,} accepted "
                f"loans in the cohort of {context.date(context.start)} have one, under the "
                f"{settings.min_labelled:.0%} needed. The cohort is left out of the figures until its labels arrive. "
                'Check the label feed; if it sends only defaults, set label_feed = "defaults_only".'
            )
            impact = Impact(
                title=f"{1 - labelled / accepted:.0%} of the matured loans have had no label"
                + context.where_and_since(segment[row], context.start),
                scope=context.segments.names[segment[row]],
                onset=context.start,
                earliest=context.start,
                usual=f"A cohort is judged only when {settings.min_labelled:.0%} of its loans have a label.",
                loans=accepted - labelled,
            )
            share = labelled / accepted
            return AlertDetails(
                "warning", "data", share, settings.min_labelled, context.start, accepted, message, impact
            )

        share = Readings(segment, loans, cohort.labelled.counts[segment] / loans, low=settings.min_labelled)
        return SignalResult(transitions_of(context, segment, ("",), switched, explain), [share])

    def forget(self, segment: Ints) -> None:
        self.hysteresis.clear(segment)
