"""A query's cursor: how its value is stored, and where the next poll begins."""

import re
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from typing import Any

from coverwatch_monitor.errors import CoverwatchError
from coverwatch_monitor.times import parse_duration

# A row can commit this long after it was stamped, or after so many later numbers were taken.
_USUAL_SPAN, _USUAL_COUNT = "1h", 10_000
_READERS = {
    **{"datetime": datetime.fromisoformat, "date": date.fromisoformat, "bytes": bytes.fromhex},
    **{"int": int, "float": float, "Decimal": Decimal, "str": str},
}
_TIME_AS_TEXT = re.compile(r"\d{4}-\d\d-\d\d(?:[ T]\d\d:\d\d)?")
# Local times can be this far ahead of UTC.
_AHEAD = timedelta(hours=14)


def stored(value: Any) -> list[str]:
    """Return a cursor's value as its kind and its text."""
    kind = next((known.__name__ for known in type(value).__mro__ if known.__name__ in _READERS), None)
    if kind is None:
        raise CoverwatchError(f"its cursor is a {type(value).__name__}: name a column of times, numbers or texts")
    return [kind, value.hex() if kind == "bytes" else value.isoformat() if isinstance(value, date) else str(value)]


def is_ahead(value: Any) -> bool:
    """Return whether a cursor is a time in the future. To go on from there would pass over every real row."""
    at = _as_time(value)
    return at is not None and at > datetime.now(UTC).replace(tzinfo=None) + _AHEAD


def start_of(position: list[str] | None, overlap: str | int | None) -> Any:
    """Return the lowest value to read again, which lies before the stored one by the overlap."""
    if position is None:
        return None
    value: Any = _READERS[position[0]](position[1])  # type: ignore[operator]
    if isinstance(value, int | float | Decimal):
        if isinstance(overlap, str):
            raise CoverwatchError("its cursor is a number, so give `overlap` as a number too, without quotes")
        return value - (_USUAL_COUNT if overlap is None else overlap)
    if (at := _as_time(value)) is None:
        return value
    if isinstance(overlap, int):
        raise CoverwatchError('its cursor is a time, so give `overlap` as a duration, such as "1h"')
    span = timedelta(microseconds=parse_duration(overlap or _USUAL_SPAN))
    if at - datetime.min <= span:  # noqa: DTZ901
        return value
    if isinstance(value, datetime):
        return value - span
    if isinstance(value, date):
        return (at - span).date()
    # Times that are kept as text, as in SQLite, are compared as text.
    separator = value[10:11] if len(value) > 15 else ""
    return (at - span).isoformat(separator, "minutes") if separator else (at - span).date().isoformat()


def _as_time(value: Any) -> datetime | None:
    if isinstance(value, date):
        value = value.isoformat()
    try:
        found = _TIME_AS_TEXT.match(value) if isinstance(value, str) else None
        return found and datetime.fromisoformat(found[0])
    except ValueError:
        return None
