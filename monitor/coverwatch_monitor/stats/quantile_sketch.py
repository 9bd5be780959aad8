"""An online quantile sketch per segment: counts on a fixed grid, with a total for each block of cells.

Counts make it deterministic and mergeable, and let it forget a cohort by subtracting it.
"""

from functools import cached_property
from itertools import takewhile

import numpy as np
from numpy.typing import NDArray

from coverwatch_monitor.arrays import Bools, Floats, Ints, empty, padded
from coverwatch_monitor.jit import kernel
from coverwatch_monitor.saved import SavedState
from coverwatch_monitor.stats.conformal import FULL_SET, conformal_rank

CELLS = 2**15
_BLOCK = 16
_LOG_ODDS_RANGE = 10.0
# The upper edge of each cell, even in log odds. Rounded so that every machine has the same grid.
EDGES = np.append(np.round(1 / (1 + np.exp(-np.linspace(-_LOG_ODDS_RANGE, _LOG_ODDS_RANGE, CELLS - 1))), 10), 1)

Cells = NDArray[np.uint16]
Counts = NDArray[np.int32]
_SEGMENT, _COHORT, _ENTRIES, _SCORES = range(4)


def cells_of(scores: Floats) -> Cells:
    return _locate(np.ascontiguousarray(scores), EDGES)


class Chunk(SavedState):
    """The counts that some cohorts added. A run is one cohort of one segment; its entries lie in `cell` and `count`."""

    runs: Ints
    cell: Cells
    count: Counts

    @classmethod
    def joined(cls, chunks: list["Chunk"]) -> "Chunk":
        return cls(*(np.concatenate([getattr(chunk, name) for chunk in chunks]) for name in cls.__struct_fields__))

    def of_runs(self, keep: Bools) -> "Chunk":
        entries = np.repeat(keep, self.runs[:, _ENTRIES])
        return Chunk(self.runs[keep], self.cell[entries], self.count[entries])


