"""Projecting each open month's final default rate from the defaults reported so far."""

from dataclasses import dataclass

import numpy as np
from msgspec import field
from scipy.special import gammaincinv, kl_div

from coverwatch_monitor.arrays import Floats, Ints, padded, ratio
from coverwatch_monitor.saved import SavedState
from coverwatch_monitor.stats.default_timing import oldest_age
from coverwatch_monitor.tracks.context import EvaluationContext
from coverwatch_monitor.tracks.expected.open_loans import month_of
from coverwatch_monitor.tracks.expected.vintage_sums import VintageSums

# The sums of each month: its loans, their PDs, the defaults still expected, and those reported and expected so far.
_LOANS, _PDS, _REMAINING, _ACTUAL, _EXPECTED = range(5)
# The log likelihood ratio from which the later months are taken to have a level of their own.
_CLEAR_BREAK = 4.0
# The reference's level counts as this many defaults.
_LEVEL_WEIGHT = 30.0
_SHIFT_DOUBT = 0.05


@dataclass(frozen=True)
class Projection:
    """One segment's open months. The rates are of its accepted loans."""

    month_start: Ints
    n: Floats
    defaults: Floats
    predicted: Floats
    projected: Floats
    low: Floats  # of the 90% interval
    high: Floats


class OpenMonths(SavedState):
    """The table of expected defaults, summed by the month of scoring, for the months that have open loans."""

    months: VintageSums = field(default_factory=VintageSums)

    def add(self, context: EvaluationContext, cohort: int, loans: Ints, pds: Floats, chances: Floats) -> None:
        month = int(month_of(context.settings, np.array([cohort]))[0])
        sums = self.months.reach(month, month, len(loans), _EXPECTED + 1)
        sums[: _REMAINING + 1, month - self.months.first] += np.array([loans, pds, chances])

    def count(self, first_month: int, due: Floats, season: float, month: Ints, segment: Ints) -> None:
        """Take in what has fallen due by month and segment, and the month and segment of each reported default."""
        sums = self.months.reach(first_month, first_month + len(due) - 1, due.shape[1], _EXPECTED + 1)
        rows = slice(first_month - self.months.first, first_month + len(due) - self.months.first)
        sums[_REMAINING, rows] -= due
        sums[_EXPECTED, rows] += due * season
        self.months.add(_ACTUAL, month, segment, 1.0)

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

    def project(
        self,
        context: EvaluationContext,
        segment: int,
        doubts: tuple[float, float],
        current: tuple[float, float] | None = None,
    ) -> Projection:
        """Project a segment's months that still expect defaults.

        `doubts` are the variance between months, and the defaults behind the curve of ages. If the whole open book has
        changed, `current` has its defaults since then and those expected, and that ratio is taken to last.
        """
        (n, pds, remaining, seen, expected), (monthly, timed) = self.months.sums[..., segment], doubts
        remaining = np.maximum(remaining, 0)
        age_share = np.nan_to_num(ratio(expected, expected + remaining))
        mean, variance = _levels(seen, expected, age_share * timed)
        variance = variance + monthly
        # A gamma prior on each month's ratio of actual to expected, updated with its own defaults.
        shape = 1 / variance + seen
        future, doubt = shape / (1 / (variance * mean) + expected), 1 / shape
        if current is not None:
            future = np.full(len(n), (current[0] + 0.5) / (current[1] + 0.5))
            doubt = doubt + 1 / (current[0] + 0.5) + _SHIFT_DOUBT**2
        more = np.maximum(future * remaining, 1e-9)
        spread = 1 / more + doubt + age_share / ((1 - age_share) * timed + 1)
        low, high = (more * spread * gammaincinv(1 / spread, side) for side in (0.05, 0.95))

        starts = np.array([context.settings.months.start(self.months.first + at) for at in range(len(n))], np.int64)
        counts, shown = (pds, seen + more, seen + np.floor(low), seen + np.round(high)), n > 0.5
        return Projection(starts[shown], n[shown], seen[shown], *(np.minimum(c[shown] / n[shown], 1) for c in counts))


def write_projection(context: EvaluationContext, segment: int, projection: Projection) -> None:
    columns = {**vars(projection), "n": projection.n.astype(np.int64), "defaults": projection.defaults.astype(np.int64)}
    context.out.add(
        "projections", [context.segments.names[segment]] * len(projection.n), period_start=context.start, **columns
    )


def _levels(seen: Floats, expected: Floats, timed: Floats) -> tuple[Floats, Floats]:
    """Return the ratio of actual to expected to assume of each month, and its relative variance.

    All months share one, unless those from some month on clearly have their own. `timed` is the number of the
    reference's defaults that had been reported by each month's age.
    """
    later_seen, later_expected = np.cumsum(seen[::-1])[::-1], np.cumsum(expected[::-1])[::-1]
    earlier = later_seen[0] - later_seen + _LEVEL_WEIGHT, later_expected[0] - later_expected + _LEVEL_WEIGHT
    common = (later_seen[0] + _LEVEL_WEIGHT) / (later_expected[0] + _LEVEL_WEIGHT)
    fit = kl_div(later_seen, common * np.maximum(later_expected, 0.25)) + kl_div(earlier[0], common * earlier[1])
    first = int(fit.argmax())
    if fit[first] < _CLEAR_BREAK:
        return np.full(len(seen), common), np.full(len(seen), 1 / (later_seen[0] + _LEVEL_WEIGHT))
    before = earlier[0][first] / earlier[1][first]
    after = (later_seen[first] + 1) / (later_expected[first] + 1 / common)
    is_later = np.arange(len(seen)) >= first
    variance = np.where(is_later, 1 / (later_seen[first] + 1) + 1 / (timed[first] + 1), 1 / earlier[0][first])
    # The change may lie inside the month on either side of the break, and then dilutes the level after it.
    gap = np.log(after / before) ** 2
    variance += gap * np.where(
        np.isin(np.arange(len(seen)), [first - 1, first]),
        0.1,
        is_later * 0.1 * expected[first] / max(later_expected[first], 0.25),
    )
    return np.where(is_later, after, before), variance
