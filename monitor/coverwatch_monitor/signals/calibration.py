"""The `calibration` signal: matured loans default more often than their PDs allow."""

import math

from msgspec import field

from coverwatch_monitor.arrays import Floats
from coverwatch_monitor.data.acceptance import Accepted
from coverwatch_monitor.data.impact import Impact
from coverwatch_monitor.signals.base import SignalResult, SignalSpec
from coverwatch_monitor.signals.common.causes import Cause
from coverwatch_monitor.signals.common.outcome_signal import OutcomeSignal, shown_evidence, with_defaults
from coverwatch_monitor.signals.common.outlooks import Outlooks
from coverwatch_monitor.signals.events import CohortMatured
from coverwatch_monitor.tracks.context import EvaluationContext
from coverwatch_monitor.tracks.expected.effects import EffectsLook
from coverwatch_monitor.tracks.expected.tally import ACTUAL, EXPECTED


class CalibrationSignal(OutcomeSignal, tag="calibration"):
    """Watches each cohort's final defaults, which include those that came undated or were corrected."""

    spec = SignalSpec(
        "calibration",
        headline="Matured loans defaulted more than predicted in {place}",
        advice="Review the cut-off, and recalibrate the model. If the new level is expected, accept the incident.",
        share=0.08,
        book_share=0.2,
        needs_pd=True,
        rests_on="matured",
        reset_on="outcomes",
        role="outcome",
        on_level=True,
        priority=10,
        charts=("evidence", "defaults"),
    )

    outlooks: Outlooks = field(default_factory=Outlooks)

    def on_cohort_matured(self, context: EvaluationContext, event: CohortMatured) -> SignalResult | None:
        if (tally := event.tally) is None:
            return None
        effects = EffectsLook(context, event.book, event.baseline.chances)

        def explained(impact: Impact) -> Impact:
            return self.outlooks.added_to(impact, context, effects, is_matured=True)[0]

        transitions, rise, view = self.look(context, tally, with_defaults, explained)
        figures = {
            "defaults": (tally.total(ACTUAL) * context.overlap).round(),
            "expected_defaults": tally.total(EXPECTED) * context.overlap,
            "rise": rise,
            "fall": shown_evidence(view["vintage"].fall.evidence * self.rate(context)),
        }
        present = event.cohort.usable.present
        rows = {name: column[present] for name, column in figures.items()}
        context.out.add("calibration_cusums", context.segments.named(present), period_start=context.start, **rows)
        return SignalResult(transitions)

    def on_accepted(self, context: EvaluationContext, event: Accepted) -> None:
        """Expect also a rise that was accepted before its loans matured."""
        super().on_accepted(context, event)
        impact = event.impact
        if event.key[0] != self.spec.name and impact.defaults and impact.expected_defaults and not impact.group:
            segment, onset = context.segments.find(impact.scope), context.settings.calendar.index(impact.onset)
            size = math.log(impact.defaults / impact.expected_defaults)
            self.watch.assume(Cause(0, segment, "vintage", onset, onset, onset, size))

    def rate(self, context: EvaluationContext) -> Floats:
        return super().rate(context) * (1 + context.spare_share / self.spec.share)
