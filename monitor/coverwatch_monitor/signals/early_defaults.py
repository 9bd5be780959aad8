"""The `early_defaults` signal: more defaults are being reported than open loans should give by now."""

import numpy as np
from msgspec.structs import replace

from coverwatch_monitor.data.impact import Estimate, Impact, Outlook
from coverwatch_monitor.data.segments import ALL
from coverwatch_monitor.signals.base import SignalResult, SignalSpec
from coverwatch_monitor.signals.common.margin import BASE, EXCESS
from coverwatch_monitor.signals.common.outcome_signal import OutcomeSignal, shown_evidence, with_defaults
from coverwatch_monitor.signals.events import DefaultsReported, StepEnded
from coverwatch_monitor.tracks.context import EvaluationContext
from coverwatch_monitor.tracks.expected.projections import Projection, write_projection
from coverwatch_monitor.tracks.expected.tally import ACTUAL, EXPECTED

# Among more segments than this, only the whole book and those with an alert are projected.
_MOST_PROJECTED = 30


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
        priority=20,
        charts=("evidence", "vintages"),
    )

    off_because: str | None = None
    projected_month: int = 0

    def on_step_ended(self, context: EvaluationContext, event: StepEnded) -> None:
        if event.off_because != self.off_because:
            self.off_because = event.off_because
            context.out.add("signal_states", ["all"], signal=self.spec.name, off_because=event.off_because)

    def on_defaults_reported(self, context: EvaluationContext, event: DefaultsReported) -> SignalResult | None:
        if (tally := event.tally) is None:
            return None
        transitions, rise, view = self.look(context, tally, lambda impact: self._completed(context, event, impact))
        if not tally.is_current:
            return None
        fall = shown_evidence(view["calendar"].fall.evidence * self.rate(context))
        actual, expected = tally.total(ACTUAL), tally.total(EXPECTED)
        shown = np.flatnonzero(expected > 0)
        figures = {"defaults": actual, "expected_defaults": expected, "rise": rise, "fall": fall}
        arrays, names = {name: row[None, shown] for name, row in figures.items()}, context.segments.named(shown)
        context.out.add("early_cusums", ["all"], period_start=context.start, segments=tuple(names), **arrays)
        self._write_projections(context, event, {context.segments.positions[one.segment] for one in transitions})
        return SignalResult(transitions)

    def _completed(self, context: EvaluationContext, event: DefaultsReported, impact: Impact) -> Impact:
        """Add where the first whole month that is affected, and far from mature, is heading."""
        impact, projection = with_defaults(impact), self._project(context, event, context.segments.find(impact.scope))
        if impact.ended_at is not None or projection is None:
            return impact
        wanted = (projection.month_start >= impact.onset) & (
            projection.defaults < projection.projected * projection.n / 2
        )
        if not wanted.any():
            return impact
        at = int(wanted.argmax())
        rate = Estimate(projection.low[at], projection.projected[at], projection.high[at])
        return replace(impact, outlook=Outlook(int(projection.month_start[at]), projection.predicted[at], rate))

    def _project(self, context: EvaluationContext, event: DefaultsReported, segment: int) -> Projection | None:
        """Project a segment's open months. A change in all its open loans is taken to last."""
        current, families = None, context.settings.families
        for cause in self.watch.causes:
            if cause.axis == "calendar" and context.segments.relation(cause.segment, families).inside[segment]:
                margin = self.watch.margins["calendar"]
                sums = margin.sums[:, margin.position(cause.onset) :, segment].sum(axis=1)
                current = sums[EXCESS] + sums[BASE], sums[BASE]
        return event.book.project(context, segment, current)

    def _write_projections(self, context: EvaluationContext, event: DefaultsReported, quoted: set[int]) -> None:
        """Write those that the alerts have quoted, and once a month the others."""
        month, count = context.settings.months.index(context.out.at), len(context.segments)
        if month != self.projected_month:
            alerted = [segment for cause in self.watch.causes for segment in cause.alerts][:_MOST_PROJECTED]
            self.projected_month, quoted = (
                month,
                {*quoted, *(range(count) if count <= _MOST_PROJECTED else alerted), ALL},
            )
        for segment in sorted(quoted):
            if (projection := self._project(context, event, segment)) is not None:
                write_projection(context, segment, projection)
