"""Logistic regression on counts of loans and defaults, with a standard normal prior on each coefficient."""

import numpy as np
from scipy.special import expit

from coverwatch_monitor.arrays import Floats, Ints

_MOST_STEPS = 50


def fit_ridge(design: Floats, offset: Floats, loans: Ints | Floats, defaults: Floats) -> tuple[Floats, float]:
    """Fit a ridge logistic regression. Returns its coefficients, and its log marginal likelihood by Laplace's rule."""

    def merit(coefficients: Floats) -> float:
        return log_likelihood(offset + design @ coefficients, loans, defaults) - float(coefficients @ coefficients) / 2

    found = np.zeros(design.shape[1])
    reached = merit(found)
    for _ in range(_MOST_STEPS):
        chance = expit(offset + design @ found)
        gradient = design.T @ (defaults - loans * chance) - found
        curvature = (design.T * (loans * chance * (1 - chance))) @ design + np.eye(len(found))
        step = np.linalg.solve(curvature, gradient)
        if gradient @ step < 1e-6:
            break
        while (tried := merit(found + step)) < reached:  # Newton's step overshoots from PDs that are far off
            step /= 2
        found, reached = found + step, tried
    return found, reached - float(np.linalg.slogdet(curvature)[1]) / 2


def log_likelihood(log_odds: Floats, loans: Ints | Floats, defaults: Floats) -> float:
    return float(defaults @ log_odds - loans @ np.logaddexp(0, log_odds))


def fit_line(x: Floats, loans: Ints | Floats, defaults: Floats, slope_prior: float = 10) -> tuple[float, float, float]:
    """Return the log odds at zero, their slope in `x`, and its standard error.

    `slope_prior` is the slope's prior standard deviation. It keeps the slope finite where `x` separates the outcomes.
    """
    start = float(np.log((defaults.sum() + 0.5) / (loans.sum() - defaults.sum() + 0.5)))
    design = np.column_stack([np.full(len(x), 10.0), slope_prior * x])
    found, _ = fit_ridge(design, np.full(len(x), start), loans, defaults)
    chance = expit(start + design @ found)
    covariance = np.linalg.inv((design.T * (loans * chance * (1 - chance))) @ design + np.eye(2))
    return start + 10 * float(found[0]), slope_prior * float(found[1]), slope_prior * float(np.sqrt(covariance[1, 1]))
