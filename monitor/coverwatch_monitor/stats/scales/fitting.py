"""Fitting a scale of points, or a master scale, to loans whose outcomes are known."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq, isotonic_regression
from scipy.special import betaln, chdtri, expit, logit, xlogy

from coverwatch_monitor.arrays import Floats, Ints
from coverwatch_monitor.settings.input import Scale
from coverwatch_monitor.stats.logistic import fit_line
from coverwatch_monitor.text import rounded

# The prior standard deviation of the change in log odds: over one standard deviation of points, and over all grades.
_POINTS_PRIOR, _GRADES_PRIOR = 2.0, 4.0
# The least that the log odds rise from the first grade to the last, so that no two grades share a PD.
_LEAST_SPAN = 0.2
_TREND_PART = 0.05
# How many defaults' worth of weight the trend may have in a grade. The grades' scatter about it chooses.
_WEIGHTS = 2.0 ** np.arange(-1, 7)
_CLEAR = 2.0
_DISORDER_CHANCE = 1e-4
_LOWEST_PD, _HIGHEST_PD = 1e-5, 0.999


class PointsFit(NamedTuple):
    scale: Scale
    is_clear: bool  # whether the outcomes show which way the points run


class GradesFit(NamedTuple):
    pds: Floats
    order: int  # 1 if risk rises along the grades as given, -1 if it falls, 0 if their order was not used


def fit_points(points: Floats, outcome: Floats, worth: Floats | None = None) -> PointsFit:
    """Fit a logistic regression on the points, and state it at their median. Each loan counts for its `worth`."""
    worth = np.ones(len(points)) if worth is None else worth
    values, group = np.unique(points, return_inverse=True)
    middle, spread = float(np.round(np.median(points))), float(points.std()) or 1.0
    loans, defaults = (np.bincount(group, counts).astype(np.float64) for counts in (worth, worth * outcome))
    level, slope, error = fit_line((values - middle) / spread, loans, defaults, _POINTS_PRIOR)
    to_double = float(np.clip(-np.log(2) * spread / (slope or -1e-9), -1e6, 1e6))
    return PointsFit(Scale(middle, rounded(np.exp(-level), 4), rounded(to_double, 4)), abs(slope) > _CLEAR * error)


def fit_grades(loans: Ints, defaults: Floats, ordered: bool) -> GradesFit:
    """Return each grade's PD, which is never 0 or 1. Together they give the defaults that were seen.

    A grade's default rate is drawn toward a trend along the grades, the more so the fewer defaults it has. If the
    grades are `ordered`, the PDs then keep that order, unless the outcomes clearly break it.
    """
    place = np.linspace(-0.5, 0.5, len(loans))
    _, slope, error = fit_line(place, loans, defaults, _GRADES_PRIOR)
    order = -1 if slope < -_CLEAR * error else 1
    if not ordered or len(loans) < 2 or _is_disordered(loans, defaults, order):
        order = 0
    trend = _levelled(order * max(order * slope, _LEAST_SPAN) * place, loans, defaults)
    rate, weight = _shrunk(expit(trend), loans, defaults)
    if order:
        rate = isotonic_regression(rate, weights=weight, increasing=order > 0).x
    log_odds = logit(rate)
    if order and not np.diff(rate).all():  # grades that were pooled are drawn apart again
        log_odds += _TREND_PART * (trend - log_odds)
    return GradesFit(np.clip(expit(_levelled(log_odds, loans, defaults)), _LOWEST_PD, _HIGHEST_PD), order)


def _shrunk(trend: Floats, loans: Ints, defaults: Floats) -> tuple[Floats, Floats]:
    """Return each grade's posterior mean under a beta prior about the trend, and its weight in loans."""
    prior = _WEIGHTS[:, None] / np.minimum(trend, 1 - trend)
    bad, good = prior * trend, prior * (1 - trend)
    evidence = (betaln(bad + defaults, good + loans - defaults) - betaln(bad, good)).sum(axis=1)
    best = prior[np.argmax(evidence)]
    return (defaults + best * trend) / (loans + best), loans + best


def _is_disordered(loans: Ints, defaults: Floats, order: int) -> bool:
    """Return whether default rates in this order fit the outcomes far worse than free ones."""
    n, bad = loans[loans > 0], defaults[loans > 0]
    free = bad / n
    kept = isotonic_regression(free, weights=n, increasing=order > 0).x
    fits = [(xlogy(bad, rate) + xlogy(n - bad, 1 - rate)).sum() for rate in (free, kept)]
    return bool(2 * (fits[0] - fits[1]) > chdtri(len(n), _DISORDER_CHANCE))


def _levelled(log_odds: Floats, loans: Ints, defaults: Floats) -> Floats:
    """Shift log odds so that they expect the defaults that were seen."""
    wanted = np.clip(defaults.sum(), 0.5, loans.sum() - 0.5)
    return log_odds + float(brentq(lambda shift: loans @ expit(log_odds + shift) - wanted, -60, 60))
