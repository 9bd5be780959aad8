"""The one detector behind every signal that sets outcomes against what was expected.

It finds a cause, keeps it dated and sized, and ends it. A new cause is whatever the known ones leave unexplained.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from coverwatch_monitor.arrays import Floats, Ints, padded
from coverwatch_monitor.data.impact import Estimate
from coverwatch_monitor.data.segments import ALL
from coverwatch_monitor.saved import SavedState
from coverwatch_monitor.signals.base import MOST_UPDATES, AlertDetails, AlertTransition, Change
from coverwatch_monitor.signals.common.causes import Cause, View, best_fits, date, place_again, without
from coverwatch_monitor.signals.common.margin import BASE, EXCESS, LOANS, Margin
from coverwatch_monitor.stats.default_timing import oldest_age
from coverwatch_monitor.stats.detection.attribution import narrowest
from coverwatch_monitor.stats.detection.onset_scan import Series
from coverwatch_monitor.stats.variation import CORRELATED_MONTHS, months_from_each, unevenness, variance_over
from coverwatch_monitor.tracks.context import EvaluationContext
from coverwatch_monitor.tracks.expected.tally import (
    ACTUAL,
    EXPECTED,
    NEW_LOANS,
    SHORTFALL,
    VARIANCE,
    Axis,
    Doubts,
    Tally,
    vintage_width,
)

# Of a segment's budget. A change in the whole open book shows at once, so it gains little from a lower limit.
_CALENDAR_SHARE = 0.4
# A cause that goes on is taken for ended at most once in this many years.
YEARS_PER_FALSE_RECOVERY = 10
# A cause whose odds of being real have fallen this low was chance.
FADED_BELOW = 0.1


@dataclass(frozen=True)
class Finding:
    """A cause as one segment shows it now. Times are periods."""

    cause: Cause
    segment: int
    ended_in: int | None
    loans: int
    excess: float
    base: float
    estimate: Estimate  # of its size
    evidence: float  # as a multiple of the limit, which is also the odds that it is real
    lately: float | None  # its size since it last grew


Describe = Callable[[Finding, Finding], AlertDetails]  # from the alert's own segment, and from the cause's


class Watch(SavedState):
    """Watches counts of events, or with `is_count` false, which loans they fall on."""

    is_count: bool = True
    margins: dict[Axis, Margin] = {}
    causes: list[Cause] = []  # oldest first
    cleared: dict[Axis, Ints] = {}  # for each segment: no change may begin before this period
    idle: list[int] = []  # the segments whose alerts have expired, until they have loans again
    is_behind: bool = False  # whether the feed was behind at the last look

    def look(
        self, context: EvaluationContext, tally: Tally, rate: Floats, describe: Describe
    ) -> tuple[list[AlertTransition], Floats, View]:
        """Take in a tally. `rate` has the false alerts a year that each segment may raise.

        Returns the transitions, each segment's evidence as a multiple of its limit, and what that was found in.
        """
        self._add(context, tally)
        self.idle = [segment for segment in self.idle if not tally.sums[EXPECTED, :, segment].any()]
        whole = {axis: self.series(context, tally.doubts, axis) for axis in tally.axes}
        look = _Look(self, context, tally, rate, describe, whole)
        if tally.is_current and (self.causes or look.odds.max() >= 1):
            look.follow()
        return look.transitions, look.odds, look.view

    def accept(self, segment: int) -> None:
        """Take the cause of a segment's alert as the new normal."""
        for cause in self.causes:
            if segment in cause.alerts:
                cause.alerts = []

    def assume(self, cause: Cause) -> None:
        """Take as normal a cause that another signal found."""
        self.causes = [known for known in self.causes if known.alerts or known.segment != cause.segment] + [cause]

    def forget(self, segment: Ints) -> None:
        """Let segments rest while they have no loans. A cause in one of them goes on when it has some again."""
        self.idle += segment.tolist()
        for cause in self.causes:
            cause.alerts = [one for one in cause.alerts if one == cause.segment or one not in segment]

    def _add(self, context: EvaluationContext, tally: Tally) -> None:
        sums, width = tally.sums, vintage_width(context.settings)
        pair = (sums[ACTUAL] - sums[EXPECTED], sums[EXPECTED]) if self.is_count else sums[[SHORTFALL, VARIANCE]]
        cells = np.array([*pair, sums[NEW_LOANS]])
        dates = [at for cause in self.causes for at in ((cause.axis, cause.onset), cause.grew) if at]
        for axis in tally.axes:
            margin, starts, rows = self.margins.setdefault(axis, Margin()), tally.vintages, cells
            if axis == "calendar":
                starts, rows = np.array([tally.first_period]), cells.sum(axis=1, keepdims=True)
            # Reports that were held up must land in the stretch that lacks them, or they would look like a surge.
            held_up = axis == "calendar" and self.is_behind
            if len(starts) == 1 and len(margin.starts) and (held_up or starts[0] < margin.starts[-1] + width):
                starts = np.minimum(starts, margin.starts[-1])
            margin.add(starts, rows, tally.period, {at for on, at in dates if on == axis})
        self.is_behind = not tally.is_current

    def series(self, context: EvaluationContext, doubts: Doubts, axis: Axis) -> Series:
        margin = self.margins[axis]
        lengths, excess, base = margin.lengths(context.period), margin.sums[EXCESS], margin.sums[BASE]
        years = lengths / context.settings.calendar.per_year
        if not self.is_count:
            return Series(excess, base, False, years, np.zeros(len(years)), doubts.slope)
        by_onset = variance_over(months_from_each(base[:, ALL], years), doubts.monthly)
        if axis == "calendar":
            # Reports come unevenly, as at each month's end. A part of a stretch can hold all of its lump.
            stretches = np.cumsum(lengths[::-1])[::-1] / lengths[-CORRELATED_MONTHS:].mean()
            lumpy = unevenness((excess + base)[:-1, ALL], base[:-1, ALL]) / (stretches * np.minimum(stretches, 1))
            by_onset = np.maximum(by_onset, lumpy) + doubts.by_calendar
        elif doubts.by_age is not None:
            by_onset = by_onset + doubts.by_age[np.clip(context.period - margin.starts, 0, len(doubts.by_age) - 1)]
        return Series(excess, base, True, years, by_onset, doubts.level, doubts.dilution)

    def since_cleared(self, axis: Axis, series: Series) -> Series:
        """Return a series without the stretches of the causes that have ended."""
        if axis not in self.cleared:
            return series
        kept = self.margins[axis].starts[:, None] >= padded(self.cleared[axis], len(series.by_segment))
        return replace(series, excess=series.excess * kept, base=series.base * kept)


