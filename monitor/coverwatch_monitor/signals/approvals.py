"""The `approvals` signal: the approval rate moves by more than the applicants' PDs explain."""

from functools import partial

import numpy as np
from msgspec import field, structs

from coverwatch_monitor.arrays import Floats, Ints, empty, padded, ratio
from coverwatch_monitor.data.acceptance import Accepted
from coverwatch_monitor.data.impact import Cause, Impact, Severity
from coverwatch_monitor.data.loans import Loans
from coverwatch_monitor.data.segments import ALL, SegmentMembership
from coverwatch_monitor.signals.base import Readings, ReadingsChart, Signal, SignalResult, SignalSpec
from coverwatch_monitor.signals.common.materiality import accepted_segments
from coverwatch_monitor.signals.common.share_alerts import (
    as_fall,
    chart_limits,
    date_within_period,
    healthy_range,
    look_of,
    share_evidence,
    shown_segments,
)
from coverwatch_monitor.signals.events import PeriodClosed, ReferenceOpened
from coverwatch_monitor.stats.detection.share_charts import EXPECTED, LOANS, Excursion, Sensitivity, ShareCharts
from coverwatch_monitor.stats.weights import as_effective
from coverwatch_monitor.tracks.context import EvaluationContext

_SENSITIVITY = Sensitivity(odds_ratio=1.75, points=0.04, variation=0.2)
_ASPECTS = ("rise", "fall")
# Bands of PD, an eighth wide in log odds, so that a sharp cut-off is blurred within only one.
_LOG_ODDS = np.arange(-9, 4, 1 / 8)
_EDGES = 1 / (1 + np.exp(-_LOG_ODDS))
# A band with few applicants borrows from its neighbours, and one with none from the nearest that has any.
_CLOSENESS = np.exp(-2.0 * np.abs(np.subtract.outer(*[np.arange(len(_EDGES) + 1)] * 2)))
_FEWEST_APPLICANTS, _ENOUGH_APPLICANTS = 100, 500


