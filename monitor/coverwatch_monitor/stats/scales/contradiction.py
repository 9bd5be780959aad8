"""Whether outcomes flatly contradict the PDs of a scale: by far more than a cautious or a dated scale would."""

from typing import Literal, NamedTuple

import numpy as np
from scipy.special import expit, logit, xlogy

from coverwatch_monitor.arrays import Floats
from coverwatch_monitor.stats.logistic import fit_line
from coverwatch_monitor.stats.weights import effective_for_defaults

# The factors by which the odds or their slope must be off, and the standard errors by which that must be clear.
_FACTOR, _SLOPE_FACTOR, _CLEAR = 3.0, 2.0, 4.0
# One grade must be further off, and is judged only on a scale of so many grades.
_GRADE_POWER, _MOST_GRADES = 1.5, 100
_WIDEST_LOG_ODDS = 30.0
_FEWEST_OF_EACH_OUTCOME = 10


class Contradiction(NamedTuple):
    """How a scale is wrong, with the counts of the loans concerned."""

    kind: Literal["backwards", "level", "slope", "grade"]
    loans: int
    defaults: int
    mean_pd: float
    slope: float = 1  # of the observed log odds on the scale's, if it is clearly not 1


def contradiction(
    pd: Floats, outcome: Floats, leeway: float = 1, factor: float = _FACTOR, weight: Floats | None = None
) -> Contradiction | None:
    """Return the plainest way in which the outcomes contradict the PDs, if any. A `leeway` below 1 asks for less."""
    live = pd < 1  # a PD of 1 marks an account that is already in default
    pds, group = np.unique(pd[live], return_inverse=True)
    if not len(pds):
        return None
    weight = np.ones(len(group)) if weight is None else weight[live]
    worth = effective_for_defaults(weight, pd[live], outcome[live])
    loans, defaults = (np.bincount(group, counts).astype(np.float64) for counts in (worth, worth * outcome[live]))
    all_loans, all_defaults = np.bincount(group, weight), np.bincount(group, weight * outcome[live])
    log_odds = np.clip(logit(pds), -_WIDEST_LOG_ODDS, _WIDEST_LOG_ODDS)
    gap, clear = np.log(factor) * leeway, _CLEAR * leeway
    counts = round(all_loans.sum()), round(all_defaults.sum()), float(np.average(pds, weights=loans))

    slope, error = 1.0, np.inf
    if len(pds) > 1 and min(defaults.sum(), (loans - defaults).sum()) >= _FEWEST_OF_EACH_OUTCOME:
        # A PD of zero would otherwise outweigh all the rest.
        x = np.where(pds > 0, log_odds, log_odds[pds > 0].min() - 1)
        _, slope, error = fit_line(x - np.average(x, weights=loans), loans, defaults)
    if slope < -clear * error:
        return Contradiction("backwards", *counts, slope)
    slope = slope if abs(slope - 1) > clear * error else 1
    if _is_off(log_odds, loans, defaults, gap, clear):
        return Contradiction("level", *counts, slope)
    if not _SLOPE_FACTOR**-leeway < slope < _SLOPE_FACTOR**leeway:
        return Contradiction("slope", *counts, slope)
    for at in np.argsort(-loans, kind="stable") if len(pds) <= _MOST_GRADES else ():
        one = slice(at, at + 1)
        if _is_off(log_odds[one], loans[one], defaults[one], gap * _GRADE_POWER, clear + 1):
            return Contradiction("grade", round(all_loans[at]), round(all_defaults[at]), float(pds[at]))
    return None


def _is_off(log_odds: Floats, loans: Floats, defaults: Floats, gap: float, clear: float) -> bool:
    """Return whether the log odds need a shift of more than `gap`, and the count of defaults leaves no doubt."""
    n, seen, expected = loans.sum(), defaults.sum(), np.clip(loans @ expit(log_odds), 1e-9, loans.sum() - 1e-9)
    deviance = 2 * (xlogy(seen, seen / expected) + xlogy(n - seen, (n - seen) / (n - expected)))
    return bool(deviance > clear**2 and not loans @ expit(log_odds - gap) <= seen <= loans @ expit(log_odds + gap))