class _Look:
    """One pass over a watch's causes."""

    def __init__(
        self, watch: Watch, context: EvaluationContext, tally: Tally, rate: Floats, describe: Describe, whole: View
    ) -> None:
        self.watch, self.context, self.tally, self.rate = watch, context, tally, rate
        self.describe, self.whole = describe, whole
        self.view = {axis: watch.since_cleared(axis, series) for axis, series in whole.items()}
        self.odds = self.evidence(self.view)
        self.transitions: list[AlertTransition] = []

    def evidence(self, view: View) -> Floats:
        """Return each segment's evidence as a multiple of its limit."""
        shares = {"calendar": _CALENDAR_SHARE, "vintage": 1 - _CALENDAR_SHARE} if len(view) > 1 else {}
        evidence = self.rate * sum(shares.get(axis, 1) * series.rise.evidence for axis, series in view.items())
        evidence[self.watch.idle] = 0
        return evidence

    def follow(self) -> None:
        """Judge each known cause on what the older ones leave, and then look for new ones in the rest."""
        view, evidence, ended = self.view, self.odds, False
        for cause in list(self.watch.causes):
            margin = self.watch.margins.get(cause.axis) if cause.axis in view else None
            if cause.segment in self.watch.idle:
                self._rest(cause)
            elif margin is not None and margin.position(cause.onset) < len(margin.starts):
                self._reassess(cause, view)
                ended |= cause not in self.watch.causes
            view = self._without(view, cause)
        # The end of a cause clears stretches that this view still holds.
        for _ in range(0 if ended else MOST_UPDATES):
            unexplained = np.minimum(self.evidence(view), evidence)
            if unexplained.max() < 1 or (found := self._open(view, unexplained)) is None:
                break
            view = self._without(view, found)
        for cause in reversed([] if ended else self.watch.causes):
            if cause.alerts and cause.segment not in self.watch.idle:
                related = ~self.context.segments.relation(cause.segment, self.context.settings.families).apart
                related[[segment for known in self.watch.causes for segment in known.alerts]] = False
                for segment in np.flatnonzero(related & (evidence >= 1)).tolist():
                    self._alert(cause, segment, None)

    def _without(self, view: View, cause: Cause) -> View:
        totals = np.maximum(next(iter(self.whole.values())).base.sum(axis=0), 1e-12)
        return {axis: without(self.context, self.view[axis], series, cause, totals) for axis, series in view.items()}

    def _open(self, view: View, unexplained: Floats) -> Cause | None:
        context, causes = self.context, self.watch.causes
        strongest = int(unexplained.argmax())
        segment = narrowest(context.segments, context.settings.families, strongest, best_fits(view))
        cause = Cause(context.period * MOST_UPDATES * 10 + len(causes), segment, "vintage", 0, 0, context.period, 0)
        if not self._date(cause, view):
            return None
        for outgrown in (known for known in causes if known.segment == segment):
            if outgrown.alerts and outgrown.is_critical:  # somebody is on it already, so it only escalates
                outgrown.grew = cause.axis, cause.onset
                return None
            self._resolve(outgrown, "superseded")
        causes.append(cause)
        for one in dict.fromkeys((strongest, segment)):
            self._alert(cause, one, "superseded")
        return cause

    def _reassess(self, cause: Cause, view: View) -> None:
        """Bring a cause up to date, or end it."""
        context, settings = self.context, self.context.settings
        # While it is young, each look may place and date it better. After that, a later onset is another cause.
        is_young = context.period - cause.found_in < min(oldest_age(settings), settings.calendar.per_year)
        if cause.alerts and is_young and not cause.grew:
            was = cause.segment
            cause.segment = place_again(context, view, cause, [one.segment for one in self.watch.causes if one.alerts])
            if not self._date(cause, view):
                cause.segment = was
        margin = self.watch.margins[cause.axis]
        first, odds = margin.position(cause.onset), float(self.evidence(view)[[cause.segment, *cause.alerts]].max())
        if cause.alerts:
            axis, since = cause.grew if cause.grew and cause.grew[0] in view else (cause.axis, cause.onset)
            cause.size = view[axis].size(cause.segment, self.watch.margins[axis].position(since))
        # Inside an older cause, a segment has recovered only when it is back at what is expected.
        around = context.segments.relation(cause.segment, settings.families).around
        older = self.watch.causes[: self.watch.causes.index(cause)]
        is_nested = any(around[one.segment] and one.alerts for one in older)
        calm, since = (self.view if is_nested else view)[cause.axis].recovery(cause.segment, first, cause.size)
        is_awaited = context.segments.names[cause.segment] in context.awaiting_proof
        awaits_proof = is_awaited and bool(cause.alerts) and self.watch.is_count
        has_recovered = calm >= YEARS_PER_FALSE_RECOVERY and not awaits_proof
        ended_in = int(margin.starts[since]) if has_recovered else None
        if cause.alerts:
            is_known = cause.segment in cause.alerts
            self._alert(cause, cause.segment, "updated" if is_known else "superseded", ended_in)
        if ended_in is not None:
            self._clear(cause, ended_in)
        if has_recovered or (cause.alerts and odds < FADED_BELOW and not awaits_proof):
            self._resolve(cause, None if has_recovered or self.odds[cause.segment] < 1 else "superseded")
            self.watch.causes.remove(cause)

    def _rest(self, cause: Cause) -> None:
        """End the alerts that a cause without loans has raised in the segments around it."""
        own = [one for one in cause.alerts if one == cause.segment]
        cause.alerts = [one for one in cause.alerts if one != cause.segment]
        self._resolve(cause, "superseded")
        cause.alerts = own

    def _date(self, cause: Cause, view: View) -> bool:
        """Give a cause the axis, onset and size that fit best. It cannot have begun after it was found."""
        margins = self.watch.margins
        ends = {axis: margins[axis].position(cause.found_in + 1) for axis in view}
        if (dated := date(view, cause.segment, ends, cause.axis)) is None:
            return False
        cause.axis, first, earliest = dated
        cause.onset, cause.earliest = margins[cause.axis].starts[[first, earliest]].tolist()
        cause.size = view[cause.axis].size(cause.segment, first)
        return True

    def _clear(self, cause: Cause, ended_in: int) -> None:
        """Put an ended cause's stretches out of view. Its vintages go on defaulting until they mature."""
        context, watch = self.context, self.watch
        cleared = context.segments.relation(cause.segment, context.settings.families).inside.copy()
        cleared[cause.alerts] = True
        for other in (other for other in watch.causes if other.alerts and other is not cause):
            cleared[other.segment] = False
        for axis in self.tally.axes:
            lag = oldest_age(context.settings) if (cause.axis, axis) == ("vintage", "calendar") else 0
            before = padded(watch.cleared.get(axis, np.zeros(0, np.int64)), len(cleared))
            watch.cleared[axis] = np.maximum(before, cleared * (ended_in + lag))

    def _resolve(self, cause: Cause, change: Change) -> None:
        names = self.context.segments.names
        self.transitions += [AlertTransition(names[segment], change=change) for segment in cause.alerts]
        cause.alerts = []

    def _alert(self, cause: Cause, segment: int, change: Change, ended_in: int | None = None) -> None:
        if segment not in cause.alerts:
            for other in (other for other in self.watch.causes if segment in other.alerts):
                other.alerts.remove(segment)
            cause.alerts.append(segment)
        odds = float(self.odds[cause.alerts].max())
        own, whole = (self._finding(cause, one, odds, ended_in) for one in (segment, cause.segment))
        name = self.context.segments.names[segment]
        details = self.describe(own, whole)
        cause.whole_size = whole.estimate.centre
        cause.is_critical |= details.severity == "critical"
        self.transitions.append(AlertTransition(name, details=details, change=change))

    def _finding(self, cause: Cause, segment: int, odds: float, ended_in: int | None) -> Finding:
        margin = self.watch.margins[cause.axis]
        first, end = margin.position(cause.onset), None if ended_in is None else margin.position(ended_in)
        excess, base, loans = margin.sums[:, first:end, segment].sum(axis=1)[[EXCESS, BASE, LOANS]].tolist()
        loans = loans if cause.axis == "vintage" else self.tally.open_loans[segment]
        estimate = self.whole[cause.axis].estimate(segment, first, end, odds)
        lately = None
        if cause.grew and cause.grew[0] in self.whole and ended_in is None:
            lately = self.whole[cause.grew[0]].size(segment, self.watch.margins[cause.grew[0]].position(cause.grew[1]))
        return Finding(cause, segment, ended_in, round(loans), excess, base, estimate, odds, lately)
