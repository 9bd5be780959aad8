"""For each segment and variable: since when its applicants have differed from what is normal, and how.

Normal is the reference, or the level at which a shift was accepted or has settled.
"""

import math
from typing import NamedTuple

import numpy as np

from coverwatch_monitor.arrays import Bools, Floats, Ints, empty, padded, ratio
from coverwatch_monitor.data.loans import TEXT_FLOOR
from coverwatch_monitor.data.segments import SegmentMembership
from coverwatch_monitor.jit import kernel
from coverwatch_monitor.saved import Cells
from coverwatch_monitor.stats.binning import FIRST_RANGE
from coverwatch_monitor.tracks.stability import Stability

SUM, SQUARES, NUMBERS, PD_SUM, LOANS = range(5)


class Move(NamedTuple):
    """The bin that has gained most, with its normal share and its applicants since the onset."""

    bin: int  # among its variable's
    label: str
    before: float
    hits: float
    total: float
    is_range: bool
    direction: int  # 1 if it lies after the bin that has lost most, else -1


class Levels(Cells):
    """What is normal. A level that has settled follows a slow creep, so that the creep is told only once."""

    reference: Floats = empty(np.float64, 0, 5)  # sums over the reference's applicants
    sums: Floats = empty(np.float64, 0, 5)  # and over those at the level
    is_set: Bools = empty(bool, 0)
    follows: Bools = empty(bool, 0)
    awaits: Ints = empty(np.int64, 0)  # the period that completes the window that is to be the level; or 0
    counts: Floats = empty(np.float64)  # in each bin
    last_window: Floats = empty(np.float64)

    def normal_counts(self, stability: Stability, period: int) -> Floats:
        """Set the levels whose window is complete, and return each bin's count in what is normal."""
        reference, segment = stability.reference, stability.segment
        window, self.last_window = padded(self.last_window, len(reference)), stability.counts.astype(np.float64)
        due = (self.awaits[segment] > 0) & (self.awaits[segment] < period)
        if not (due.any() or self.is_set.any()):
            return reference
        self.is_set[segment] |= due
        self.awaits[segment] *= ~due
        self.counts, unset = padded(self.counts, len(reference)), ~self.is_set[segment]
        _blend(self.counts, window, stability.spans, np.where(due, 0.0, 1.0), due)
        _blend(self.counts, reference, stability.spans, np.where(unset, 0.0, 1.0), unset)
        return self.counts

    def normal_sums(self, cells: Ints | tuple[int, int]) -> Floats:
        return np.where(self.is_set[cells][..., None], self.sums[cells], self.reference[cells])

    def learn(self, stability: Stability, quiet: Bools, kept: float, enough: int) -> None:
        """Add a look's applicants to the `quiet` levels that follow, of which a share is `kept`, or are still thin."""
        segment = stability.segment
        follows = quiet & self.follows[segment]
        is_thin = quiet & (self.sums[segment, :, LOANS] < enough)
        _blend(self.counts, stability.added, stability.spans, np.where(follows, kept, 1.0), follows | is_thin)
        self.sums[segment] *= np.where(follows, kept, 1.0)[..., None]


class Shifts(Cells):
    """Dates each shift by a CUSUM of the single periods, and sums its applicants from there."""

    evidence: Floats = empty(np.float64, 0)  # positive while a shift is followed
    shown_in: Ints = empty(np.int64, 0)  # the last period that bore it out, with a quarter of its usual excess
    onset: Ints = empty(np.int64, 0)  # a period
    sums: Floats = empty(np.float64, 0, 5)
    counts: Floats = empty(np.float64)  # in each bin

    def follow(self, stability: Stability, period: int, excess: Floats, firing: Bools) -> tuple[Bools, Bools]:
        """Take in a look's `excess`. Returns the shifts that are followed, and those that begin with this look."""
        segment, before = stability.segment, self.evidence[stability.segment]
        evidence = self.evidence[segment] = np.maximum(before + excess, np.where(firing, np.finfo(float).tiny, 0))
        # Until it fires, a period that outweighs all before it is the likelier onset.
        followed, begins = evidence > 0, (before == 0) | (~firing & (excess > before))
        usual = before / np.maximum(period - self.onset[segment], 1)
        self.shown_in[segment] = np.where(begins | (excess > usual / 4), period, self.shown_in[segment])
        self.onset[segment] = np.where(begins, period, self.onset[segment])
        self.sums[segment] = np.where((followed & ~begins)[..., None], self.sums[segment], 0)  # they may be infinite
        self.counts = padded(self.counts, len(stability.added))
        _blend(self.counts, stability.added, stability.spans, 1.0 * (followed & ~begins), followed)
        return followed, begins

    def largest_move(self, stability: Stability, normal: Floats, row: int, column: int) -> Move:
        first, size, ranges = stability.spans[row, column].tolist()
        before, counts = normal[first : first + size], self.counts[first : first + size]
        before, total = before / max(before.sum(), 1), max(counts.sum(), 1)
        gained, lost = int((counts / total - before).argmax()), int((counts / total - before).argmin())
        is_range = ranges > 1 and FIRST_RANGE <= gained < FIRST_RANGE + ranges
        label, direction = stability.labels[first + gained], 1 if gained > lost else -1
        return Move(gained, label, before[gained], counts[gained], total, is_range, direction)