class ApprovalsSignal(Signal, tag="approvals"):
    """Compares each segment's approvals with the rate at which the reference approved applicants of the same PD."""

    spec = SignalSpec(
        "approvals",
        headline="The approval rate has moved in {place}",
        advice="Ask who changed the cut-off or a policy rule. If the change is intended, accept the incident.",
        share=0.009,
        needs_pd=True,
        reset_on="population",
        role="decision",
        priority=45,
        charts=(
            ReadingsChart(
                "Approval rate",
                "The limits show how far chance can move a period's rate from the one that its applicants' PDs imply.",
                "percent",
            ),
        ),
    )

    bands: Floats = field(default_factory=lambda: np.zeros((2, len(_EDGES) + 1)))  # approved, and all applicants
    rates: Floats = empty(np.float64)  # for each band
    offsets: Floats = empty(np.float64, 2)  # each segment's approvals beyond those rates, and its applicants
    allowed: Floats = empty(np.float64, 2)  # the rise and the fall of each segment's rate that have been accepted
    charts: ShareCharts = field(default_factory=ShareCharts)

    def on_reference(self, context: EvaluationContext, event: ReferenceOpened) -> None:
        # A file without a single decline holds only the loans that were made, and says nothing of the policy.
        if (event.loans.decided & ~event.loans.approved).any():
            self._learn(context, event.loans, _decided(event.loans, event.members), everywhere=True)

    def on_period_closed(self, context: EvaluationContext, event: PeriodClosed) -> SignalResult | None:
        loans, members = event.loans, _decided(event.loans, event.members)
        self.offsets = padded(self.offsets, members.segment_count)
        if event.in_reference or self.offsets[ALL, 1] < _ENOUGH_APPLICANTS:
            self._learn(context, loans, members, everywhere=True)
            return None
        counts, known = _counts(loans, members), self.offsets[:, 1]
        (hits, applicants, _), band = counts, np.searchsorted(_EDGES, loans.pd)
        offset = self.offsets[:, 0] / np.maximum(known, 1) - self.offsets[ALL, 0] / known[ALL]
        rate = np.clip(members.sum(self.rates[band][members.loan]) / np.maximum(applicants, 1) + offset, 0, 1)
        # Two standard errors of what the reference taught.
        doubt = 2 * np.sqrt((rate * (1 - rate) + 1 / (known + 1)) / (known + 1))
        limits = chart_limits(context, self.spec, len(_ASPECTS)) * (known >= _FEWEST_APPLICANTS)
        self.allowed = padded(self.allowed, len(rate))
        expected = np.column_stack([rate + doubt, 1 - rate + doubt]) + self.allowed
        events, _ = self.charts.update(look_of(context), counts, limits, _SENSITIVITY, expected)
        date_within_period(context, self.charts, event, partial(_counts, loans))
        evidence = share_evidence(context, self.charts, events, lambda column: ("", _ASPECTS[column]), _judge)
        if (known[members.present] < _ENOUGH_APPLICANTS).any():
            self._learn(context, loans, members, everywhere=False)
        shown = shown_segments(self.charts, applicants)
        readings = Readings(
            shown, applicants[shown], hits[shown, 0] / applicants[shown], *healthy_range(rate[shown], applicants[shown])
        )
        return SignalResult(readings=[readings], evidence=evidence)

    def on_accepted(self, context: EvaluationContext, event: Accepted) -> None:
        if event.key[0] == self.spec.name:
            side = _ASPECTS.index(event.key[3])
            firing, course = self.charts.firing[:, side], self.charts.course[:, side]
            segment, parts = accepted_segments(context, event, self.spec.name, firing, self.offsets[:, 1])
            self.allowed = padded(self.allowed, len(firing))
            allowed, expected = self.allowed[segment, side], ratio(course[segment, EXPECTED], course[segment, LOANS])
            own = allowed + self.charts.latest_shares(segment, side, np.nan) - expected
            # A segment that has no alert of its own is allowed its part of the scope's move.
            self.allowed[segment, side] = np.fmax(own, np.maximum(allowed, parts * (event.impact.size or 0)))
            self.charts.clear(segment, side)

    def forget(self, segment: Ints) -> None:
        self.charts.clear(segment)

    def _learn(self, context: EvaluationContext, loans: Loans, members: SegmentMembership, *, everywhere: bool) -> None:
        """Add applicants to the rates and the offsets, or only to the offsets of segments that have too few."""
        band, self.offsets = np.searchsorted(_EDGES, loans.pd), padded(self.offsets, members.segment_count)
        worth = as_effective(loans.weights) * loans.decided
        if everywhere and worth.any():
            self.bands += [np.bincount(band, weight, len(_EDGES) + 1) for weight in (worth * loans.approved, worth)]
            approved, applicants = self.bands + 3 * (near := self.bands @ _CLOSENESS) / near[1]
            self.rates = approved / applicants
            self.charts.update(look_of(context), _counts(loans, members), None, _SENSITIVITY)
        wanted = everywhere | ((self.offsets[:, 1] < _ENOUGH_APPLICANTS) & ~self.charts.firing.any(axis=1))
        beyond = members.sum((worth * (loans.approved - self.rates[band]))[members.loan])
        self.offsets += np.column_stack([beyond, members.sum(worth[members.loan])]) * np.reshape(wanted, (-1, 1))


def _decided(loans: Loans, members: SegmentMembership) -> SegmentMembership:
    """Leave out those who withdrew: they are neither approved nor declined."""
    return members if loans.exit is None else members.where(loans.decided[members.loan])


def _counts(loans: Loans, members: SegmentMembership) -> tuple[Floats, Floats, Floats]:
    """Return the approved and the declined, the applicants, and for each of those the mean PD of the approved."""
    members = _decided(loans, members)
    worth = None if loans.weight is None else as_effective(loans.weight)
    accepted = loans.approved if worth is None else worth * loans.approved
    applicants, approved = members.total(worth), members.sum(accepted[members.loan])
    pd_sum = members.sum((loans.pd * accepted)[members.loan]) * applicants / np.maximum(approved, 1)
    return np.column_stack([approved, applicants - approved]), applicants, pd_sum


def _judge(segment: int, column: int, found: Excursion, rise: Impact) -> tuple[Severity, Cause, Impact]:
    """The smallest move that is watched for is a decision that someone should know of."""
    return "warning", "policy", structs.replace(as_fall(rise) if column else rise, kind="approvals")