class Sketch(SavedState, dict=True):
    """The scores of each segment's recent cohorts, as counts on the grid."""

    chunks: list[Chunk] = []  # oldest first; the first may hold what is kept of several cohorts
    size: Ints = empty(np.int64)

    def add(self, cohort: int, segment: Ints, cell: Cells, segment_count: int) -> None:
        self.size = padded(self.size, segment_count)
        grid = self._grid()
        if len(segment):
            self.chunks.append(chunk := Chunk(*_tally(segment, cell, cohort, segment_count)))
            _apply(*grid, self.size, chunk.runs, chunk.cell, chunk.count, 1)

    def forget(self, before_cohort: int, keep_at_least: int) -> None:
        """Drop old cohorts, except where a segment would be left with too few scores."""
        old = len(list(takewhile(lambda chunk: chunk.runs[-1, _COHORT] < before_cohort, self.chunks)))
        if not old:
            return
        candidates = self.chunks[0] if old == 1 else Chunk.joined(self.chunks[:old])
        expired = _expired(candidates.runs, self.size.copy(), keep_at_least)
        gone = candidates if expired.all() else candidates.of_runs(expired)
        _apply(*self._grid(), self.size, gone.runs, gone.cell, gone.count, -1)
        self.chunks[:old] = [] if expired.all() else [candidates.of_runs(~expired)]

    def p_values(self, segment: Ints, cell: Cells, draw: Floats) -> Floats:
        self._check(segment)
        return _p_values(*self._grid(), self.size, segment, cell, draw)

    def thresholds(self, segment: Ints, level: Floats) -> Floats:
        """Return the conformal threshold at each level, rounded up to a cell's edge."""
        self._check(segment)
        rank = conformal_rank(self.size[segment], level)
        threshold = np.where(rank < 1, 0.0, EDGES[_select(*self._grid(), segment, rank)])
        return np.where(rank > self.size[segment], FULL_SET, threshold)

    def blocks(self) -> tuple[Ints, Floats, Floats, Counts]:
        """Return the segment, the lower and the upper edge and the count of each block of cells that has scores."""
        counts = self._grid()[1]
        segment, block = np.nonzero(counts)
        low, high = EDGES[np.maximum(block * _BLOCK - 1, 0)], EDGES[(block + 1) * _BLOCK - 1]
        return segment, low, high, counts[segment, block]

    def _check(self, segment: Ints) -> None:
        if segment.max(initial=-1) >= len(self.size):
            raise ValueError("the sketch has no such segment")

    @cached_property
    def _grids(self) -> list[tuple[Counts, Counts]]:
        return []

    def _grid(self) -> tuple[Counts, Counts]:
        """Return the counts by cell and by block. They follow from the chunks, so they are not saved."""
        if not self._grids or len(self._grids[0][0]) < len(self.size):
            rows = len(self.size) * 9 // 8
            self._grids[:] = [(np.zeros((rows, CELLS), np.int32), np.zeros((rows, CELLS // _BLOCK), np.int32))]
            for chunk in self.chunks:
                _apply(*self._grids[0], np.zeros_like(self.size), chunk.runs, chunk.cell, chunk.count, 1)
        return self._grids[0]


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
def _apply(cells: Counts, blocks: Counts, size: Ints, runs: Ints, cell: Cells, count: Counts, sign: int) -> None:
    start = 0
    for run in range(len(runs)):
        s = runs[run, _SEGMENT]
        size[s] += sign * runs[run, _SCORES]
        for entry in range(start, start + runs[run, _ENTRIES]):
            cells[s, cell[entry]] += sign * count[entry]
            blocks[s, cell[entry] // _BLOCK] += sign * count[entry]
        start += runs[run, _ENTRIES]


@kernel
def _expired(runs: Ints, size: Ints, keep_at_least: int) -> Bools:
    expired = np.zeros(len(runs), np.bool_)
    for run in range(len(runs)):
        s = runs[run, _SEGMENT]
        expired[run] = size[s] - runs[run, _SCORES] >= keep_at_least
        size[s] = size[s] - runs[run, _SCORES] if expired[run] else 0  # a run that stays keeps all newer ones too
    return expired


@kernel
def _p_values(cells: Counts, blocks: Counts, size: Ints, segment: Ints, cell: Cells, draw: Floats) -> Floats:
    """Return smoothed p-values. The sketch stands still during a cohort, so one running total serves all."""
    before_block, summed = np.empty((len(size), CELLS // _BLOCK), np.int32), np.zeros(len(size), np.bool_)
    p_values = np.empty(len(segment))
    for pair in range(len(segment)):
        s, own = segment[pair], np.int64(cell[pair])
        if not summed[s]:
            summed[s], total = True, 0
            for block in range(CELLS // _BLOCK):
                before_block[s, block], total = total, total + blocks[s, block]
        block_cells, within = cells[s, own - own % _BLOCK :], np.int32(0)
        for offset in range(_BLOCK):  # always the whole block: a fixed length has no branch to mispredict
            within = np.int32(within + (block_cells[offset] & -np.int32(offset < own % _BLOCK)))
        below = before_block[s, own // _BLOCK] + within
        equal = cells[s, own]
        p_values[pair] = (size[s] - below - equal + draw[pair] * (equal + 1)) / (size[s] + 1)
    return p_values


@kernel
def _select(cells: Counts, blocks: Counts, segment: Ints, rank: Ints) -> Ints:
    """Return the cell that holds each segment's `rank`-th smallest score."""
    found = np.zeros(len(segment), np.int64)
    for row in range(len(segment)):
        s, remaining, cell = segment[row], rank[row], 0
        while cell < CELLS - _BLOCK and blocks[s, cell // _BLOCK] < remaining:
            remaining, cell = remaining - blocks[s, cell // _BLOCK], cell + _BLOCK
        while cell < CELLS - 1 and cells[s, cell] < remaining:
            remaining, cell = remaining - cells[s, cell], cell + 1
        found[row] = cell
    return found