def add_sums(sums: Floats, wanted: Bools, values: Floats, weights: Floats, members: SegmentMembership) -> None:
    """Add loans to the sums of the `wanted` segments and variables. The first variable is the PD."""
    _add(sums, wanted, values, weights, members.loan, members.segment)


def mean_pd(sums: Floats) -> Floats:
    return ratio(sums[..., PD_SUM], sums[..., LOANS])


def excess_of(stability: Stability, normal: Floats, limit: Floats) -> Floats:
    """Return by how much the period's own G statistic exceeds what a PSI of half the limit would give."""
    return _excess(stability.added, normal, stability.spans, limit)


def moved_shares(stability: Stability, normal: Floats) -> Floats:
    """Return the largest share of the window that has crossed an edge, and the largest that a category has changed."""
    return _moved(stability.counts, normal, stability.spans, FIRST_RANGE)


def mean_and_spread(sums: Floats) -> tuple[Floats, Floats]:
    mean = ratio(sums[..., SUM], sums[..., NUMBERS])
    with np.errstate(over="ignore", invalid="ignore"):  # a broken field can hold any number
        return mean, np.sqrt(np.maximum(ratio(sums[..., SQUARES], sums[..., NUMBERS]) - mean**2, 0))


@kernel
def _blend(counts: Floats, more: Floats, spans: Ints, kept: Floats, adds: Bools) -> None:
    for row in range(spans.shape[0]):
        for v in range(spans.shape[1]):
            for b in range(spans[row, v, 0], spans[row, v, 0] + spans[row, v, 1]):
                counts[b] = counts[b] * kept[row, v] + more[b] * adds[row, v]


@kernel
def _excess(added: Floats, normal: Floats, spans: Ints, limit: Floats) -> Floats:
    excess = np.zeros(limit.shape)
    for row in range(spans.shape[0]):
        for v in range(spans.shape[1]):
            first, size = spans[row, v, 0], spans[row, v, 1]
            n, m = added[first : first + size].sum(), normal[first : first + size].sum()
            if n == 0 or m == 0:
                continue
            excess[row, v] = 1 - n * limit[row, v] / 2
            for b in range(first, first + size):
                expected = n * (normal[b] + 0.5) / (m + size / 2)
                # The mean of a Poisson count's deviance, to within a tenth or so.
                excess[row, v] -= min(1.5 * math.sqrt(expected), 1.1) if normal[b] else 0
                excess[row, v] += 2 * added[b] * math.log(added[b] / expected) if added[b] else 0
    return excess


@kernel
def _moved(window: Ints, normal: Floats, spans: Ints, first_range: int) -> Floats:
    moved = np.zeros((2, spans.shape[0], spans.shape[1]))
    for row in range(spans.shape[0]):
        for v in range(spans.shape[1]):
            first, size, ranges = spans[row, v, 0], spans[row, v, 1], spans[row, v, 2]
            n, m, gap = window[first : first + size].sum(), normal[first : first + size].sum(), 0.0
            for b in range(size if n and m else 0):
                gap = gap if first_range < b < first_range + ranges else 0.0
                gap += window[first + b] / n - normal[first + b] / m
                kind = 0 if first_range <= b < first_range + ranges else 1
                moved[kind, row, v] = max(moved[kind, row, v], abs(gap))
    return moved


@kernel
def _add(sums: Floats, wanted: Bools, values: Floats, weights: Floats, loan: Ints, segment: Ints) -> None:
    for pair in range(len(loan)):
        row, weight, s = values[loan[pair]], weights[loan[pair]], segment[pair]
        for v in range(len(row)):
            if wanted[s, v]:
                if abs(row[v]) < TEXT_FLOOR:
                    sums[s, v, SUM] += weight * row[v]
                    sums[s, v, SQUARES] += weight * row[v] ** 2
                    sums[s, v, NUMBERS] += weight
                sums[s, v, PD_SUM] += weight * row[0]
                sums[s, v, LOANS] += weight
