"""The `calibration` signal: matured loans default more often than their PDs allow."""

import numpy as np
from msgspec import field

from coverwatch_monitor.arrays import Ints, empty, padded
from coverwatch_monitor.signals.base import AlertTransition, Signal, SignalResult, SignalSpec
from coverwatch_monitor.signals.common.budget import yearly_rate
from coverwatch_monitor.signals.common.cusum import LOG_RATIOS, RATIOS, Cusum, DefaultEvidence, Rise
from coverwatch_monitor.signals.events import CohortMatured
from coverwatch_monitor.stats.calibration_offset import HIGH, LOW, is_unbounded, shift_odds
from coverwatch_monitor.tracks.context import EvaluationContext


class CalibrationSignal(Signal, tag="calibration"):
    """A risk-adjusted CUSUM (Steiner and others, 2000): each loan is held to its own PD."""

    spec = SignalSpec(
        "calibration",
        headline="Matured loans defaulted more than predicted in {place}",
        advice="Review the cut-off, recalibrate the model, and rebaseline.",
        share=0.425,
        book_share=0.2,
        needs_pd=True,
        reset_on="outcomes",
        role="outcome",
        priority=10,
        charts=("evidence", "defaults"),
    )

    cusum: Cusum = field(default_factory=Cusum)
    next_period: Ints = empty(np.int64)  # the first that a segment's next evidence covers; 0 before any

    def on_cohort_matured(self, context: EvaluationContext, event: CohortMatured) -> SignalResult | None:
        members, levels = event.cohort.usable, event.baseline.levels
        if (unjudged := event.baseline.lacks_level(context.settings)).any():
            members = members.where(~unjudged[members.segment])
        if event.in_reference or not len(members.loan):
            return None
        pd, segment = event.cohort.loans.pd[members.loan], members.present
        season = event.open_book.season_of_cohort(context.settings, context.period)
        high, low = shift_odds(pd, season * levels[members.segment, HIGH]), shift_odds(pd, levels[members.segment, LOW])
        defaults = members.sum(event.cohort.loans.outcome[members.loan])
        normalisers = [members.sum(np.log1p((odds - 1) * (high if odds > 1 else low))) for odds in RATIOS]
        log_likelihood = defaults[:, None] * LOG_RATIOS - np.column_stack(normalisers)

        self.next_period = padded(self.next_period, members.segment_count)
        first_period = np.where(self.next_period[segment] == 0, context.period, self.next_period[segment])
        self.next_period[segment] = context.period + 1
        # Where a default lies in many cohorts, each of them is that much less news.
        overlap = context.overlap
        summary = DefaultEvidence(
            segment,
            first_period,
            loans=members.counts[segment] / overlap,
            defaults=defaults[segment] / overlap,
            expected=members.sum(high)[segment] / overlap,
            information=members.sum(high * (1 - high))[segment] / overlap,
            log_likelihood=log_likelihood[segment] / overlap,
        )
        rate = yearly_rate(context, self.spec, segment, part=1 + context.spare_share / self.spec.share)
        figures, recoveries, rises = self.cusum.update(context, summary, rate)
        figures |= {"defaults": defaults[segment], "expected_defaults": members.sum(high)[segment]}
        context.out.add("calibration_cusums", context.segments.named(segment), period_start=context.start, **figures)
        return SignalResult(recoveries + [_alert(context, rise, levels[rise.own.segment, HIGH]) for rise in rises])

    def forget(self, segment: Ints) -> None:
        self.cusum.clear(segment)


def _alert(context: EvaluationContext, rise: Rise, level: float) -> AlertTransition:
    measured = "" if is_unbounded(np.array(level)) else f" ({level:,.2f} times the predicted odds)"
    basis = "" if level == 1 else f" and for how the reference's loans defaulted{measured}"
    own = rise.own
    counted = f"{own.defaults:,} among {own.loans:,} matured loans"
    if context.settings.is_repeated:
        counted = f"about {own.defaults:,}, each counted once, among the accounts"
    message = (
        f"Defaults have risen in {context.place(own.segment)}: {counted} "
        f"scored since {context.date(own.since)}, where {own.comparison}. The expected number allows for each "
        f"loan's PD{basis}, so the outcomes changed, not just the population."
    )
    what = f"defaults have been {rise.cause.times} those predicted among {context.loans_made}"
    return rise.transition(context, message, own.loans, rise.impact(context, what, lag=0))
