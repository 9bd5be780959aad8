"""CUSUM charts that watch many shares for a jump, allowing for their ordinary variation from look to look.

A cell is one share in one segment. A look's count is binomial, with log odds that vary normally around the usual
share. Three charts watch for a small, a medium and a gross rise. A fall is watched as a rise of the complement.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import xlogy

from coverwatch_monitor.arrays import Bools, Floats, Ints, empty, ratio
from coverwatch_monitor.jit import kernel
from coverwatch_monitor.saved import Cells

FIRED, RESOLVED, GOES_ON = 1, 2, 3
# The fields of a stretch of looks. A cell's past and its latest looks have only the first three.
HITS, LOANS, PD_SUM, EXPECTED, FIRST = range(5)
_SQUARES, _LOOKS = range(2)

LOWEST_SHARE = 0.002
_FEWEST_LOANS = 30
_MEMORY_DAYS, _MEMORY_LOANS = 60.0, 2000.0
_LATEST_DAYS = 30.0
LEAST_VARIATION = 0.15
# The assumed variation counts as this many looks, and no more than the last so many are remembered.
_PRIOR_LOOKS, _MOST_LOOKS = 5.0, 100.0
# A stretch's first day within its period is the fraction of FIRST, in steps of one over this.
_DAY_STEPS = 32
# A rise is dated within its period if its chart has reached this share of the limit, and a later day fits by this
# log likelihood ratio better than the first.
_DATED_FROM, _CLEARLY_LATER = 0.3, 4.0


class Sensitivity(NamedTuple):
    """The smallest rise that is watched for is the larger of two. A rise under about half of it never fires."""

    odds_ratio: float
    points: float  # as a share of all loans
    variation: float  # the standard deviation of a look's log odds, until the looks have shown it
    borrowed_loans: float = 0.0  # the weight of the first segment's share, in a segment whose own past is lower


@dataclass(frozen=True)
class Excursion:
    """What one cell has seen since its share began to rise."""

    first_period: int
    first_day: int  # within that period, where it is longer than a day and the rise has been dated
    hits: float
    loans: float
    expected: float
    latest_share: float  # of about the last month. It differs from hits over loans if the size has changed
    mean_pd: float
    usual_pd: float


class ShareCharts(Cells):
    """The charts of every segment (rows) and share (columns)."""

    charts: Floats = empty(np.float64, 0, 3)  # as shares of their limit
    stretches: Floats = empty(np.float64, 0, 3, 5)  # since each chart was last at zero
    past: Floats = empty(np.float64, 0, 3)  # fading sums over normal looks
    variation: Floats = empty(np.float64, 0, 2)  # between those looks: weighted squares, and the weights
    firing: Bools = empty(bool, 0)
    # While a cell fires: its stretch since the onset, fading sums of its latest looks, and a chart that it has ended.
    course: Floats = empty(np.float64, 0, 5)
    latest: Floats = empty(np.float64, 0, 3)
    recovery: Floats = empty(np.float64, 0)
    recovery_limit: Floats = empty(np.float64, 0)

    def update(
        self,
        look: tuple[int, float],
        counts: tuple[Floats, Floats, Floats],
        limit: Floats | None,
        sensitivity: Sensitivity,
        expected: Floats | None = None,
        may_fire: Bools | None = None,
    ) -> tuple[Ints, Floats]:
        """Take in one look. Returns each cell's event, or 0, and its usual share.

        `look` is its first period and its length in days. `counts` are the hits of each cell, then the loans and the
        sum of PDs of each segment. Without a `limit` for each segment, the look is only learned from. Where
        `expected` is a number, it stands for the share that the cell would otherwise learn. A cell whose hits
        are NaN sits the look out.
        """
        hits, loans, pd_sum = counts
        self.grow(*hits.shape)
        usual = np.full(hits.shape, np.nan) if expected is None else expected.copy()
        if not hits.shape == usual.shape == self.firing.shape or not len(loans) == len(pd_sum) == len(hits):
            raise ValueError("each segment and column needs one count")
        quiet = self.charts, self.stretches, self.past, self.variation
        fired = self.course, self.latest, self.recovery, self.recovery_limit
        limit = np.zeros(len(loans)) if limit is None else limit
        may_fire = np.ones(hits.shape, bool) if may_fire is None else may_fire
        events = _update(*quiet, self.firing, *fired, *look, *counts, usual, limit, may_fire, *map(float, sensitivity))
        return events, usual

    def clear(self, segment: Ints | slice, column: int | slice = slice(None)) -> None:
        """Drop the cells' evidence, and keep their past."""
        self.charts[segment, column] = self.stretches[segment, column] = self.firing[segment, column] = 0

    def set_usual(self, segment: Ints, column: int, share: Floats | float) -> None:
        """Make a share the usual one, as well known as the one before it, and drop the cells' evidence."""
        self.past[segment, column, HITS] = share * self.past[segment, column, LOANS]
        self.clear(segment, column)

    def usual_shares(self, segment: Ints, column: int) -> Floats:
        return ratio(self.past[segment, column, HITS], self.past[segment, column, LOANS])

    def latest_shares(self, segment: Ints, column: int, otherwise: Floats | float) -> Floats:
        """Return the latest share of each cell that fires."""
        latest = self.latest[segment, column]
        return np.where(self.firing[segment, column], ratio(latest[:, HITS], latest[:, LOANS]), otherwise)

    def evidence(self, column: int) -> tuple[Floats, Floats]:
        """Return each segment's log likelihood ratio for a rise, by sampling error alone, and where it began."""
        stretch = self._leading(np.arange(len(self.firing)), column)
        return _rise(stretch[:, HITS], stretch[:, LOANS], stretch[:, EXPECTED]), np.floor(stretch[:, FIRST])

    def rising_since(self, period: int) -> Ints:
        """Return a row (segment, column) for each cell with a marked rise that began in this period."""
        marked = ((self.charts >= _DATED_FROM) & (self.stretches[..., FIRST] == period)).any(axis=2)
        return np.argwhere(marked | (self.firing & (self.course[..., FIRST] == period)))

    def date(self, cells: Ints, period: int, days: Ints, counts: Sequence[tuple[Floats, Floats, Floats]]) -> None:
        """Begin these cells' rises on the day of the period that fits best. `counts` are those of each of `days`."""
        segment, column = cells.T
        daily = np.array([(hits[segment, column], loans[segment], pd_sum[segment]) for hits, loans, pd_sum in counts])
        from_day = daily[::-1].cumsum(axis=0)[::-1]
        for cell, (hits, loans, pd_sum) in zip(map(tuple, cells.tolist()), from_day.transpose(2, 1, 0), strict=True):
            stretches = self.course[cell][None] if self.firing[cell] else self.stretches[cell]
            begun = stretches[:, FIRST] == period
            expected = loans * stretches[begun, EXPECTED].sum() / stretches[begun, LOANS].sum()
            fit = _rise(hits, loans, expected)
            if fit[best := int(fit.argmax())] > fit[0] + _CLEARLY_LATER:
                first = period + days[best] / _DAY_STEPS
                stretches[begun] = hits[best], loans[best], pd_sum[best], expected[best], first
                self.latest[cell] = hits[best], loans[best], pd_sum[best]

    def excursion(self, segment: int, column: int) -> Excursion:
        hits, loans, pd_sum, expected, first = self._leading(np.array([segment]), column)[0].tolist()
        latest = float(self.latest_shares(np.array([segment]), column, hits / loans)[0])
        usual_pd = float(ratio(self.past[segment, column, PD_SUM], self.past[segment, column, LOANS]))
        return Excursion(
            int(first), int(first % 1 * _DAY_STEPS), hits, loans, expected, latest, pd_sum / loans, usual_pd
        )

    def _leading(self, segment: Ints, column: int) -> Floats:
        highest = self.stretches[segment, column, self.charts[segment, column].argmax(axis=1)]
        leading: Floats = np.where(self.firing[segment, column, None], self.course[segment, column], highest)
        return leading


