"""An online quantile sketch per segment: counts on a fixed grid, ranked through a Fenwick tree.

Counts make it deterministic and mergeable, and let it forget a cohort by subtracting it.
"""

from functools import cached_property

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from coverwatch_monitor.arrays import Floats, Ints, empty, padded
from coverwatch_monitor.conformal import FULL_SET, conformal_rank
from coverwatch_monitor.jit import kernel

CELLS = 2**15
_LOG_ODDS_RANGE = 10.0
# The upper edge of each cell, even in log odds. Rounded so that every machine has the same grid.
EDGES = np.append(np.round(1 / (1 + np.exp(-np.linspace(-_LOG_ODDS_RANGE, _LOG_ODDS_RANGE, CELLS - 1))), 10), 1)

Cells = NDArray[np.uint16]
Counts = NDArray[np.int32]
_SEGMENT, _COHORT, _ENTRIES, _SCORES = range(4)


def cells_of(scores: Floats) -> Cells:
    return _locate(scores, EDGES)


class Sketch(Struct, dict=True):
    """A run is one cohort of one segment. Its entries lie in `cell` and `count`, oldest run first."""

    runs: Ints = empty(np.int64, 4)
    cell: Cells = empty(np.uint16)
    count: Counts = empty(np.int32)
    size: Ints = empty(np.int64)

    def add(self, cohort: int, segment: Ints, cell: Cells, segment_count: int) -> None:
        self.size = padded(self.size, segment_count)
        tree = self._tree()
        runs, cells, counts = _tally(segment, cell, cohort, segment_count)
        _apply(tree, self.size, runs, cells, counts, 1)
        self.runs = np.concatenate([self.runs, runs])
        self.cell = np.concatenate([self.cell, cells])
        self.count = np.concatenate([self.count, counts])

    def forget(self, before_cohort: int, keep_at_least: int) -> None:
        """Drop old cohorts, except where a segment would be left with too few scores."""
        expired = _expired(self.runs, self.size.copy(), before_cohort, keep_at_least)
        if not expired.any():
            return
        entries = np.repeat(expired, self.runs[:, _ENTRIES])
        _apply(self._tree(), self.size, self.runs[expired], self.cell[entries], self.count[entries], -1)
        self.runs, self.cell, self.count = self.runs[~expired], self.cell[~entries], self.count[~entries]

    def p_values(self, segment: Ints, cell: Cells, draw: Floats) -> Floats:
        self._check(segment)
        return _p_values(self._tree(), self.size, segment, cell, draw)

    def thresholds(self, segment: Ints, level: Floats) -> Floats:
        """The conformal threshold at each level, rounded up to a cell's edge."""
        self._check(segment)
        rank = conformal_rank(self.size[segment], level)
        threshold = np.where(rank < 1, 0.0, EDGES[_select(self._tree(), segment, rank)])
        return np.where(rank > self.size[segment], FULL_SET, threshold)

    def _check(self, segment: Ints) -> None:
        if segment.max(initial=-1) >= len(self.size):
            raise ValueError("the sketch has no such segment")

    @cached_property
    def _trees(self) -> list[Counts]:
        return [np.zeros((0, CELLS), np.int32)]

    def _tree(self) -> Counts:
        """The trees follow from the runs, so they are rebuilt instead of saved."""
        if len(self._trees[0]) < len(self.size):
            self._trees[0] = np.zeros((len(self.size) * 5 // 4, CELLS), np.int32)
            _apply(self._trees[0], np.zeros_like(self.size), self.runs, self.cell, self.count, 1)
        return self._trees[0]


@kernel
def _locate(scores: Floats, edges: Floats) -> Cells:
    cells = np.empty(len(scores), np.uint16)
    per_log_odds = (CELLS - 2) / (2 * _LOG_ODDS_RANGE)
    for row in range(len(scores)):
        inside = min(max(scores[row], edges[0]), edges[-2])
        cell = int((np.log(inside / (1 - inside)) + _LOG_ODDS_RANGE) * per_log_odds)
        # The logarithm only guesses; the edges decide.
        while cell > 0 and edges[cell - 1] >= scores[row]:
            cell -= 1
        while cell < CELLS - 1 and edges[cell] < scores[row]:
            cell += 1
        cells[row] = cell
    return cells


@kernel
def _tally(segment: Ints, cell: Cells, cohort: int, segment_count: int) -> tuple[Ints, Cells, Counts]:
    end = np.zeros(segment_count + 1, np.int64)
    for s in segment:
        end[s + 1] += 1
    for s in range(segment_count):
        end[s + 1] += end[s]
    grouped = np.empty_like(cell)
    for pair in range(len(segment)):
        grouped[end[segment[pair]]] = cell[pair]
        end[segment[pair]] += 1

    runs = np.empty((segment_count, 4), np.int64)
    cells, counts = np.empty_like(cell), np.empty(len(cell), np.int32)
    histogram = np.zeros(CELLS, np.int32)
    run_count = entries = start = 0
    for s in range(segment_count):
        first_entry = entries
        for pair in range(start, end[s]):
            histogram[grouped[pair]] += 1
        for pair in range(start, end[s]):
            if histogram[grouped[pair]] > 0:
                cells[entries], counts[entries] = grouped[pair], histogram[grouped[pair]]
                histogram[grouped[pair]] = 0
                entries += 1
        if end[s] > start:
            runs[run_count, _SEGMENT], runs[run_count, _COHORT] = s, cohort
            runs[run_count, _ENTRIES], runs[run_count, _SCORES] = entries - first_entry, end[s] - start
            run_count += 1
        start = end[s]
    return runs[:run_count], cells[:entries], counts[:entries]


@kernel
def _apply(tree: Counts, size: Ints, runs: Ints, cell: Cells, count: Counts, sign: int) -> None:
    start = 0
    for run in range(len(runs)):
        s = runs[run, _SEGMENT]
        size[s] += sign * runs[run, _SCORES]
        for entry in range(start, start + runs[run, _ENTRIES]):
            node = np.int64(cell[entry])
            while node < CELLS:
                tree[s, node] += sign * count[entry]
                node |= node + 1
        start += runs[run, _ENTRIES]


@kernel
def _expired(runs: Ints, size: Ints, before_cohort: int, keep_at_least: int) -> NDArray[np.bool_]:
    expired = np.zeros(len(runs), np.bool_)
    for run in range(len(runs)):
        s = runs[run, _SEGMENT]
        if runs[run, _COHORT] < before_cohort and size[s] - runs[run, _SCORES] >= keep_at_least:
            expired[run] = True
            size[s] -= runs[run, _SCORES]
        else:
            size[s] = 0  # a run that stays keeps all newer ones too
    return expired


@kernel
def _count_below(tree: Counts, s: int, cell: np.int64) -> int:
    total = 0
    while cell > 0:
        total += tree[s, cell - 1]
        cell &= cell - 1
    return total


@kernel
def _p_values(tree: Counts, size: Ints, segment: Ints, cell: Cells, draw: Floats) -> Floats:
    p_values = np.empty(len(segment))
    for pair in range(len(segment)):
        s = segment[pair]
        below = _count_below(tree, s, np.int64(cell[pair]))
        through = _count_below(tree, s, np.int64(cell[pair]) + 1)
        p_values[pair] = (size[s] - through + draw[pair] * (through - below + 1)) / (size[s] + 1)
    return p_values


@kernel
def _select(tree: Counts, segment: Ints, rank: Ints) -> Ints:
    """The cell that holds each segment's `rank`-th smallest score."""
    cells = np.zeros(len(segment), np.int64)
    for row in range(len(segment)):
        remaining, step = rank[row], CELLS // 2
        while step > 0:
            if tree[segment[row], cells[row] + step - 1] < remaining:
                remaining -= tree[segment[row], cells[row] + step - 1]
                cells[row] += step
            step //= 2
    return cells
