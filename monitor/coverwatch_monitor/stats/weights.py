"""Sample weights: what a weighted sample is worth, and its quantiles.

Multiplying all the weights by a constant changes no result. Weights of 1 give the unweighted result exactly.
"""

from typing import NamedTuple

import numpy as np

from coverwatch_monitor.arrays import Floats, Ints

_MOST_REPEATS = 1_000_000
_LEVELLING_STEPS = 5


class WeightedScores(NamedTuple):
    """Sorted scores, and the loans that each stands for."""

    scores: Floats
    weights: Floats

    @classmethod
    def of(cls, scores: Floats, weights: Floats | None = None) -> "WeightedScores":
        if weights is None or (weights == 1).all():
            return cls(np.sort(scores), np.ones(len(scores)))
        order = np.argsort(scores, kind="stable")
        return cls(scores[order], weights[order])

    def repeated(self) -> Floats:
        """Return each score once for every loan that it stands for, thinned evenly if that makes too many."""
        total = self.weights.sum()
        kept = min(1, max(len(self.scores), _MOST_REPEATS) / total) if total else 1
        return np.repeat(self.scores, whole_counts(self.weights * kept))


def one_loan(weights: Floats) -> float:
    """Return the weight that is taken for one loan: the lowest, leaving aside a few stray ones."""
    return 1.0 if (weights == 1).all() else float(np.quantile(weights, 0.01, method="lower"))


def in_loans(weights: Floats) -> Floats:
    """Return the weights as numbers of loans, so that they can be pooled with loans that have none."""
    return weights / one_loan(weights)


def effective_size(weights: Floats) -> float:
    """Return the unweighted rows that give a mean as precisely as these (Kish, 1965)."""
    return float(as_effective(weights).sum())


def as_effective(weights: Floats, residual: Floats | None = None) -> Floats:
    """Return the weights scaled so that weighted sums vary as plain counts of that size would.

    `residual` is each row's distance from its expected value. With it the rows that carry the noise set the scale,
    so a sample that keeps every default loses little by dropping good loans.
    """
    noise = weights if residual is None or not (weights * residual).any() else weights * residual**2
    return weights * (noise.sum() / (noise * weights).sum()) if noise.any() else weights


def effective_for_defaults(weights: Floats, pd: Floats, outcome: Floats) -> Floats:
    """Return `as_effective` for a count of defaults. The PDs are first brought to the outcomes' level."""
    if (weights == 1).all():
        return weights
    chance, defaults = np.clip(pd, 1e-12, 1 - 1e-12), weights @ outcome
    for _ in range(_LEVELLING_STEPS):
        raised = chance * defaults / max(float(weights @ chance), 1e-300)
        chance = raised / (1 - chance + raised + 1e-300)
    return as_effective(weights, outcome - chance)


def whole_counts(weights: Floats) -> Ints:
    """Round weights to whole numbers, so that each running total stays within a half of its own."""
    return np.diff(np.rint(np.cumsum(weights)), prepend=0).astype(np.int64)


def positions_at(weights: Floats, shares: Floats) -> Ints:
    """Return the first position at which the running weight reaches each share of the total."""
    running = np.cumsum(weights)
    positions: Ints = np.searchsorted(running, running[-1] * shares * (1 - 1e-12))
    return positions
