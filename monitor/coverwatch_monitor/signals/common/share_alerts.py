"""What the signals on shares have in common: their limits, and turning their charts' events into alerts."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache
from math import isnan

import numpy as np

from coverwatch_monitor.arrays import Floats, Ints, run_starts
from coverwatch_monitor.data.impact import Cause, Impact, Severity
from coverwatch_monitor.data.loans import Loans
from coverwatch_monitor.data.segments import SegmentMembership
from coverwatch_monitor.settings.calendar import Calendar
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.signals.base import (
    MOST_SHOWN,
    MOST_UPDATES,
    AlertDetails,
    AlertTransition,
    SignalSpec,
)
from coverwatch_monitor.signals.common.budget import chance_per_look, yearly_rate
from coverwatch_monitor.signals.events import PeriodClosed
from coverwatch_monitor.stats.detection.attribution import narrowest
from coverwatch_monitor.stats.detection.share_charts import (
    FIRED,
    GROWN,
    LEAST_VARIATION,
    LOANS,
    RESOLVED,
    Excursion,
    ShareCharts,
)
from coverwatch_monitor.times import DAY, NEVER
from coverwatch_monitor.tracks.context import EvaluationContext

_LONGEST_MONTH = 31


@dataclass(frozen=True)
class Wording:
    """A signal's account of one excursion."""

    what: str  # the start of a title, such as "income has been missing for 10% of applicants"
    usual: str  # a sentence on what is normal
    cause: Cause
    severity: Severity
    value: float
    limit: float
    size: float
    loans: float  # those affected
    direction: int = 1
    lately: str = ""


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


def share_transitions(
    context: EvaluationContext,
    charts: ShareCharts,
    events: Ints,
    subject: Callable[[int], tuple[str, str]],
    word: Callable[[int, int, Excursion], Wording],
) -> list[AlertTransition]:
    """Return the transitions for a look's events. `subject` gives a column's variable and aspect."""
    if not len(events):
        return []
    grown = events[events[:, 2] == GROWN]
    largest = np.argsort(-charts.stretches[grown[:, 0], grown[:, 1], 0, LOANS], kind="stable")[:MOST_UPDATES]
    evidence, transitions = cache(charts.evidence), []
    for segment, column, event in [*events[events[:, 2] != GROWN].tolist(), *grown[largest].tolist()]:
        variable, aspect = subject(column)
        transition = AlertTransition(context.segments.names[segment], variable, aspect=aspect)
        if event != RESOLVED:
            details = _details(context, charts, (segment, column), evidence(column), word)
            transition = replace(transition, details=details, change=None if event == FIRED else "updated")
        transitions.append(transition)
    return transitions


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


def percent(share: float) -> str:
    """Write a share with the digits that it needs, and never round it to none or all."""
    return f"{share:.0%}" if 0.095 <= share < 0.995 or share in (0, 1) else f"{min(share, 0.999):.1%}"


def _details(
    context: EvaluationContext,
    charts: ShareCharts,
    cell: tuple[int, int],
    evidence: tuple[Floats, Floats],
    word: Callable[[int, int, Excursion], Wording],
) -> AlertDetails:
    (segment, column), (strength, began), calendar = cell, evidence, context.settings.calendar
    own = charts.excursion(segment, column)
    # A segment whose rise began long before has another cause.
    recent = began >= own.first_period - max(2, context.period - own.first_period)
    scope = narrowest(context.segments, context.settings.families, segment, strength, recent)
    cause = charts.excursion(scope, column)
    here, there = word(segment, column, own), word(scope, column, cause)
    onset, has_pd = _start_of(cause, context.settings), context.settings.has_pd and not isnan(cause.usual_pd)
    # The first few affected loans can pass for chance.
    unseen = min((context.period + 1 - cause.first_period) * 4 / max(there.loans, 1), 365 * DAY / calendar.length)
    impact = Impact(
        title=there.what + context.where_and_since(scope, onset) + there.lately,
        scope=context.segments.names[scope],
        onset=onset,
        earliest=calendar.start(cause.first_period - int(unseen)),
        usual=there.usual,
        direction=there.direction,
        size=there.size,
        loans=round(there.loans),
        usual_pd=cause.usual_pd if has_pd and cause.mean_pd else None,
        mean_pd=cause.mean_pd if has_pd and cause.mean_pd else None,
    )
    since, loans = _start_of(own, context.settings), round(own.loans)
    message = (
        f"In {context.place(segment)}, {here.what} since {context.date(since)}, among {loans:,} applicants. "
        f"{here.usual} This concerns the {here.cause}, and says nothing yet about the outcomes."
    )
    # The cause decides the severity, or the unluckiest of many small segments would.
    return AlertDetails(there.severity, here.cause, here.value, here.limit, since, loans, message, impact)


def _start_of(found: Excursion, settings: ModelSettings) -> int:
    start, days = settings.calendar.start(found.first_period), settings.days
    return days.start(days.index(start) + found.first_day) if found.first_day else start
