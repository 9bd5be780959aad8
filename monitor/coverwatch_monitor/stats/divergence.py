"""How far current bin counts lie from the reference's."""

from dataclasses import dataclass

import numpy as np

from coverwatch_monitor.arrays import Floats, Ints
from coverwatch_monitor.jit import kernel
from coverwatch_monitor.stats.binning import FIRST_RANGE


@dataclass(frozen=True)
class Divergences:
    """Measures of shift, each with a row per segment and a column per variable."""

    n: Floats
    reference_n: Floats
    bins: Floats  # those with a count on either side
    psi: Floats
    kl: Floats
    js: Floats
    likelihood_ratio: Floats  # the G statistic of the two samples
    ks: Floats  # NaN unless both sides have numbers, as categories have no order
    cvm: Floats


def divergences(current: Ints, reference: Floats, spans: Ints) -> Divergences:
    """Compare current bin counts with those of the reference. `spans` is as in `BinTable.spans`."""
    if len(current) != len(reference) or (spans[..., 0] + spans[..., 1]).max(initial=0) > len(current):
        raise ValueError("the counts do not match the bins")
    return Divergences(
        *_measure(current, reference.astype(np.float64, copy=False), np.ascontiguousarray(spans), FIRST_RANGE)
    )


@kernel
def _measure(current: Ints, reference: Floats, spans: Ints, first_range: int) -> Floats:
    measures = np.empty((9, spans.shape[0], spans.shape[1]))
    for row in range(spans.shape[0]):
        for variable in range(spans.shape[1]):
            first, ranges = spans[row, variable, 0], spans[row, variable, 2]
            every = slice(first, first + spans[row, variable, 1])
            numeric = slice(first + first_range, first + first_range + ranges)
            found = _unordered(current[every], reference[every]) + _ordered(current[numeric], reference[numeric])
            for measure in range(9):
                measures[measure, row, variable] = found[measure]
    return measures


@kernel
def _unordered(current: Ints, reference: Floats) -> tuple[float, ...]:
    n = m = bins = psi = kl = js = g = 0.0
    for b in range(len(current)):
        n, m, bins = n + current[b], m + reference[b], bins + (current[b] + reference[b] > 0)
    for b in range(len(current)):
        both = current[b] + reference[b]
        # A bin that is empty on both sides is left out: its half counts alone would make up a difference.
        if both == 0:
            continue
        actual, expected = (current[b] + 0.5) / (n + bins / 2), (reference[b] + 0.5) / (m + bins / 2)
        log_ratio = np.log(actual / expected)
        psi += (actual - expected) * log_ratio
        kl += actual * log_ratio
        js += (actual * log_ratio + (actual + expected) * np.log(2 * expected / (actual + expected))) / 2
        if current[b] > 0:
            g += 2 * current[b] * np.log(current[b] * (n + m) / (both * n))
        if reference[b] > 0:
            g += 2 * reference[b] * np.log(reference[b] * (n + m) / (both * m))
    return n, m, bins, psi, max(kl, 0.0), max(js, 0.0), g


@kernel
def _ordered(current: Ints, reference: Floats) -> tuple[float, float]:
    n = m = 0.0
    for b in range(len(current)):
        n, m = n + current[b], m + reference[b]
    if n == 0 or m == 0:
        return np.nan, np.nan
    gap = ks = cvm = 0.0
    for b in range(len(current)):
        gap += current[b] / n - reference[b] / m
        ks = max(ks, abs(gap))
        cvm += gap * gap * (current[b] + reference[b]) / (n + m)
    return ks, cvm
