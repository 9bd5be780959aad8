"""Reading event times."""

import time
from datetime import datetime
from typing import Any
from zoneinfo import ZoneInfo

from coverwatch_monitor.times import DAY, to_micros
from coverwatch_streaming.decoding.values import Unusable, is_blank, quoted

# Zero and the days after it are what empty date fields turn into.
_EARLIEST = 365 * DAY
# A time without an offset, read in the wrong zone, can lie up to a day ahead.
_FUTURE_ALLOWANCE = DAY


def now() -> int:
    return time.time_ns() // 1000


class TimeReader:
    def __init__(self, zone: ZoneInfo) -> None:
        self._zone = zone
        self._latest = 0

    def read(self, value: Any) -> int | None:
        """Microseconds since 1970, or None for a blank."""
        if value is None:
            return None
        try:
            moment = datetime.fromisoformat(value.strip())
        except (AttributeError, TypeError, ValueError):
            if is_blank(value):
                return None
            raise Unusable(f"{quoted(value)} is not a time: use ISO 8601, such as 2024-03-01T09:30:00Z") from None
        at = to_micros(moment if moment.tzinfo else moment.replace(tzinfo=self._zone))
        if not _EARLIEST <= at <= self._latest:
            self._check_range(at, value)
        return at

    def _check_range(self, at: int, value: Any) -> None:
        self._latest = now() + _FUTURE_ALLOWANCE
        if at > self._latest:
            raise Unusable(f"{quoted(value)} is in the future")
        if at < _EARLIEST:
            raise Unusable(f"{quoted(value)} is before 1971, so it is taken for a placeholder")
