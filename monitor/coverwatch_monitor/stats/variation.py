"""Estimating how much defaults vary between good and bad months."""

import numpy as np

from coverwatch_monitor.arrays import Floats
from coverwatch_monitor.data.loans import Loans
from coverwatch_monitor.settings.model import ModelSettings

# The prior puts the standard deviation within these factors of the usual one, two times in three between 0.6 and 1.6.
_LOG_FACTORS, _PRIOR_SPREAD = np.linspace(-2, 2, 41), 0.5
# With fewer expected defaults, the logarithm of a month's count is far from normal.
_FEWEST_EXPECTED = 5
# The mean of n months, each correlated 0.8 with the next, varies about as 1 + n / 10 independent ones do.
CORRELATED_MONTHS = 10


def in_defaults(loans: Loans) -> Floats:
    """Return the loans' weights, scaled so that a weighted count of defaults varies as an unweighted one does."""
    of_defaults = loans.weights[loans.outcome == 1]
    return loans.weights * (of_defaults.sum() / (of_defaults @ of_defaults) if of_defaults.any() else 1)


def monthly_variation(actual: Floats, expected: Floats, usual: float) -> float:
    """Return the standard deviation of the months' log ratios of actual to expected, beyond sampling error.

    It is the root of the posterior mean of the variance, so with few months or few defaults it stays near `usual`.
    """
    expected = expected * actual.sum() / max(expected.sum(), 1e-12)
    if (counted := expected >= _FEWEST_EXPECTED).sum() < 2:
        return usual
    gaps, candidates = np.log((actual[counted] + 0.5) / (expected[counted] + 0.5)), (usual * np.exp(_LOG_FACTORS)) ** 2
    weight = 1 / (candidates[:, None] + 1 / expected[counted])
    centre = weight @ gaps / weight.sum(axis=1)
    misfit = (weight * (gaps - centre[:, None]) ** 2 - np.log(weight)).sum(axis=1) + np.log(weight.sum(axis=1))
    misfit += (_LOG_FACTORS / _PRIOR_SPREAD) ** 2
    return round(float(np.sqrt(np.average(candidates, weights=np.exp((misfit.min() - misfit) / 2)))), 4)


def unevenness(actual: Floats, expected: Floats) -> float:
    """Return the relative variance of a series from one step to the next, beyond sampling error.

    Each step is compared with its neighbour alone, so a lasting change of level adds almost nothing.
    """
    total, share = actual[1:] + actual[:-1], expected[1:] / np.maximum(expected[1:] + expected[:-1], 1e-12)
    binomial = total * share * (1 - share)
    beyond = ((actual[1:] - total * share) ** 2 - binomial) / (total + 1)
    return max(0.0, float(beyond.sum() / (2 * (binomial**2 / (total + 1)).sum() + 1)))


def months_from_each(expected: Floats, years: Floats) -> Floats:
    """Return the months that the sum from each stretch on really rests on, as young vintages bring next to nothing."""
    latest_first = np.maximum(expected[::-1], 1e-9)
    months: Floats = (np.cumsum(latest_first) ** 2 / np.cumsum(latest_first**2 / years[::-1]) * 12)[::-1]
    return months


def variance_over(months: Floats, monthly: float) -> Floats:
    """Return the relative variance of the defaults of so many months, from that of one."""
    return monthly / (1 + months / CORRELATED_MONTHS)


def relative_variance(settings: ModelSettings, months: int) -> float:
    """Return the relative variance of a healthy book's default rate over so many months, beyond sampling error."""
    return float(variance_over(np.array(months - 1.0), settings.variation**2))
