"""The `weak_spot` signal: a group of loans that nobody declared defaults more than the rest."""

import math
from dataclasses import replace

import numpy as np
from msgspec import field
from numpy.typing import ArrayLike

from coverwatch_monitor.arrays import Floats
from coverwatch_monitor.data.acceptance import Accepted
from coverwatch_monitor.data.segments import ALL
from coverwatch_monitor.signals.base import Readings, ReadingsChart, Signal, SignalResult, SignalSpec
from coverwatch_monitor.signals.common.causes import UNEVEN
from coverwatch_monitor.signals.common.outcome_signal import shown_evidence
from coverwatch_monitor.signals.common.spots import Spot, SpotsLook
from coverwatch_monitor.signals.events import CohortMatured, DefaultsReported, PeriodClosed, ReferenceOpened
from coverwatch_monitor.stats.detection.group_search import Evidence, Search, Usual
from coverwatch_monitor.stats.groups import Groups
from coverwatch_monitor.times import DAY, NEVER
from coverwatch_monitor.tracks.context import EvaluationContext
from coverwatch_monitor.tracks.expected.tally import EXPECTED
from coverwatch_monitor.tracks.groups import AGE, PD, TERM, WEIGHT, GroupTrack, Vintage, vintage_periods

# A look costs a few milliseconds, and a weak spot takes months to show.
_BETWEEN_LOOKS = 7 * DAY
# A limit's rate of false alerts is a bound, and a loose one for groups that overlap. With this multiple, healthy books
# spend up to about the signal's share, which the benchmark's part `groups` measures. Real books allow no more.
_BOUND_IS_LOOSE_BY = 20

Event = DefaultsReported | CohortMatured


class WeakSpotSignal(Signal, tag="weak_spot"):
    """Searches the defaults of open loans as they are reported, and those that came undated once they have matured.

    For accounts, and where reports show nothing early, it searches only the vintages that have matured.
    """

    spec = SignalSpec(
        "weak_spot",
        headline="A group of loans defaults more than the rest",
        advice="List the group's loans, and look for what they share: a channel, a fraud, or an input that has lost "
        "its meaning. Tighten the rules for the group, or raise its PDs. A segment would follow it closely.",
        share=0.04,
        needs_pd=True,
        rests_on="open",
        reset_on="outcomes",
        role="outcome",
        priority=15,
        charts=(
            ReadingsChart(
                "Evidence of a weak spot",
                "It grows while some group of loans has more of the defaults than is usual, or otherwise explained.",
                "percent",
            ),
        ),
    )

    track: GroupTrack = field(default_factory=GroupTrack)
    usual: Usual | None = None
    spots: list[Spot] = []  # oldest first
    watches_reports: bool = False
    next_at: int = 0

    def on_reference(self, context: EvaluationContext, event: ReferenceOpened) -> None:
        if event.loans.accepted.any():
            self.track.add_reference(context.settings, event.loans.take(event.loans.accepted))

    def on_period_closed(self, context: EvaluationContext, event: PeriodClosed) -> None:
        if (accepted := event.loans.accepted).any():
            loans = event.loans if accepted.all() else event.loans.take(accepted)
            self.track.add_scored(context, loans, in_reference=event.in_outcome_reference)

    def on_defaults_reported(self, context: EvaluationContext, event: DefaultsReported) -> SignalResult | None:
        settings, tally = context.settings, event.tally
        if "vintage" not in event.book.axes:
            return None
        self.watches_reports = not event.off_because
        self.track.add_defaults(settings, event.defaults)
        if len(event.left):
            self.track.remove(settings, event.left, 1 - event.book.watched_share(settings, event.left))
        if tally is None:
            return None
        self.track.add_due(tally.vintages, tally.sums[EXPECTED, :, ALL], is_judged=False)
        return self._look(context, event) if tally.is_current else None

    def on_cohort_matured(self, context: EvaluationContext, event: CohortMatured) -> SignalResult | None:
        loans = event.cohort.loans
        if event.superseded:
            return None
        is_new = (loans.outcome == 1) & ((loans.reported_at == NEVER) | ("vintage" not in event.book.axes))
        if is_new.any():
            self.track.add_defaults(context.settings, loans.take(is_new))
        if event.tally is not None:
            due = event.tally.total(EXPECTED)[[ALL]] * context.overlap
            self.track.add_due(np.array([context.period]), due, is_judged=True)
        return None if self.watches_reports else self._look(context, event)

    def on_accepted(self, context: EvaluationContext, event: Accepted) -> None:
        for spot in self.spots:
            spot.is_accepted |= event.key == (self.spec.name, "all", "", str(spot.number))

    def _look(self, context: EvaluationContext, event: Event) -> SignalResult | None:
        groups, settings, now = self.track.groups, context.settings, context.out.at
        if groups is None or not len(groups) or now < self.next_at:
            return None
        self.next_at, self.usual = now + _BETWEEN_LOOKS, self.usual or Usual.of(groups)
        is_ready = event.baseline.chances.is_fitted and not (isinstance(event, CohortMatured) and event.in_reference)
        for old in self.track.take_oldest(context, with_reference=is_ready):
            if old.is_reference:
                weight = _weights(context, event, old.defaulters, np.full(len(old.defaulters), math.inf))
                self.usual.learn(groups, old.share, old.located, weight, old.defaulters[:, AGE], event.baseline.overlap)
            for spot in self.spots:
                spot.keep(old, groups)
        end = settings.calendar.index(now) if self.watches_reports else settings.first_unjudged(now)
        end -= 0 if self.watches_reports else end % vintage_periods(settings)  # a vintage must be judged in full
        vintages = [vintage for vintage in self.track.vintages if vintage.first < end]
        if not is_ready or not any(len(vintage.defaulters) for vintage in vintages):
            return None
        levels, doubts = self.usual.levels(groups)
        search = _search(context, event, groups, vintages, levels, doubts)
        rate = _BOUND_IS_LOOSE_BY * settings.false_alerts_per_year * self.spec.share
        look = SpotsLook(
            context, self.spots, search, vintages, levels, rate, end, not event.baseline.ranks_unclearly[ALL]
        )
        transitions, evidence = look.follow(), shown_evidence(np.array([look.evidence]))
        return SignalResult(transitions, [Readings(np.array([ALL]), len(search.weight), evidence, high=1)])


