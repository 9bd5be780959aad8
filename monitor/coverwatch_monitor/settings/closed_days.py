"""The days on which the lender is closed."""

import re
from collections.abc import Iterator, Sequence
from datetime import date, timedelta
from functools import lru_cache

from msgspec import Struct

_LEAP_YEAR = 2000


class Yearly(Struct, frozen=True, forbid_unknown_fields=True):
    """A day, or the first and the last of a range, that is closed in every year. Each is written as `MM-DD`."""

    yearly: str | tuple[str, str]


Closure = date | tuple[date, date] | Yearly


def check_closures(closures: Sequence[Closure]) -> None:
    for closure in closures:
        if isinstance(closure, Yearly):
            _ends(closure)
        elif isinstance(closure, tuple) and closure[0] > closure[1]:
            raise ValueError(
                f"closed_days: [{closure[0]}, {closure[1]}] ends before it begins: give the first day first"
            )


def closed_dates(closures: Sequence[Closure], first: date, last: date) -> Iterator[date]:
    """Yield the closed days from `first` to `last`, in order."""
    for year in range(first.year, last.year + 1):
        yield from (day for day in _closed_in(tuple(closures), year) if first <= day <= last)


@lru_cache(maxsize=256)
def _closed_in(closures: tuple[Closure, ...], year: int) -> tuple[date, ...]:
    first, last = date(year, 1, 1), date(year, 12, 31)
    days = (first + timedelta(days=number) for number in range((last - first).days + 1))
    return tuple(day for day in days if any(_holds(closure, day) for closure in closures))


def _holds(closure: Closure, day: date) -> bool:
    if isinstance(closure, Yearly):
        (first, last), day = _ends(closure), day.replace(year=_LEAP_YEAR)
        return first <= day <= last if first <= last else not last < day < first
    return closure[0] <= day <= closure[1] if isinstance(closure, tuple) else day == closure


def _ends(closure: Yearly) -> tuple[date, date]:
    first, last = (closure.yearly,) * 2 if isinstance(closure.yearly, str) else closure.yearly
    return _day_of_year(first), _day_of_year(last)


def _day_of_year(text: str) -> date:
    try:
        return date.fromisoformat(f"{_LEAP_YEAR}-{text if re.fullmatch('..-..', text) else ''}")
    except ValueError:
        raise ValueError(
            f'closed_days: {text!r} is no day of the year: give the month and then the day, such as "12-24"'
        ) from None
