"""The cohorts that can still have a default reported."""

from bisect import bisect_left
from functools import cached_property, lru_cache

import numpy as np

from coverwatch_monitor.arrays import Bools, Floats, Ints, padded
from coverwatch_monitor.saved import SavedState
from coverwatch_monitor.settings.calendar import Calendar
from coverwatch_monitor.settings.model import ModelSettings

# Rows to spare in the table, so that most cohorts are added without a copy.
_SPARE_ROWS = 64


class OpenLoans(SavedState, dict=True):
    """Each open cohort's `risk_sums`, over the loans that are still being watched."""

    cohorts: list[int] = []
    totals: list[Floats] = []  # a row per segment

    def add(self, cohort: int, sums: Floats) -> None:
        self.cohorts.append(cohort)
        self.totals.append(sums)
        self._store(len(self.cohorts) - 1)

    def put(self, position: int, sums: Floats) -> None:
        self.totals[position] = sums
        self._store(position)

    def subtract(self, cohort: int, sums: Floats) -> None:
        """Take loans out of a cohort, if it is still open."""
        position = bisect_left(self.cohorts, cohort)
        if self.cohorts[position : position + 1] == [cohort]:
            rows = max(len(sums), len(self.totals[position]))
            left = padded(self.totals[position], rows) - padded(sums, rows)
            self.put(position, np.where(left[:, :2].min(axis=1, keepdims=True) > 1e-9, left, 0))

    def forget(self, before_cohort: int) -> None:
        closed = bisect_left(self.cohorts, before_cohort)
        del self.cohorts[:closed], self.totals[:closed]
        self._start[0] += closed

    def table(self, segment_count: int) -> Floats:
        """Return the sums by cohort, segment and kind."""
        if not self._stacked or self._stacked[0].shape[1] != segment_count:
            self._stacked[:], self._start[0] = [np.zeros((len(self.cohorts) + _SPARE_ROWS, segment_count, 4))], 0
            for row, totals in enumerate(self.totals):
                self._stacked[0][row, : len(totals)] = totals
        return self._stacked[0][self._start[0] : self._start[0] + len(self.cohorts)]

    def find(self, cohort: Ints) -> tuple[Bools, Ints]:
        """Return which of these cohorts are open, and the positions of those."""
        position = np.searchsorted(self.cohorts, cohort)
        is_open = np.append(self.cohorts, -1)[position] == cohort
        return is_open, position[is_open]

    def _store(self, position: int) -> None:
        sums, row = self.totals[position], self._start[0] + position
        if self._stacked and row < len(self._stacked[0]) and len(sums) <= self._stacked[0].shape[1]:
            self._stacked[0][row, : len(sums)] = sums
        else:
            self._stacked.clear()

    @cached_property
    def _stacked(self) -> list[Floats]:
        return []

    @cached_property
    def _start(self) -> list[int]:
        return [0]


def month_of(settings: ModelSettings, cohorts: Ints) -> Ints:
    """Return the month in which each of these sorted cohorts begins."""
    if not len(cohorts):
        return cohorts
    calendar, months = settings.calendar, settings.months
    first, last = (months.index(calendar.start(int(cohort))) for cohort in (cohorts[0], cohorts[-1]))
    return first + np.searchsorted(
        [_first_cohort(calendar, month) for month in range(first + 1, last + 1)], cohorts, "right"
    )


@lru_cache(maxsize=1024)
def _first_cohort(calendar: Calendar, month: int) -> int:
    return calendar.index(calendar.boundary_from(Calendar("month", calendar.zone).start(month)))
