"""The `fairness` signal: a protected group fares worse than others, beyond the tolerance and beyond noise."""

from dataclasses import replace

import numpy as np
from msgspec import field
from scipy.special import ndtri

from coverwatch_monitor.arrays import Bools, Floats, ratio
from coverwatch_monitor.data.impact import Cause, Impact
from coverwatch_monitor.data.loans import UNLABELLED, Loans
from coverwatch_monitor.data.segments import ALL
from coverwatch_monitor.signals.base import AlertDetails, AlertTransition, Signal, SignalResult, SignalSpec
from coverwatch_monitor.signals.common.budget import chance_per_look
from coverwatch_monitor.signals.common.hysteresis import Hysteresis, evidence_of
from coverwatch_monitor.signals.events import CohortMatured, PeriodClosed
from coverwatch_monitor.stats.conformal import needs_review
from coverwatch_monitor.stats.estimates import share_estimate
from coverwatch_monitor.times import parse_duration
from coverwatch_monitor.tracks.context import EvaluationContext
from coverwatch_monitor.tracks.fairness import FEWEST_APPLICANTS, FairnessTrack, GroupRates, Measure

_MEASURES = 3


class FairnessSignal(Signal, tag="fairness"):
    """Compares the protected groups' rates. Its alerts name a group where others name a segment."""

    spec = SignalSpec(
        "fairness",
        headline="A fairness gap in {variable} in {place}",
        advice="Review the policy and the model for this group.",
        share=0.014,
        reset_on="outcomes",
        role="consequence",
        priority=40,
        charts=("group_rates",),
    )

    track: FairnessTrack = field(default_factory=FairnessTrack)
    hysteresis: dict[Measure, Hysteresis] = {}

    def on_period_closed(self, context: EvaluationContext, event: PeriodClosed) -> SignalResult | None:
        if not context.settings.protected:
            return None
        decided = event.loans.take(event.loans.decided)
        result = self._compare(context, "approval", decided, decided.approved)
        if context.settings.has_pd:
            review = self._compare(context, "review", event.loans, needs_review(event.loans.pd, event.threshold))
            return SignalResult(result.transitions + review.transitions, evidence=result.evidence + review.evidence)
        return result

    def on_cohort_matured(self, context: EvaluationContext, event: CohortMatured) -> SignalResult | None:
        cohort = event.cohort
        if not context.settings.protected or event.superseded or not cohort.usable.counts[ALL]:
            return None
        labelled = cohort.loans.outcome != UNLABELLED
        covered = cohort.covered(event.threshold)[labelled]
        return self._compare(context, "coverage", cohort.loans.take(labelled), covered)

    def _compare(self, context: EvaluationContext, measure: Measure, loans: Loans, hit: Bools) -> SignalResult:
        rates = self.track.compare(measure, context.settings, context.period, loans, hit)
        if not self.track.groups:  # no protected field has been recorded yet
            return SignalResult()
        context = replace(context, segments=self.track.groups)
        hysteresis = self.hysteresis.setdefault(measure, Hysteresis())
        settings, groups = context.settings, len(context.segments)
        rate = np.array([settings.false_alerts_per_year * self.spec.share])
        # Choosing the best-treated group as the standard is a comparison with each of them.
        z = -float(ndtri(chance_per_look(context, rate, tests=_MEASURES * groups * max(groups - 1, 1)))[0])
        gap, error, tolerance = _shortfall(rates, settings.min_impact_ratio, settings.max_fairness_gap)
        repeats = context.rescoring.scores_in(settings, parse_duration(settings.fairness_window))
        limit = tolerance + z * error * np.sqrt(repeats)
        # Applicants whose group is unknown are shown, but are no group to alert on.
        enough = rates.known & (np.minimum(rates.size, rates.other_size) >= FEWEST_APPLICANTS)
        ratio_to_limit = np.where(enough, gap / limit, np.nan)
        weight = 2 / settings.window_periods(settings.fairness_window)
        fired, ended = hysteresis.update(
            context, rates.group, ratio_to_limit[:, None], (tolerance / limit)[:, None], weight
        )
        shown_limit = np.maximum(1 - limit, 0) if rates.measure == "approval" else limit

        def explain(row: int, _: int) -> AlertDetails:
            since = int(hysteresis.since[rates.group[row], 0])
            return _explain(context, rates, row, since, shown_limit[row], gap[row])

        context.out.add(
            "fairness",
            context.segments.named(rates.group),
            measure=measure,
            period_start=context.start,
            n=rates.size.astype(np.int64),
            rate=ratio(rates.hits, rates.size),
            compared_with=rates.other_names,
            compared_n=rates.other_size.astype(np.int64),
            compared_rate=ratio(rates.other_hits, rates.other_size),
            alert_limit=np.where(enough, shown_limit, np.nan),
        )
        # A group that has left the window altogether will bring no more evidence.
        gone = np.flatnonzero(hysteresis.firing[:, 0] & (self.track.sizes(measure)[: len(hysteresis.firing)] == 0))
        hysteresis.clear(gone)
        expired = [AlertTransition(name, measure, change="expired") for name in context.segments.named(gone)]
        evidence = evidence_of(context, rates.group, measure, (fired, ratio_to_limit[:, None] > 1, ended), explain)
        return SignalResult(expired, evidence=[evidence])


def _shortfall(rates: GroupRates, min_ratio: float, max_gap: float) -> tuple[Floats, Floats, float]:
    """Return how much worse each group fares, its standard error, and how much is tolerated."""
    own = (rates.hits + 0.5) / (rates.size + 1)
    other = (rates.other_hits + 0.5) / (rates.other_size + 1)
    if rates.measure == "approval":  # the ratio's shortfall from one, tested as own < min_ratio * other
        tolerated = np.maximum(own, min_ratio * other)
        variance = tolerated * (1 - tolerated) / (rates.size + 1)
        variance += min_ratio**2 * other * (1 - other) / (rates.other_size + 1)
        return 1 - own / other, np.sqrt(variance) / other, 1 - min_ratio
    variance = own * (1 - own) / (rates.size + 1) + other * (1 - other) / (rates.other_size + 1)
    return (own - other) * (1 if rates.measure == "review" else -1), np.sqrt(variance), max_gap


def _explain(
    context: EvaluationContext, rates: GroupRates, row: int, since: int, limit: float, gap: float
) -> AlertDetails:
    own, other = share_estimate(rates.hits[row], rates.size[row]), rates.other_hits[row] / rates.other_size[row]
    impact = Impact(
        kind="fairness",
        scope=context.segments.names[rates.group[row]],
        onset=since,
        earliest=since,
        size=gap,
        now=own.centre,
        before=other,
        estimate=own,
        label=rates.other_names[row],
        loans=int(rates.size[row]),
    )
    value = own.centre / other if rates.measure == "approval" else abs(own.centre - other)
    cause: Cause = "outcomes" if rates.measure == "coverage" else "population"
    return AlertDetails("warning", cause, value, limit, since, int(rates.size[row]), impact=impact)
