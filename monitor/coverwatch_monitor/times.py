"""Instants and durations. Inside Coverwatch both are whole microseconds, instants since 1970 in UTC."""

import re
from calendar import monthrange
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta, tzinfo
from functools import lru_cache
from itertools import repeat
from operator import floordiv, sub

SECOND = 1_000_000
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR
QUARTER = 89 * DAY  # the shortest three months
YEAR = 365 * DAY + 6 * HOUR
MONTH = YEAR // 12
# Before and after every event time, and within the range of both Python and Postgres.
BEGINNING = -100 * YEAR
NEVER = 1000 * YEAR
# An event that is dated by its month can seem this much earlier than it was. The ledger's SQL has it as 744 hours.
DATING_SLACK = 31 * DAY

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
_UNITS = {"s": SECOND, "m": MINUTE, "h": HOUR, "d": DAY, "w": 7 * DAY}
_MONTHS = {"mo": 1, "y": 12}


def to_micros(moment: datetime) -> int:
    return (moment - _EPOCH) // _MICROSECOND


def each_to_micros(moments: Iterable[datetime]) -> Iterator[int]:
    """Convert many times as `to_micros` does, without a Python call for each."""
    return map(floordiv, map(sub, moments, repeat(_EPOCH)), repeat(_MICROSECOND))


def to_datetime(micros: int, zone: tzinfo = UTC) -> datetime:
    return (_EPOCH + timedelta(microseconds=int(micros))).astimezone(zone)


@dataclass(frozen=True)
class Span:
    """A duration of calendar months, then of microseconds."""

    months: int = 0
    micros: int = 0

    def __add__(self, other: "Span") -> "Span":
        return Span(self.months + other.months, self.micros + other.micros)

    def __neg__(self) -> "Span":
        return Span(-self.months, -self.micros)

    @property
    def average(self) -> int:
        """Its length, with months of average length."""
        return self.months * MONTH + self.micros

    def after(self, at: int, zone: tzinfo) -> int:
        """Return the instant this long after another. Months keep the local time of day.

        It equals `coverwatch.later` in SQL, which takes the later instant where clocks change.
        """
        if not self.months:
            return at + self.micros
        return _months_after(at, self.months, zone) + self.micros

    def __str__(self) -> str:
        days = f"{self.micros / DAY:,.0f} days"
        months = "1 month" if self.months == 1 else f"{self.months} months"
        return days if not self.months else f"{months} and {days}" if self.micros else months


@lru_cache(maxsize=4096)  # a panel's scores share a few dates
def _months_after(at: int, months: int, zone: tzinfo) -> int:
    local = to_datetime(at, zone)
    moved = datetime.combine(add_months(local.date(), months), local.timetz())
    return max(to_micros(moved.replace(fold=fold)) for fold in (0, 1))


def add_months(day: date, months: int) -> date:
    """Return the same day of another month. A month's last day, or a day that the other lacks, gives its last day."""
    year, month = divmod(day.year * 12 + day.month - 1 + months, 12)
    last = month_end(date(year, month + 1, 1))
    return last if day == month_end(day) else last.replace(day=min(day.day, last.day))


def month_end(day: date) -> date:
    return day.replace(day=monthrange(day.year, day.month)[1])


@lru_cache  # the engine reads its settings at every step
def parse_span(text: str) -> Span:
    match = re.fullmatch(r"(\d{1,9})\s*(mo|[smhdwy])", text.strip())
    if match is None:
        raise ValueError(
            f"{text!r} is not a duration: write a whole number and s, m (minutes), h, d, w, mo (months) or y, "
            'such as "30d" or "12mo"'
        )
    count, unit = int(match[1]), match[2]
    span = Span(months=count * _MONTHS[unit]) if unit in _MONTHS else Span(micros=count * _UNITS[unit])
    if span.average > 50 * YEAR:
        raise ValueError(f"{text!r} is longer than 50 years: choose a shorter duration")
    return span


def parse_duration(text: str) -> int:
    """Return the length of a duration, with months of average length."""
    return parse_span(text).average


def describe_duration(micros: int) -> str:
    """Write a duration in the largest unit, short of weeks, of which it has at least two."""
    unit = next((unit for unit in "dhm" if micros >= 2 * _UNITS[unit]), "s")
    return f"{micros // _UNITS[unit]}{unit}"
