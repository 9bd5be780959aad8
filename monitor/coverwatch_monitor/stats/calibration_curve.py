"""The chance of default that a reference shows at each PD. Estimates without labels go through it.

A curve is a correction to the PDs' log odds: one value at each of `KNOTS`, and straight lines between them.
"""

import numpy as np
from scipy.special import expit, logit

from coverwatch_monitor.arrays import Floats, Ints
from coverwatch_monitor.stats.logistic import fit_ridge, log_likelihood
from coverwatch_monitor.stats.weights import effective_for_defaults

_WIDEST, _STEP = 9.0, 0.5
KNOTS = np.arange(-_WIDEST, _WIDEST + _STEP, _STEP)
_BIN_WIDTH = 0.1
# A correction must make the outcomes this many times as likely as none does. Less would only add noise.
_LEAST_BAYES_FACTOR = 20
_FEWEST_OF_EACH_OUTCOME = 10
# The prior standard deviations of the level and the slope, and those that are tried for the bend at each knot.
_LEVEL, _SLOPE, _BENDS = 1.0, 0.3, (0.1, 0.3, 1.0)


def corrected(pd: Floats, curves: Floats, row: Ints) -> Floats:
    """Return each PD's chance of default on its own row of `curves`. A row of zeros leaves the PD as it is."""
    changes = (np.abs(curves).sum(axis=1) > 0)[row]
    if not changes.any():
        return pd
    log_odds = _log_odds(pd)
    left, part = _between_knots(log_odds)
    return np.where(changes, expit(log_odds + curves[row, left] * (1 - part) + curves[row, left + 1] * part), pd)


def fit_curve(pd: Floats, outcome: Floats, start: Floats, weight: Floats | None = None) -> Floats:
    """Return the curve that these loans show: `start`, unless they clearly contradict it.

    A change of level, of level and slope, and ever more supple curves compete by their marginal likelihood.
    """
    if min(outcome.sum(), len(outcome) - outcome.sum()) < _FEWEST_OF_EACH_OUTCOME:
        return start
    log_odds = _log_odds(pd)
    worth = np.ones(len(pd)) if weight is None else effective_for_defaults(weight, pd, outcome)
    _, bins = np.unique(np.round(log_odds / _BIN_WIDTH), return_inverse=True)
    loans, defaults = (np.bincount(bins, counts).astype(np.float64) for counts in (worth, worth * outcome))
    middle = np.bincount(bins, worth * log_odds) / loans
    left, part = _between_knots(middle)
    at_knots = np.eye(len(KNOTS))
    weights = at_knots[left] * (1 - part[:, None]) + at_knots[left + 1] * part[:, None]
    offset = middle + weights @ start

    best, to_beat = start, log_likelihood(offset, loans, defaults) + np.log(_LEAST_BAYES_FACTOR)
    for shapes in _candidates(np.average(middle, weights=defaults * (1 - defaults / (loans + 1)))):
        coefficients, evidence = fit_ridge(weights @ shapes, offset, loans, defaults)
        if evidence > to_beat:
            best, to_beat = start + shapes @ coefficients, evidence
    return best.round(4)  # so that every processor stores the same


def _candidates(centre: float) -> list[Floats]:
    """Return the kinds of correction. Each has a column of values at the knots for each standard normal coefficient."""
    line = np.column_stack([np.full(len(KNOTS), _LEVEL), _SLOPE * (KNOTS - centre)])
    outward = np.where(centre < KNOTS, 1, -1)
    bends = np.maximum(outward * (KNOTS[:, None] - KNOTS), 0)
    return [line[:, :1], line, *(np.column_stack([line, size * bends]) for size in _BENDS)]


def _log_odds(pd: Floats) -> Floats:
    return np.clip(logit(pd), -_WIDEST, _WIDEST)  # type: ignore[no-any-return]


def _between_knots(log_odds: Floats) -> tuple[Ints, Floats]:
    """Return the knot at or below each value, and how far the value lies toward the next."""
    position = (log_odds + _WIDEST) / _STEP
    left = np.minimum(position.astype(np.int64), len(KNOTS) - 2)
    return left, position - left