def _rise(hits: Floats, loans: Floats, expected: Floats) -> Floats:
    """Return the binomial log likelihood ratio of counts above those expected, and zero for the others."""
    found = xlogy(hits, ratio(hits, expected)) + xlogy(loans - hits, ratio(loans - hits, loans - expected))
    return np.where(hits > expected, found, 0)


@kernel
def _update(
    charts: Floats,
    stretches: Floats,
    past: Floats,
    seen_variation: Floats,
    firing: Bools,
    course: Floats,
    latest: Floats,
    recovery: Floats,
    recovery_limit: Floats,
    period: int,
    days: float,
    hits: Floats,
    loans: Floats,
    pd_sum: Floats,
    usual: Floats,
    limit: Floats,
    may_fire: Bools,
    odds_ratio: float,
    points: float,
    variation: float,
    borrowed_loans: float,
) -> Ints:
    events = np.zeros(hits.shape, np.int64)
    look, evidence = np.empty(5), np.empty(3)
    for s in range(hits.shape[0]):
        n = loans[s]
        if n == 0:
            continue
        kept = math.exp(-min(days / _MEMORY_DAYS, n / _MEMORY_LOANS))
        for c in range(hits.shape[1]):
            if math.isnan(hits[s, c]):
                continue
            k, seen, learned = hits[s, c], past[s, c, LOANS], math.isnan(usual[s, c])
            if learned:  # a standard error higher, for a past that is short
                before = past[s, c, HITS]
                if s and borrowed_loans:
                    before = max(before, seen * (before + borrowed_loans * usual[0, c]) / (seen + borrowed_loans))
                usual[s, c] = (before + math.sqrt(max(min(before, seen - before), 0)) + 0.5) / (seen + 1)
            p = usual[s, c] = min(max(usual[s, c], LOWEST_SHARE), 1 - 1e-6)
            judged = limit[s] > 0 and (seen >= _FEWEST_LOANS or not learned)
            active = firing[s, c] or charts[s, c, 0] + charts[s, c, 1] + charts[s, c, 2] > 0
            squares, looks = seen_variation[s, c, _SQUARES], seen_variation[s, c, _LOOKS]
            spread = (squares + _PRIOR_LOOKS * variation**2) / (looks + _PRIOR_LOOKS)
            spread, event = max(spread, LEAST_VARIATION**2), 0
            if judged and (active or k > n * p):
                look[FIRST], look[HITS], look[LOANS], look[EXPECTED], look[PD_SUM] = period, k, n, n * p, pd_sum[s]
                _weigh(evidence, k, n, p, spread, odds_ratio, points)
                if firing[s, c]:  # its recovery is weighed by a CUSUM the other way round
                    recovery[s, c] = max(0.0, recovery[s, c] - evidence[0])
                    firing[s, c] = recovery[s, c] < recovery_limit[s, c]
                    event = GOES_ON if recovery[s, c] == 0 else 0 if firing[s, c] else RESOLVED
                    _add(course[s, c], look)
                    _add_latest(latest[s, c], look, math.exp(-days / _LATEST_DAYS))
                elif _climb(charts[s, c], stretches[s, c], past[s, c], look, evidence, limit[s], may_fire[s, c]):
                    leading = charts[s, c].argmax()
                    # The further the share has risen, the less it takes to show that it is back.
                    event, firing[s, c], recovery[s, c], recovery_limit[s, c] = FIRED, True, 0, 10 / 2**leading
                    for field in range(len(look)):  # numba takes seconds to compile an assignment of arrays
                        course[s, c, field] = stretches[s, c, leading, field]
                    latest[s, c], charts[s, c], stretches[s, c] = 0, 0, 0
                    _add(latest[s, c], course[s, c])
            events[s, c] = event
            if not event and not firing[s, c]:
                if learned and seen >= _FEWEST_LOANS and n * p * (1 - p) >= 3:
                    _learn_variation(seen_variation[s, c], k, n, p, spread)
                if charts[s, c, 0] == 0:
                    past[s, c, HITS] = past[s, c, HITS] * kept + k
                    past[s, c, LOANS] = past[s, c, LOANS] * kept + n
                    past[s, c, PD_SUM] = past[s, c, PD_SUM] * kept + pd_sum[s]
    return events


