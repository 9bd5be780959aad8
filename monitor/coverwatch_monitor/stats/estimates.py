"""Shares, means and ratios of counts, each with its 90% interval."""

import math

from coverwatch_monitor.data.impact import Estimate

Z90 = 1.645


def share_estimate(hits: float, total: float, z: float = Z90) -> Estimate:
    """Return Wilson's interval."""
    middle = (hits + z**2 / 2) / (total + z**2)
    margin = z * math.sqrt(max(hits * (total - hits), 0) / total + z**2 / 4) / (total + z**2)
    return Estimate(max(middle - margin, 0), hits / total, min(middle + margin, 1))


def ratio_estimate(seen: float, expected: float) -> Estimate:
    """Return the score interval of a Poisson count, over the count that was expected."""
    middle, margin = seen + Z90**2 / 2, Z90 * math.sqrt(seen + Z90**2 / 4)
    return Estimate(max(middle - margin, 0) / expected, seen / expected, (middle + margin) / expected)


def normal_estimate(centre: float, error: float) -> Estimate:
    return Estimate(centre - Z90 * error, centre, centre + Z90 * error)
