"""Telling whether a tape counts how far its loans are behind in days or in months."""

from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

from coverwatch_monitor.settings.input import InputFormat
from coverwatch_monitor.times import DAY
from coverwatch_shared.errors import InvalidEvent
from coverwatch_shared.values import read_count
from coverwatch_streaming.decoding.columns.column import Column

_MOST_ROWS = 20_000
_FEWEST_RISES, _FEWEST_ROWS = 3, 20
_SHORTEST_MONTH, _LONGEST_MONTH = 27, 32  # in days, with one to spare
_CURRENT = ("0", "00", "", 0, None)


@dataclass
class DelayEvidence:
    """The first rows of a tape in which a loan is behind."""

    rows: list[tuple[str, Any, float]] = field(default_factory=list)  # the id, the time as written, and the count

    def observe(self, id_parts: list[Column], times: Column, counts: Column) -> None:
        if len(self.rows) >= _MOST_ROWS:
            return
        behind = counts.passing(lambda written: written not in _CURRENT and _count(written) > 0)
        for *loan, at, written in zip(*(one.where(behind).values for one in (*id_parts, times, counts)), strict=True):
            self.rows.append((str(loan), at, _count(written)))

    def notes(self, path: str, reading: InputFormat, read_time: Callable[[Any], int | None]) -> list[str]:
        """Describe a column that seems to count in another unit than the settings say."""
        if reading.default_days is None:
            return []
        rises, counts = self._monthly_rises(read_time), [count for _, _, count in self.rows]
        if len(rises) >= _FEWEST_RISES:
            in_months = rises.count(1) >= 0.8 * len(rises)
            in_days = sum(rise >= _SHORTEST_MONTH for rise in rises) >= 0.5 * len(rises)
            sign = f"it rises by {'1' if in_months else 'about 30'} a month"
        elif len(counts) >= _FEWEST_ROWS:  # as in a file of a single month
            long_share = sum(count >= _SHORTEST_MONTH for count in counts) / len(counts)
            in_months, in_days = counts.count(1) >= 0.3 * len(counts) and long_share < 0.05, long_share > 0.4
            sign = f"it is {'mostly 1, 2 or 3' if in_months else 'often 30 or more'} for loans that are behind"
        else:
            return []
        if in_months and not reading.counts_months:
            reached = sum(count >= reading.default_days for count in counts)
            return [
                f"{path!r} seems to count months, not days: {sign}, and {'seldom' if reached else 'never'} reaches "
                f"{reading.default_days}, so defaults are missed. Set input.default_months_past_due = "
                f"{max(1, round(reading.default_days / 30))} in place of default_days_past_due, and `coverwatch reset "
                "--feed labels` what was loaded"
            ]
        if in_days and reading.counts_months:
            return [
                f"{path!r} seems to count days, not months: {sign}, so loans count as defaults too early. Map it to "
                f"days_past_due, set input.default_days_past_due = {reading.default_days}, and `coverwatch reset "
                "--feed labels` what was loaded"
            ]
        return []

    def _monthly_rises(self, read_time: Callable[[Any], int | None]) -> list[float]:
        """Return each rise of a loan's count from one month to the next."""
        by_loan = defaultdict[str, list[tuple[int, float]]](list)
        for loan, written, count in self.rows:
            with suppress(InvalidEvent):
                if (at := read_time(written)) is not None:
                    by_loan[loan].append((at, count))
        return [
            after - before
            for rows in by_loan.values()
            for (start, before), (end, after) in pairwise(sorted(rows))
            if after > before and _SHORTEST_MONTH * DAY <= end - start <= _LONGEST_MONTH * DAY
        ]


def _count(written: Any) -> float:
    with suppress(InvalidEvent):
        return read_count(written, None) or 0
    return 0
