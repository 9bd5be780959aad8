"""How well PDs rank and match the outcomes, from counts of loans and defaults at each distinct PD."""

from dataclasses import dataclass

import numpy as np

from coverwatch_monitor.arrays import Floats, Ints, empty, run_starts
from coverwatch_monitor.jit import kernel
from coverwatch_monitor.saved import SavedState
from coverwatch_monitor.stats.weights import as_effective

RELIABILITY_BINS = 10


class PdCounts(SavedState):
    """Loans and defaults for each segment and distinct PD, sorted in that order."""

    segment: Ints = empty(np.int64)
    pd: Floats = empty(np.float64)
    loans: Ints = empty(np.int64)
    defaults: Ints = empty(np.int64)

    @classmethod
    def of(cls, segment: Ints, pd: Floats, loans: Ints, defaults: Ints) -> "PdCounts":
        if not len(pd):
            return cls()
        # numpy sorts 16-bit integers by radix, several times faster than it sorts wider ones.
        order = np.argsort(segment.astype(np.uint16) if segment.max() < 2**16 else segment, kind="stable")
        segment = segment[order]
        for rows in np.split(order, run_starts(segment)[1:]):  # one segment at a time stays in the processor's cache
            rows[:] = rows[pd[rows].argsort()]
        pd = pd[order]
        starts = run_starts(segment, pd)
        sums = (np.add.reduceat(counts[order], starts) for counts in (loans, defaults))
        return cls(segment[starts], pd[starts], *sums)

    @classmethod
    def merged(cls, parts: list["PdCounts"]) -> "PdCounts":
        columns = (np.concatenate([getattr(part, name) for part in [cls(), *parts]]) for name in cls.__struct_fields__)
        return cls.of(*columns)

    def bounds(self, segment_count: int) -> Ints:
        return np.searchsorted(self.segment, np.arange(segment_count + 1))


@dataclass(frozen=True)
class Discrimination:
    """Each segment's AUC and KS. They are NaN without both outcomes, and the variance without two loans of each."""

    auc: Floats
    auc_variance: Floats
    ks: Floats


def discrimination(counts: PdCounts, segment_count: int) -> Discrimination:
    return Discrimination(*_discrimination(counts.bounds(segment_count), counts.loans, counts.defaults))


def weighted_auc(pd: Floats, outcome: Floats, weight: Floats) -> tuple[float, float]:
    """Return the AUC of weighted loans, and its variance. Each outcome counts for its effective size."""
    _, group = np.unique(pd, return_inverse=True)
    bad, good = (np.bincount(group, as_effective(weight * side)) for side in (outcome, 1 - outcome))
    auc, variance, _ = _discrimination(np.array([0, len(bad)]), bad + good, bad)[:, 0]
    return auc, variance


def reliability(counts: PdCounts, segment_count: int) -> Floats:
    """Return for each segment and decile of PD the loans, and the sums of PDs, defaults and the isotonic fit."""
    return _reliability(counts.bounds(segment_count), counts.pd, counts.loans, counts.defaults)


@kernel
def _discrimination(bounds: Ints, loans: Ints | Floats, defaults: Ints | Floats) -> Floats:
    """Return each segment's AUC, its variance (DeLong and others, 1988) and KS."""
    found = np.full((3, len(bounds) - 1), np.nan)
    for s in range(len(bounds) - 1):
        bad = good = 0.0
        for entry in range(bounds[s], bounds[s + 1]):
            bad, good = bad + defaults[entry], good + loans[entry] - defaults[entry]
        if bad == 0 or good == 0:
            continue
        bad_below = good_below = auc = bad_squares = good_squares = ks = 0.0
        for entry in range(bounds[s], bounds[s + 1]):
            bad_here, good_here = defaults[entry], loans[entry] - defaults[entry]
            goods_outranked = (good_below + good_here / 2) / good
            bads_outranking = (bad - bad_below - bad_here / 2) / bad
            auc += bad_here * goods_outranked / bad
            bad_squares += bad_here * goods_outranked**2 / bad
            good_squares += good_here * bads_outranking**2 / good
            bad_below, good_below = bad_below + bad_here, good_below + good_here
            ks = max(ks, abs(bad_below / bad - good_below / good))
        found[0, s], found[2, s] = auc, ks
        if bad > 1 and good > 1:
            found[1, s] = max(0.0, (bad_squares - auc**2) / (bad - 1) + (good_squares - auc**2) / (good - 1))
    return found


@kernel
def _reliability(bounds: Ints, pd: Floats, loans: Ints, defaults: Ints) -> Floats:
    sums = np.zeros((len(bounds) - 1, RELIABILITY_BINS, 4))
    for s in range(len(bounds) - 1):
        first, total, below = bounds[s], 0, 0
        fit = _isotonic(loans[first : bounds[s + 1]], defaults[first : bounds[s + 1]])
        for entry in range(first, bounds[s + 1]):
            total += loans[entry]
        for entry in range(first, bounds[s + 1]):
            decile = (2 * below + loans[entry]) * RELIABILITY_BINS // (2 * total)
            sums[s, decile, 0] += loans[entry]
            sums[s, decile, 1] += loans[entry] * pd[entry]
            sums[s, decile, 2] += defaults[entry]
            sums[s, decile, 3] += loans[entry] * fit[entry - first]
            below += loans[entry]
    return sums


@kernel
def _isotonic(loans: Ints, defaults: Ints) -> Floats:
    """Fit a rising default rate by pooling adjacent violators."""
    block_loans, block_defaults, block_end = np.empty_like(loans), np.empty_like(loans), np.empty_like(loans)
    blocks = 0
    for entry in range(len(loans)):
        n, d = loans[entry], defaults[entry]
        while blocks > 0 and block_defaults[blocks - 1] * n >= d * block_loans[blocks - 1]:
            blocks -= 1
            n, d = n + block_loans[blocks], d + block_defaults[blocks]
        block_loans[blocks], block_defaults[blocks], block_end[blocks] = n, d, entry + 1
        blocks += 1
    fit, block = np.empty(len(loans)), 0
    for entry in range(len(loans)):
        block += entry == block_end[block]
        fit[entry] = block_defaults[block] / block_loans[block]
    return fit
