"""The cohorts that can still have a default reported."""

from bisect import bisect_left
from functools import cached_property, lru_cache

import numpy as np

from coverwatch_monitor.arrays import Floats, Ints
from coverwatch_monitor.data.loans import Loans
from coverwatch_monitor.data.segments import SegmentMembership
from coverwatch_monitor.jit import kernel
from coverwatch_monitor.saved import SavedState
from coverwatch_monitor.settings.calendar import Calendar
from coverwatch_monitor.settings.model import ModelSettings


class OpenLoans(SavedState, dict=True):
    """Each open cohort's loans by segment, with their sums of PD, and of PD times the log odds and their square."""

    cohorts: list[int] = []
    totals: list[Floats] = []  # a row per segment

    def add(self, cohort: int, sums: Floats) -> None:
        self.cohorts.append(cohort)
        self.totals.append(sums)
        if self._stacked and self._stacked[0].shape[1] == len(sums):
            rows, end = self._stacked[0], self._start[0] + len(self.cohorts)
            if end <= len(rows):
                rows[end - 1] = sums
                return
        self._stacked.clear()

    def forget(self, before_cohort: int) -> None:
        closed = bisect_left(self.cohorts, before_cohort)
        del self.cohorts[:closed], self.totals[:closed]
        self._start[0] += closed

    def table(self, segment_count: int) -> Floats:
        """Return the sums by cohort, segment and kind."""
        if not self._stacked or self._stacked[0].shape[1] != segment_count:
            # With room to spare, so that most cohorts are added without a copy.
            self._stacked[:], self._start[0] = [np.zeros((len(self.cohorts) + 64, segment_count, 4))], 0
            for row, totals in enumerate(self.totals):
                self._stacked[0][row, : len(totals)] = totals
        return self._stacked[0][self._start[0] : self._start[0] + len(self.cohorts)]

    def weighted_pds(self, segment_count: int, weights: Floats) -> Floats:
        """Return for each segment, and each column of `weights`, the sum of the cohorts' PDs times their weights."""
        if len(weights) != len(self.cohorts):
            raise ValueError("each cohort needs one row of weights")
        return np.ascontiguousarray(_weighted_pds(self.table(segment_count), weights).T)

    def find(self, settings: ModelSettings, loans: Loans, members: SegmentMembership) -> tuple[SegmentMembership, Ints]:
        """Return the pairs of loan and segment whose cohort is open, and for each its cohort's position."""
        cohort = np.array([settings.calendar.index(at) for at in loans.scored_at.tolist()], np.int64)
        position = np.searchsorted(self.cohorts, cohort)
        members = members.where((np.append(self.cohorts, -1)[position] == cohort)[members.loan])
        return members, position[members.loan]

    @cached_property
    def _stacked(self) -> list[Floats]:
        return []

    @cached_property
    def _start(self) -> list[int]:
        return [0]


@kernel
def _weighted_pds(table: Floats, weights: Floats) -> Floats:
    sums = np.zeros((weights.shape[1], table.shape[1]))
    for cohort in range(len(table)):
        for column in range(weights.shape[1]):
            weight = weights[cohort, column]
            if weight != 0:  # nearly all are zero
                for segment in range(table.shape[1]):
                    sums[column, segment] += table[cohort, segment, 1] * weight
    return sums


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
