"""Periods as consecutive integers, with their boundaries in a model's time zone."""

from bisect import bisect_right
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from functools import lru_cache
from typing import Literal
from zoneinfo import ZoneInfo

from coverwatch_monitor.times import (
    DAY,
    HOUR,
    MINUTE,
    MONTH,
    SECOND,
    YEAR,
    Span,
    add_months,
    month_end,
    to_datetime,
    to_micros,
)

Period = Literal["minute", "hour", "day", "week", "month"]

_LENGTHS = {"minute": MINUTE, "hour": HOUR, "day": DAY, "week": 7 * DAY, "month": MONTH}
# Calendar months after a period end within this of where months of average length would.
MONTHS_VARY_BY = 7 * DAY


@dataclass(frozen=True)
class Calendar:
    """Numbers a model's periods. Days, weeks (from Monday) and months follow the local clock and its changes."""

    period: Period
    zone: ZoneInfo

    @property
    def length(self) -> int:
        """The average length of a period."""
        return _LENGTHS[self.period]

    @property
    def per_year(self) -> float:
        return YEAR / self.length

    def periods_in(self, duration: int) -> int:
        """Return the whole number of periods nearest to a duration, at least one."""
        return max(1, round(duration / self.length))

    def index(self, at: int) -> int:
        """Return the period that holds an instant."""
        if self.length < DAY:
            return (at + _offset(self.zone)) // self.length
        return _index(self.period, self.zone, int(at))

    def start(self, index: int) -> int:
        return _start(self.period, self.zone, int(index))

    def end(self, index: int) -> int:
        return _start(self.period, self.zone, int(index) + 1)

    def boundary_from(self, at: int) -> int:
        """Return the first period boundary at or after an instant."""
        return self.end(self.index(at - 1))

    def after_end(self, index: int, span: Span) -> int:
        """Return when a span has passed since every instant of a period. No two periods share that time."""
        return (_months_after_end(self, int(index), span.months) if span.months else self.end(index)) + span.micros

    def first_within(self, span: Span, at: int) -> int:
        """Return the first period whose `after_end` is later than an instant."""
        if not span.months:
            return self.index(at - span.micros)
        first, last = (self.index(at - span.average + slack) for slack in (-MONTHS_VARY_BY, MONTHS_VARY_BY))
        return first + bisect_right(range(first, last), at, key=lambda index: self.after_end(index, span))

    def describe(self, at: int) -> str:
        """Format an instant as people write it, to the precision of the period."""
        return to_datetime(at, self.zone).strftime("%Y-%m-%d %H:%M" if self.length < DAY else "%Y-%m-%d")

    def in_words(self, at: int) -> str:
        """Format an instant for a title, such as "3 March 2024"."""
        local = to_datetime(at, self.zone)
        return f"{local.day} {local:%B %Y}" + (f" {local:%H:%M}" if self.length < DAY else "")


@lru_cache(maxsize=4096)  # each signal asks for the same few instants
def _index(period: Period, zone: ZoneInfo, at: int) -> int:
    day = to_datetime(at, zone).date()
    index = day.year * 12 + day.month - 1 if period == "month" else (day.toordinal() - 1) // (_LENGTHS[period] // DAY)
    # Where clocks go back across midnight, the old date returns for a while inside the new period.
    return index + 1 if at >= _start(period, zone, index + 1) else index


@lru_cache(maxsize=4096)
def _start(period: Period, zone: ZoneInfo, index: int) -> int:
    length = _LENGTHS[period]
    if length < DAY:
        return index * length - _offset(zone)
    if period == "month":
        return _midnight(date(index // 12, index % 12 + 1, 1), zone)
    return _midnight(date.fromordinal(index * (length // DAY) + 1), zone)


@lru_cache(maxsize=4096)
def _months_after_end(calendar: Calendar, index: int, months: int) -> int:
    """Return the end of the day that is some months after a period's last day.

    Several periods can share that day, as 28 and 29 February do. The engine judges one cohort at an instant, so each
    comes a microsecond before the next.
    """
    day, one_day = to_datetime(calendar.end(index) - 1, calendar.zone).date(), timedelta(days=1)
    target = add_months(day, months)
    last_day = month_end(day) if target == month_end(target) else day
    last_period = calendar.index(_midnight(last_day + one_day, calendar.zone)) - 1
    return _midnight(target + one_day, calendar.zone) - max(0, last_period - index)


def _midnight(day: date, zone: ZoneInfo) -> int:
    return to_micros(datetime(day.year, day.month, day.day, tzinfo=zone))


@lru_cache
def _offset(zone: ZoneInfo) -> int:
    """Return the part of the zone's offset below an hour, so that hours in India begin on the local hour."""
    offset = datetime(2020, 1, 1, tzinfo=zone).utcoffset()
    return int(offset.total_seconds()) * SECOND % HOUR if offset else 0
