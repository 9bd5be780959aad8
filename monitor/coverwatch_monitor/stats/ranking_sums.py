"""How the log odds of defaulters compare with those that the loans' chances of default imply.

If the chances are right, a default falls on each loan in proportion to its own. A defaulter's shortfall is the mean log
odds that this gives, less its own. The shortfalls' sum over that of their variances is the share of the slope lost.
"""

import numpy as np

from coverwatch_monitor.arrays import Floats, Ints

# The sums over a cohort's loans: their number, their chances, and the chances times the log odds and their square.
LOANS, MASS, FIRST_MOMENT, SECOND_MOMENT = range(4)
# A defaulter's shortfall counts for at most this many standard deviations.
_LARGEST_SHORTFALL = 3.5


def log_odds(chance: Floats) -> Floats:
    inside = np.clip(chance, 1e-5, 1 - 1e-5)
    return np.log(inside / (1 - inside))


def risk_sums(segment: Ints, count: int, chance: Floats, loans: Floats | None = None) -> Floats:
    """Return the sums named above for each of `count` segments. Each row stands for so many `loans`."""
    risk, mass = log_odds(chance), chance if loans is None else chance * loans
    parts = loans, mass, (weighted := mass * risk), weighted * risk
    return np.column_stack([np.bincount(segment, part, count) for part in parts]).astype(np.float64, copy=False)


def moments(sums: Floats) -> tuple[Floats, Floats]:
    """Return the mean and the variance of a defaulter's log odds, for each row of `risk_sums`."""
    mass = np.maximum(sums[:, MASS], 1e-12)
    mean = sums[:, FIRST_MOMENT] / mass
    variance = sums[:, SECOND_MOMENT] / mass - mean**2
    return mean, np.where(variance > 1e-6, variance, 0)


def shortfalls(chance: Floats, sums: Floats) -> tuple[Floats, Floats]:
    """Return each defaulter's shortfall and its variance. `sums` are the `risk_sums` of each one's cohort."""
    mean, variance = moments(sums)
    reach = _LARGEST_SHORTFALL * np.sqrt(variance)
    return np.clip(mean - log_odds(chance), -reach, reach), variance


def crowding(sums: Floats) -> Floats:
    """Return the shortfall that each default beyond those expected brings, for each row of `risk_sums`.

    When all odds rise, the riskiest loans have least room to follow. That is no loss of ranking. To the first order,
    it flattens the slope by the rise times a defaulter's mean odds.
    """
    mean, variance = moments(sums)
    return np.exp(np.minimum(mean + variance / 2, 0)) * variance
