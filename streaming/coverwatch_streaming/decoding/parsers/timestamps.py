"""Reading event times."""

import re
from contextlib import suppress
from datetime import datetime
from functools import lru_cache
from operator import attrgetter, itemgetter
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from coverwatch_monitor.arrays import Bools, Ints
from coverwatch_monitor.settings.input import NAMED_TIME_FORMATS, DateOrder
from coverwatch_monitor.times import DAY, YEAR, each_to_micros, to_micros
from coverwatch_shared.errors import InvalidEvent
from coverwatch_shared.values import is_placeholder
from coverwatch_streaming.decoding.parsers.timestamp_formats import from_number, from_pattern, from_text, is_high_date
from coverwatch_streaming.runtime import now

# Empty date fields often turn into 1970, so times in that year are rejected.
_EARLIEST = 365 * DAY
# A time without an offset, read in the wrong zone, can lie up to a day ahead.
_FUTURE_ALLOWANCE = DAY
_LONGEST_CONTRACT = 150 * YEAR
_LONGEST_TIME = 100
_COUNT = re.compile(r"(\d{1,20})(?:[.,](\d{1,12}))?", re.ASCII)


class TimeReader:
    """Parses event times, and rejects those in the future or before 1971."""

    def __init__(
        self,
        zone: ZoneInfo,
        order: DateOrder | None = None,
        time_format: str | None = None,
        *,
        may_be_ahead: bool = False,
    ) -> None:
        self._allowance = _LONGEST_CONTRACT if may_be_ahead else _FUTURE_ALLOWANCE
        self._zone, self._order, self._format = zone, order, time_format
        self._pattern = None if time_format in NAMED_TIME_FORMATS else time_format
        self._latest, self.is_utc = 0, zone.key == "UTC"
        self._from_other_text = lru_cache(maxsize=8192)(self._parse)

    def read(self, value: Any) -> int | None:
        """Return microseconds since 1970, or None for a blank and for a date that stands for never."""
        if value is None:
            return None
        try:
            # Require the hyphen: fromisoformat would misread some epoch milliseconds as a medieval date.
            if value[4] != "-" or self._pattern is not None:
                raise ValueError
            moment = datetime.fromisoformat(value)
        except (LookupError, TypeError, ValueError):
            if is_placeholder(value):
                return None
            moment = self._other(value)
        at = to_micros(moment if moment.tzinfo else moment.replace(tzinfo=self._zone))
        if not _EARLIEST <= at <= self._latest:
            if is_high_date(moment):
                return None
            self._check_range(at, value)
        return at

    def read_plainest(self, values: list[Any]) -> tuple[Ints, Bools]:
        """Return the times, and which of them `read` would give too: those in range, if all are blank or ISO 8601."""
        times, texts = np.zeros(len(values), np.int64), list(filter(None, values))
        with suppress(LookupError, TypeError, ValueError):
            if self._pattern is None and set(map(itemgetter(4), texts)) == {"-"}:
                moments = list(map(datetime.fromisoformat, texts))
                if not all(map(attrgetter("tzinfo"), moments)):
                    moments = [moment if moment.tzinfo else moment.replace(tzinfo=self._zone) for moment in moments]
                given = slice(None) if len(texts) == len(values) else list(map(bool, values))
                times[given] = np.fromiter(each_to_micros(moments), np.int64, len(moments))
        return times, self.accepts(times)

    def accepts(self, times: Ints) -> Bools:
        """Return which of the times `read` would give for them in ISO 8601."""
        return (times >= _EARLIEST) & (times <= now() + self._allowance) & (self._pattern is None)

    def is_never(self, value: Any) -> bool:
        """Return whether the value is a date such as 9999-12-31, which a warehouse writes for what has not happened."""
        return not is_placeholder(value) and self.read(value) is None

    def _other(self, value: Any) -> datetime:
        if type(value) is str and len(value) < _LONGEST_TIME:
            return self._from_other_text(value.strip())
        if type(value) is float or (type(value) is int and value.bit_length() < 70):
            return from_number(value, self._format) if self._pattern is None else self._parse(f"{value:.0f}")
        raise InvalidEvent("is not a time", value)

    def _parse(self, text: str) -> datetime:
        if self._pattern is not None and (moment := from_pattern(text, self._pattern)) is not None:
            return moment
        # 2011.12 and 12.2011 are months.
        if (count := _COUNT.fullmatch(text)) and not (count[2] and len(count[1]) <= 4):
            return from_number(float(f"{count[1]}.{count[2]}") if count[2] else int(text), self._format)
        return from_text(text, self._order)

    def _check_range(self, at: int, value: Any) -> None:
        self._latest = now() + self._allowance
        if at > self._latest:
            raise InvalidEvent("is in the future", value)
        if at < _EARLIEST:
            raise InvalidEvent("is before 1971, so it is taken for a placeholder", value)
