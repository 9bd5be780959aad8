"""Split-conformal thresholds and p-values."""

import numpy as np
from numpy.typing import ArrayLike

from coverwatch_monitor.arrays import Bools, Floats, Ints
from coverwatch_monitor.jit import kernel

# No score of a default flag exceeds 1, so this threshold gives the full set.
FULL_SET = 1.0


def nonconformity(pd: Floats, label: ArrayLike) -> Floats:
    return np.abs(np.subtract(label, pd))


def needs_review(pd: Floats, threshold: Floats) -> Bools:
    """Whether the set holds both labels or neither."""
    return (nonconformity(pd, 0) <= threshold) == (nonconformity(pd, 1) <= threshold)  # type: ignore[no-any-return]


def conformal_rank(count: ArrayLike, level: ArrayLike) -> Ints:
    """Which of `count` sorted scores is the threshold, from 1. Above `count`, the set is full."""
    # Without the allowance, rounding makes 10 * (1 - 0.7) a little more than 3.
    return np.ceil(np.add(count, 1) * np.subtract(1, level) - 1e-9).astype(np.int64)  # type: ignore[no-any-return]


def split_threshold(sorted_scores: Floats, alpha: float) -> float:
    rank = int(conformal_rank(len(sorted_scores), alpha))
    return float(sorted_scores[rank - 1]) if rank <= len(sorted_scores) else FULL_SET


@kernel
def exact_p_values(reference: Floats, bounds: Ints, segment: Ints, score: Floats, draw: Floats) -> Floats:
    """Smoothed p-values against each segment's sorted scores, `reference[bounds[s, 0]:bounds[s, 1]]`."""
    p_values = np.empty(len(score))
    for pair in range(len(score)):
        scores = reference[bounds[segment[pair], 0] : bounds[segment[pair], 1]]
        below = _count_below(scores, score[pair])
        equal = 0
        if below < len(scores) and scores[below] == score[pair]:
            equal = _count_below(scores, np.nextafter(score[pair], np.inf)) - below
        p_values[pair] = (len(scores) - below - equal + draw[pair] * (equal + 1)) / (len(scores) + 1)
    return p_values


@kernel
def _count_below(sorted_scores: Floats, score: float) -> int:
    # Halving by arithmetic, not by a branch that the processor would mispredict every other time.
    base, remaining = 0, len(sorted_scores)
    while remaining > 1:
        half = remaining >> 1
        base += half * (sorted_scores[base + half - 1] < score)
        remaining -= half
    return base + (1 if remaining == 1 and sorted_scores[base] < score else 0)
