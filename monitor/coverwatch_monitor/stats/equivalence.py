"""Showing that the error of some PDs is small, which takes more than failing to find one."""

import math

import numpy as np

from coverwatch_monitor.arrays import Floats
from coverwatch_monitor.data.impact import MATERIAL, Estimate
from coverwatch_monitor.stats.estimates import Z90
from coverwatch_monitor.stats.variation import variance_over

# With an interval this narrow, in logs, PDs that are right are more likely than not shown to be so.
_NARROW_ENOUGH = 0.15


def actual_over_expected(actual: float, expected: float, variance: float) -> Estimate:
    """Return the ratio with its 90% interval. `variance` is the relative one beyond sampling error."""
    centre, error = (actual + 0.5) / max(expected, 1e-9), Z90 * math.sqrt(1 / (actual + 0.5) + variance)
    return Estimate(centre * math.exp(-error) * (actual > 0), actual / max(expected, 1e-9), centre * math.exp(error))


def is_small(ratio: Estimate) -> bool:
    """Return whether the whole interval lies within what is immaterial. That is two one-sided tests at 5%."""
    return ratio.low >= 1 - MATERIAL and ratio.high <= 1 + MATERIAL


def vintages_needed(expected: float, known: Floats, months: float, monthly: float, by_age: Floats) -> int | None:
    """Return how many vintages it takes until an interval is narrow enough, or None if these are too few.

    Each has `expected` defaults and lasts so many `months`. `known` has the share that is known at each age, and
    `by_age` the variance that the age curve's own error gives to all vintages up to that age.
    """
    due = np.maximum(expected * known, 1e-12)
    variance = 1 / np.cumsum(due) + variance_over(months * np.cumsum(due) ** 2 / np.cumsum(due**2), monthly) + by_age
    enough = np.flatnonzero(Z90 * np.sqrt(variance) <= _NARROW_ENOUGH)
    return int(enough[0]) + 1 if len(enough) else None
