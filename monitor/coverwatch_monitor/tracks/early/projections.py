"""Projecting each open month's final default rate from the defaults reported so far."""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaincinv, kl_div

from coverwatch_monitor.arrays import Floats, Ints, ratio, run_starts
from coverwatch_monitor.data.open_loans import month_of
from coverwatch_monitor.stats.default_timing import oldest_age
from coverwatch_monitor.tracks.context import EvaluationContext
from coverwatch_monitor.tracks.early.open_book import DEFAULTS, EXPECTED, Reports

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


def project(
    context: EvaluationContext, reports: Reports, segment: int, level: float, current: tuple[float, float] | None = None
) -> Projection:
    """Project a segment's months whose defaults have all been followed.

    `level` is the reference's ratio of defaults to PDs. If the whole open book has changed, `current` has its defaults
    since then and those that its PDs give, and that ratio is taken to last.
    """
    settings, book, curve = context.settings, reports.book, reports.curve
    cohorts = np.array(book.open_loans.cohorts, np.int64)
    month, (loans, mass) = month_of(settings, cohorts), book.open_loans.table(len(context.segments))[:, segment, :2].T
    known = curve.known[np.clip(context.period - cohorts + 1, 0, len(curve.known) - 1)]
    starts = run_starts(month)
    n, mass_of_month, remaining = (
        np.add.reduceat(part, starts) for part in (loans, mass, mass * (curve.known[-1] - known))
    )
    seen, expected = book.months.sums[[DEFAULTS, EXPECTED]][:, month[starts] - book.months.first, segment]

    age_share = 1 - ratio(remaining, mass_of_month)
    mean, variance = _levels(seen, expected, level, np.nan_to_num(age_share) * curve.defaults)
    variance = variance + settings.normal_variation**2
    # A gamma prior on each month's ratio of defaults to PDs, updated with its own defaults.
    shape = 1 / variance + seen
    future, doubt = shape / (1 / (variance * mean) + expected), 1 / shape
    if current is not None:
        future = np.full(len(n), (current[0] + 0.5) / (current[1] + 0.5))
        doubt = doubt + 1 / (current[0] + 0.5) + _SHIFT_DOUBT**2
    more = np.maximum(future * remaining, 1e-9)
    spread = 1 / more + doubt + ratio(age_share, (1 - age_share) * curve.defaults + 1)
    low, high = (more * spread * gammaincinv(1 / spread, side) for side in (0.05, 0.95))

    months = settings.months
    month_start = np.array([months.start(index) for index in month[starts].tolist()], np.int64)
    # A month that has lost cohorts, or had defaults before they were followed, is not known in full.
    first_report = int(np.searchsorted(curve.known, 0, "right")) - 1
    oldest = max(reports.first_period - oldest_age(settings), (book.followed_from or 0) - first_report)
    whole = (month[starts] > month_of(settings, np.array([oldest - 1]))) & (n > 0)
    rates = (
        np.minimum(ratio(count, n), 1)
        for count in (mass_of_month, seen + more, seen + np.floor(low), seen + np.round(high))
    )
    return Projection(month_start[whole], n[whole], seen[whole], *(rate[whole] for rate in rates))


def write_projection(context: EvaluationContext, segment: int, projection: Projection) -> None:
    columns = {**vars(projection), "n": projection.n.astype(np.int64), "defaults": projection.defaults.astype(np.int64)}
    context.out.add(
        "projections", [context.segments.names[segment]] * len(projection.n), period_start=context.start, **columns
    )


def _levels(seen: Floats, expected: Floats, level: float, timed: Floats) -> tuple[Floats, Floats]:
    """Return the ratio of defaults to PDs to expect of each month, and its relative variance.

    All months share one, unless those from some month on clearly have their own. `timed` is the number of the
    reference's defaults that had been reported by each month's age.
    """
    later_seen, later_expected = np.cumsum(seen[::-1])[::-1], np.cumsum(expected[::-1])[::-1]
    earlier = later_seen[0] - later_seen + _LEVEL_WEIGHT, later_expected[0] - later_expected + _LEVEL_WEIGHT / level
    common = (later_seen[0] + _LEVEL_WEIGHT) / (later_expected[0] + _LEVEL_WEIGHT / level)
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