@kernel
def _weigh(evidence: Floats, k: float, n: float, p: float, spread: float, odds_ratio: float, points: float) -> None:
    """Put each chart's log likelihood ratio for this look into `evidence`."""
    usual, step = math.log(p / (1 - p)), max(math.log(odds_ratio), 3 * math.sqrt(spread))
    unchanged = _misfit(k, n, usual, spread)
    for chart in range(3):
        raised = p + (1 - p) * min(points * 5**chart, 0.98)
        evidence[chart] = unchanged - _misfit(
            k, n, max(usual + step * 2**chart, math.log(raised / (1 - raised))), spread
        )


@kernel
def _misfit(k: float, n: float, log_odds: float, spread: float) -> float:
    """Return minus the log likelihood of a count, at the look's own most likely log odds."""
    own = log_odds
    for _ in range(30 if n * spread > 0.5 else 0):  # a handful of loans cannot show that their look is unusual
        p = 1 / (1 + math.exp(-own))
        step = (k - n * p - (own - log_odds) / spread) / (n * p * (1 - p) + 1 / spread)
        own += min(max(step, -1.0), 1.0)
        if abs(step) < 0.01:
            break
    return n * math.log1p(math.exp(own)) - k * own + (own - log_odds) ** 2 / (2 * spread)