def _search(
    context: EvaluationContext, event: Event, groups: Groups, vintages: list[Vintage], levels: Floats, doubts: Floats
) -> Search:
    calendar, counts = context.settings.calendar, np.array([len(vintage.defaulters) for vintage in vintages])
    due = np.array([vintage.expected for vintage in vintages])
    # Where the book does better than expected, a group that has only failed to improve is no weak spot.
    leeway = max(1, due.sum() / (counts.sum() + np.sqrt(counts.sum())))
    evidence = Evidence(
        groups,
        years=np.full(len(vintages), vintage_periods(context.settings) / calendar.per_year),
        share=np.array([vintage.share for vintage in vintages]) * levels * leeway,
        by_onset=_unevenness(counts, due),
        by_group=doubts,
        vintage=np.arange(len(vintages)).repeat(counts),
        located=np.concatenate([vintage.located for vintage in vintages]),
        overlap=context.overlap,
    )
    ages = calendar.index(context.out.at) - np.array([vintage.first for vintage in vintages]).repeat(counts)
    search = Search(evidence, _weights(context, event, np.concatenate([one.defaulters for one in vintages]), ages))
    if evidence.by_onset.max() < doubts.min():
        return search
    # One large group can be the whole rise, and must not hide behind it.
    clearest = int(search.series.rise.fit.max(axis=0).argmax())
    others = counts - np.bincount(evidence.vintage, search.inside(clearest, 0), len(counts))
    by_onset = _unevenness(others, due * np.maximum(1 - evidence.share[:, clearest], 0))
    return Search(replace(evidence, by_onset=np.minimum(by_onset, evidence.by_onset)), search.weight)


def _unevenness(seen: ArrayLike, due: Floats) -> Floats:
    """Return the variance that a rise in all loans from each vintage on gives to a group, as it falls unevenly."""
    seen, due = np.cumsum(np.array([seen, due])[:, ::-1], axis=1)[:, ::-1]
    variance: Floats = (UNEVEN * np.log(np.maximum((seen - np.sqrt(seen)) / (due + 0.5), 1))) ** 2
    return variance


def _weights(context: EvaluationContext, event: Event, defaulters: Floats, age: Floats) -> Floats:
    """Return weights that make the defaulters of vintages of these ages fall on the loans in proportion to their PDs.

    They undo the reference's calibration curve, and the earlier defaults of contracts that end within the horizon.
    """
    pd, ends = defaulters[:, PD], np.maximum(defaulters[:, TERM], age)
    chance = event.baseline.chances.of(pd, np.full(len(pd), ALL))
    by_curve = (pd + 1e-6) / (chance + 1e-6) * math.exp(event.baseline.chances.book_gap)
    weight: Floats = defaulters[:, WEIGHT] * by_curve * event.book.known_share(context.settings, ends)
    return weight
