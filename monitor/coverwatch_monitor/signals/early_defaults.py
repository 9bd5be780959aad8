"""The `early_defaults` signal: more defaults are being reported than open loans should give by now."""

import numpy as np
from msgspec import field

from coverwatch_monitor.data.impact import Impact
from coverwatch_monitor.data.segments import ALL
from coverwatch_monitor.signals.base import SignalResult, SignalSpec
from coverwatch_monitor.signals.common.outcome_signal import OutcomeSignal, shown_evidence, with_defaults
from coverwatch_monitor.signals.common.outlooks import Outlooks
from coverwatch_monitor.signals.events import DefaultsReported, StepEnded
from coverwatch_monitor.tracks.context import EvaluationContext
from coverwatch_monitor.tracks.expected.effects import EffectsLook
from coverwatch_monitor.tracks.expected.tally import ACTUAL, EXPECTED

# Among more segments than this, only the whole book and those with an alert are fitted.
_MOST_FITTED = 30


class EarlyDefaultsSignal(OutcomeSignal, tag="early_defaults"):
    """Watches reported defaults by vintage, for a change in new lending, and by calendar, for one in all open loans."""

    spec = SignalSpec(
        "early_defaults",
        headline="Open loans are defaulting too fast in {place}",
        advice="Rule out a change in how defaults are reported. If only new lending is affected, look at what changed "
        "in underwriting; if the whole open book is, at the economy. Review the cut-off before these loans mature.",
        share=0.58,
        book_share=0.33,
        rests_on="open",
        reset_on="outcomes",
        role="outcome",
        on_level=True,
        priority=20,
        charts=("evidence", "vintages"),
    )

    off_because: str | None = None
    projected_month: int = 0
    outlooks: Outlooks = field(default_factory=Outlooks)

    def on_step_ended(self, context: EvaluationContext, event: StepEnded) -> None:
        if event.off_because != self.off_because:
            self.off_because = event.off_because
            context.out.add("signal_states", ["all"], signal=self.spec.name, off_because=event.off_because)

    def on_defaults_reported(self, context: EvaluationContext, event: DefaultsReported) -> SignalResult | None:
        if (tally := event.tally) is None:
            return None
        effects, quoted = EffectsLook(context, event.book, event.baseline.chances), set()

        def explained(impact: Impact) -> Impact:
            impact, is_new = self.outlooks.added_to(impact, context, effects)
            if is_new:
                quoted.add(context.segments.find(impact.scope))
            return impact

        transitions, rise, view = self.look(context, tally, with_defaults, explained)
        if not tally.is_current:
            return None
        fall = shown_evidence(view["calendar"].fall.evidence * self.rate(context))
        actual, expected = tally.total(ACTUAL), tally.total(EXPECTED)
        shown = np.flatnonzero(expected > 0)
        figures = {"defaults": actual, "expected_defaults": expected, "rise": rise, "fall": fall}
        arrays, names = {name: row[None, shown] for name, row in figures.items()}, context.segments.named(shown)
        context.out.add("early_cusums", ["all"], period_start=context.start, segments=tuple(names), **arrays)
        self._write_effects(context, effects, quoted)
        return SignalResult(transitions)

    def _write_effects(self, context: EvaluationContext, effects: EffectsLook, quoted: set[int]) -> None:
        """Write the effects and projections that the alerts have quoted, and once a month the others."""
        month, count = context.settings.months.index(context.out.at), len(context.segments)
        if month != self.projected_month:
            alerted = [segment for cause in self.watch.causes for segment in cause.alerts][:_MOST_FITTED]
            self.projected_month, quoted = month, {*quoted, *(range(count) if count <= _MOST_FITTED else alerted), ALL}
        for segment in sorted(quoted):
            effects.write(segment)