@kernel
def _climb(
    charts: Floats, stretches: Floats, past: Floats, look: Floats, evidence: Floats, limit: float, may_fire: bool
) -> bool:
    """Move a quiet cell's charts, and return whether one has reached its limit."""
    for chart in range(3):
        if charts[chart] == 0:
            stretches[chart, FIRST] = look[FIRST]
        charts[chart] = max(0.0, charts[chart] + evidence[chart] / limit)
        if charts[chart] > 0:
            _add(stretches[chart], look)
            continue
        if chart == 0:  # those looks were normal after all
            _add(past, stretches[0])
        stretches[chart] = 0
    leading = charts.argmax()
    if charts[leading] < 1 or evidence[leading] <= 0 or not may_fire:
        charts *= min(1.0, 1.5 / max(charts[leading], 1.0))  # a lapse that is sat out must not linger
        return False
    return True


@kernel
def _add_latest(latest: Floats, look: Floats, kept: float) -> None:
    """Add a look to fading sums. One that differs from them by five standard errors begins them anew."""
    share, level = look[HITS] / look[LOANS], latest[HITS] / latest[LOANS]
    differs = look[LOANS] * (share - level) ** 2 > 25 * max(share * (1 - share), level * (1 - level))
    latest *= 0.0 if differs else kept
    _add(latest, look)


@kernel
def _learn_variation(seen: Floats, k: float, n: float, p: float, spread: float) -> None:
    sampling = 1 / (n * p * (1 - p))
    gap = math.log((k + 0.5) / (n - k + 0.5)) - math.log(p / (1 - p))
    weight = (spread / (spread + sampling)) ** 2
    kept = 1 - weight / _MOST_LOOKS
    seen[_SQUARES] = seen[_SQUARES] * kept + weight * (min(gap**2, 9 * (spread + sampling)) - sampling)
    seen[_LOOKS] = seen[_LOOKS] * kept + weight


@kernel
def _add(stretch: Floats, more: Floats) -> None:
    for field in range(min(len(stretch), FIRST)):
        stretch[field] += more[field]
