"""The table of expected defaults, summed by the month of scoring, for the months that have open loans."""

import numpy as np
from msgspec import field

from coverwatch_monitor.arrays import Floats, Ints, padded
from coverwatch_monitor.saved import SavedState
from coverwatch_monitor.stats.default_timing import oldest_age
from coverwatch_monitor.tracks.context import EvaluationContext
from coverwatch_monitor.tracks.expected.open_loans import month_of
from coverwatch_monitor.tracks.expected.vintage_sums import VintageSums

# The sums of each month: its loans, their PDs, the defaults still expected, and those reported and expected so far.
_LOANS, _PDS, _REMAINING, _ACTUAL, _EXPECTED = range(5)


class OpenMonths(SavedState):
    """Each open month's sums, in the order above."""

    months: VintageSums = field(default_factory=VintageSums)

    def add(self, context: EvaluationContext, cohort: int, loans: Ints, pds: Floats, chances: Floats) -> None:
        month = int(month_of(context.settings, np.array([cohort]))[0])
        sums = self.months.reach(month, month, len(loans), _EXPECTED + 1)
        sums[: _REMAINING + 1, month - self.months.first] += np.array([loans, pds, chances])

    def count(self, first_month: int, seen: Floats, due: Floats, season: float) -> None:
        """Take in the defaults that were reported and those that have fallen due, by month and segment."""
        sums = self.months.reach(first_month, first_month + len(due) - 1, due.shape[1], _EXPECTED + 1)
        rows = slice(first_month - self.months.first, first_month + len(due) - self.months.first)
        sums[_REMAINING:, rows] += np.array([-due, seen, due * season])

    def excess_share(self, month: Ints, segment: Ints) -> Floats:
        """Return the share of each of these cells' defaults that lie beyond those expected."""
        actual, expected = self.months.sums[_ACTUAL : _EXPECTED + 1, month - self.months.first, segment]
        return np.maximum(actual - expected, 0) / (actual + 1)  # type: ignore[no-any-return]

    def rescale(self, factor: Floats) -> None:
        self.months.sums[_REMAINING] *= padded(factor, self.months.sums.shape[2], 1)

    def forget(self, context: EvaluationContext) -> None:
        cohorts = np.array([context.period + 1 - oldest_age(context.settings), context.period])
        oldest, newest = month_of(context.settings, cohorts).tolist()
        self.months.cover(min(oldest, newest), newest, len(context.segments), _EXPECTED + 1)

    def loans(self, count: int) -> Floats:
        loans: Floats = self.months.sums[_LOANS].sum(axis=0)
        return padded(loans, count)

    def from_month(self, first: int, count: int) -> Floats:
        """Return the loans, PDs, defaults still expected and defaults reported, of the months from one on."""
        sums = self.months.sums[:_EXPECTED, first - self.months.first :]
        return np.pad(np.maximum(sums, 0), ((0, 0), (0, 0), (0, count - sums.shape[2])))
