"""What the signals on shares have in common: their limits, and turning their charts' events into evidence."""

from collections.abc import Callable, Iterator
from functools import cache

import numpy as np
from msgspec import structs

from coverwatch_monitor.arrays import Floats, Ints, run_starts
from coverwatch_monitor.data.impact import Cause, Estimate, Impact, Severity
from coverwatch_monitor.data.loans import Loans
from coverwatch_monitor.data.segments import SegmentMembership
from coverwatch_monitor.settings.calendar import Calendar
from coverwatch_monitor.signals.base import MOST_SHOWN, AlertDetails, Evidence, SignalSpec
from coverwatch_monitor.signals.common.budget import chance_per_look, yearly_rate
from coverwatch_monitor.signals.events import PeriodClosed
from coverwatch_monitor.stats.detection.attribution import narrowest
from coverwatch_monitor.stats.detection.share_charts import (
    FIRED,
    GOES_ON,
    LEAST_VARIATION,
    RESOLVED,
    Excursion,
    ShareCharts,
)
from coverwatch_monitor.stats.estimates import share_estimate
from coverwatch_monitor.times import DAY, NEVER, YEAR
from coverwatch_monitor.tracks.context import EvaluationContext

_LONGEST_MONTH = 31
# What a signal makes of a segment's and a column's excursion. It is given the impact of a plain rise in that share.
Judge = Callable[[int, int, Excursion, Impact], tuple[Severity, Cause, Impact]]


def chart_limits(context: EvaluationContext, spec: SignalSpec, tests: int) -> Floats:
    """Return each segment's limit for the log likelihood ratio, which a healthy chart passes with e^-limit at most."""
    rate = yearly_rate(context, spec, np.arange(min(2, len(context.segments))))
    book, *others = -np.log(chance_per_look(context, rate, tests))
    limits = np.full(len(context.segments), others[0] if others else book)
    limits[0] = book
    return limits


def look_of(context: EvaluationContext) -> tuple[int, float]:
    return context.period, context.settings.calendar.length / DAY


def in_looks(calendar: Calendar, loans: Loans, members: SegmentMembership, most: int) -> Iterator[SegmentMembership]:
    """Split a reference into its last `most` periods, after one part for all before them, so that they can be replayed.

    A reference without dates is one part.
    """
    if not len(loans) or loans.scored_at[-1] >= NEVER:
        yield members
        return
    starts: list[int] = []
    end = len(loans)
    while end and len(starts) < most:
        end = int(np.searchsorted(loans.scored_at, calendar.start(calendar.index(int(loans.scored_at[end - 1])))))
        starts.append(end)
    part = np.searchsorted(starts[::-1], members.loan, "right")
    order = np.argsort(part.astype(np.uint16), kind="stable")
    for pairs in np.split(order, run_starts(part[order])[1:]):
        yield members.where(pairs)


def date_within_period(
    context: EvaluationContext,
    charts: ShareCharts,
    event: PeriodClosed,
    count: Callable[[SegmentMembership], tuple[Floats, Floats, Floats]],
) -> None:
    """Date the rises that began in this week or month to their day. `count` counts a part of the period's loans."""
    if context.settings.calendar.length <= DAY or not len(cells := charts.rising_since(context.period)):
        return
    days, loans = context.settings.days, event.loans
    parts = list(in_looks(days, loans, event.members, _LONGEST_MONTH))
    day = np.array([days.index(int(loans.scored_at[part.loan[0]])) for part in parts]) - days.index(context.start)
    charts.date(cells, context.period, day, [count(part) for part in parts])


def share_evidence(
    context: EvaluationContext,
    charts: ShareCharts,
    events: Ints,
    subject: Callable[[int], tuple[str, str]],
    judge: Judge,
) -> list[Evidence]:
    """Return what a look's events show. `subject` gives a column's variable and aspect."""
    if not events.any():
        return []
    evidence_in = cache(charts.evidence)

    @cache
    def judged(segment: int, column: int) -> tuple[Severity, Cause, Impact]:
        found = charts.excursion(segment, column)
        return judge(segment, column, found, _plain_rise(context, segment, found))

    def explain(segment: int, column: int) -> AlertDetails:
        (strength, began), found = evidence_in(column), charts.excursion(segment, column)
        # A segment whose rise began long before has another cause.
        recent = began >= found.first_period - max(2, context.period - found.first_period)
        scope = narrowest(context.segments, context.settings.families, segment, strength, recent)
        # The scope decides the severity, or the unluckiest of many small segments would.
        (*_, own), (severity, cause, impact) = judged(segment, column), judged(scope, column)
        impact = impact if scope == segment else structs.replace(impact, own=own)
        return AlertDetails(
            severity, cause, own.now or 0, own.before or 0, own.onset, round(found.loans), impact=impact
        )

    goes_on, strength = events == GOES_ON, np.zeros(events.shape)
    for column in np.flatnonzero(goes_on.any(axis=0)).tolist():
        strength[:, column] = evidence_in(column)[0]
    return [Evidence(context.segments.names, subject, events == FIRED, goes_on, events == RESOLVED, strength, explain)]


def as_fall(rise: Impact) -> Impact:
    """Return the impact on a share that falls as the one that was watched rises."""
    assert rise.estimate is not None
    assert rise.before is not None
    estimate, figures = Estimate(*(1 - end for end in rise.estimate[::-1])), {"lately": 1 - rise.figures["lately"]}
    return structs.replace(
        rise, direction=-1, now=estimate.centre, before=1 - rise.before, estimate=estimate, figures=figures
    )


def shown_segments(charts: ShareCharts, loans: Floats) -> Ints:
    """Return the segments whose readings are stored: all that have loans, or among many, the book and those firing."""
    if len(loans) <= MOST_SHOWN:
        return loans.nonzero()[0]
    shown = np.asarray(charts.firing.any(axis=1))
    shown[0] = True
    return (shown & (loans > 0)).nonzero()[0]


def healthy_range(share: Floats, loans: Floats | float) -> tuple[Floats, Floats]:
    """Return the range in which a look's share nearly always lies, for charts. Alerts rest on several looks."""
    variance = share * (1 - share)
    margin = 3 * np.sqrt(variance / loans + (LEAST_VARIATION * variance) ** 2)
    return np.maximum(share - margin, 0), np.minimum(share + margin, 1)


def _plain_rise(context: EvaluationContext, segment: int, found: Excursion) -> Impact:
    calendar, days = context.settings.calendar, context.settings.days
    start, usual = calendar.start(found.first_period), found.expected / found.loans
    excess = max(found.hits - found.expected, 1)
    # The first few affected loans can pass for chance.
    unseen = min((context.period + 1 - found.first_period) * 4 / excess, YEAR / calendar.length)
    has_pd = context.settings.has_pd and found.usual_pd > 0 and found.mean_pd > 0
    return Impact(
        scope=context.segments.names[segment],
        onset=days.start(days.index(start) + found.first_day) if found.first_day else start,
        earliest=calendar.start(found.first_period - int(unseen)),
        size=found.latest_share - usual,
        now=found.hits / found.loans,
        before=usual,
        estimate=share_estimate(found.hits, found.loans),
        figures={"lately": found.latest_share},
        loans=round(excess),
        usual_pd=found.usual_pd if has_pd else None,
        mean_pd=found.mean_pd if has_pd else None,
    )
