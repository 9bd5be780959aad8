"""Scanning over onsets: comparing each vintage, taken together with all later ones, with what was expected of them."""

import math
from typing import NamedTuple

import numpy as np

from coverwatch_monitor.arrays import Floats, Ints
from coverwatch_monitor.jit import kernel

# An onset whose fit lies within this log likelihood of the best is plausible too.
_PLAUSIBLE = 3.0
_FEWEST_FOR_RANKING = 16
# The slope of the log odds must fall by this much to matter.
LEAST_SLOPE_FALL = 0.15


class Scan(NamedTuple):
    """The best onset for each segment. Onsets are positions among the vintages, oldest first."""

    evidence: Floats  # a log likelihood ratio that allows for ordinary variation
    fit: Floats  # the same by sampling error alone, which dates and places a change better
    onset: Floats
    earliest: Floats
    observed: Floats  # from the onset on
    expected: Floats
    recovery: Floats  # the log likelihood ratio that the newest vintages are normal, and not changed


def scan_counts(
    observed: Floats, expected: Floats, margin: Floats, by_onset: Floats, by_segment: Floats, alerted: Ints
) -> Scan:
    """Look for a rise in counts. The arrays have a row for each vintage and a column for each segment.

    `margin` is added to `expected` for the evidence alone. The relative variance of a sum of expected counts is
    `by_onset` plus `by_segment`. Only the vintages from each segment's `alerted` one on can show a recovery.
    """
    if (
        not observed.shape
        == expected.shape
        == margin.shape
        == (len(by_onset), len(by_segment))
        == (len(by_onset), len(alerted))
    ):
        raise ValueError("each vintage and segment needs one count")
    return Scan(*_scan_counts(observed, expected, margin, by_onset, by_segment, alerted))


def scan_slopes(
    defaults: Floats, expected: Floats, sums: tuple[Floats, Floats, Floats], by_segment: Floats, alerted: Ints
) -> Scan:
    """Look for defaulters whose PDs are lower than expected. `observed` over `expected` is the change in the slope.

    `sums` are over the defaulters: their log odds less those expected, the variance of that, and their PDs.
    `by_segment` is the variance of a healthy slope.
    """
    if len(alerted) != len(by_segment) or any(
        part.shape != (len(defaults), len(by_segment)) for part in (defaults, expected, *sums)
    ):
        raise ValueError("each vintage and segment needs one sum")
    return Scan(*_scan_slopes(defaults, expected, *sums, by_segment, alerted))


@kernel
def _scan_counts(
    observed: Floats, expected: Floats, margin: Floats, by_onset: Floats, by_segment: Floats, alerted: Ints
) -> Floats:
    found, fits = np.zeros((7, observed.shape[1])), np.zeros(len(observed))
    for s in range(observed.shape[1]):
        seen = mean = cautious = 0.0
        for v in range(len(observed) - 1, -1, -1):
            seen = seen + observed[v, s]
            mean = mean + expected[v, s]
            cautious = cautious + expected[v, s] + margin[v, s]
            fits[v] = 0
            if v >= alerted[s]:
                found[6, s] = max(found[6, s], 0.3 * mean - seen * math.log(1.3))
            if seen > cautious > 0:
                raised, shape = seen * math.log(seen / cautious), 1 / (by_onset[v] + by_segment[s])
                found[0, s] = max(found[0, s], raised - (seen + shape) * math.log((seen + shape) / (cautious + shape)))
                fits[v] = raised - seen + cautious
                _keep_best(found[:, s], fits[v], v, seen, mean)
        _find_earliest(found[:, s], fits)
    return found


@kernel
def _scan_slopes(
    defaults: Floats,
    expected: Floats,
    residual: Floats,
    variance: Floats,
    pd_sum: Floats,
    by_segment: Floats,
    alerted: Ints,
) -> Floats:
    found, fits = np.zeros((7, defaults.shape[1])), np.zeros(len(defaults))
    for s in range(defaults.shape[1]):
        seen = mean = total = spread = pds = 0.0
        for v in range(len(defaults) - 1, -1, -1):
            seen, mean, pds, fits[v] = seen + defaults[v, s], mean + expected[v, s], pds + pd_sum[v, s], 0
            total, spread = total + residual[v, s], spread + variance[v, s]
            if seen < _FEWEST_FOR_RANKING or spread <= 0:
                continue
            # When all odds rise, the riskiest loans have least room to follow. That is no loss of ranking.
            crowding = (max(seen / max(mean, 1e-9), 1) ** 1.15 - 1) * pds / seen
            change = total + spread * crowding / (1 + crowding)
            if v >= alerted[s]:
                found[6, s] = max(found[6, s], 0.25 * change + 0.25**2 / 2 * spread)
            if change < 0:
                fits[v] = change**2 / (2 * spread)
                if change < -LEAST_SLOPE_FALL * spread:
                    found[0, s] = max(found[0, s], fits[v] / (1 + spread * by_segment[s]))
                _keep_best(found[:, s], fits[v], v, change, spread)
        _find_earliest(found[:, s], fits)
    return found


@kernel
def _keep_best(found: Floats, fit: float, onset: int, observed: float, expected: float) -> None:
    if fit > found[1]:
        found[1], found[2], found[4], found[5] = fit, onset, observed, expected


@kernel
def _find_earliest(found: Floats, fits: Floats) -> None:
    found[3] = found[2]
    for v in range(int(found[2]) - 1, -1, -1):
        if fits[v] > found[1] - _PLAUSIBLE:
            found[3] = v
