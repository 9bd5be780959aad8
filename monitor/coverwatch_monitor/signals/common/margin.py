"""The table of expected defaults, summed along one axis, over a model's whole history in bounded memory."""

from collections.abc import Collection

import numpy as np

from coverwatch_monitor.arrays import Floats, Ints, empty, run_starts
from coverwatch_monitor.saved import SavedState

EXCESS, BASE, LOANS = range(3)
_MOST_STRETCHES = 72


class Margin(SavedState):
    """Sums for stretches of periods. Old stretches are merged, so that each is about the same share of its age."""

    starts: Ints = empty(np.int64)  # the first period of each
    sums: Floats = empty(np.float64, 0, 0)  # by kind, stretch and segment

    def add(self, starts: Ints, sums: Floats, now: int, pinned: Collection[int]) -> None:
        """Add rows to the stretches that hold their sorted `starts`, or to new ones. `pinned` starts are kept."""
        new = starts[starts > self.starts[-1]] if len(self.starts) else starts
        if len(new) or self.sums.shape[2] < sums.shape[2]:
            self.starts, old = np.append(self.starts, new), self.sums
            self.sums = np.zeros((len(sums), len(self.starts), sums.shape[2]))
            self.sums[: len(old), : old.shape[1], : old.shape[2]] = old
        rows = np.maximum(np.searchsorted(self.starts, starts, "right") - 1, 0)
        first = run_starts(rows)
        self.sums[:, rows[first]] += np.add.reduceat(sums, first, axis=1)
        while len(self.starts) > _MOST_STRETCHES + len(pinned):
            share_of_age = (self.starts[2:] - self.starts[:-2]) / (now + 1 - self.starts[:-2])
            merged = 1 + int(np.where(np.isin(self.starts[1:-1], list(pinned)), np.inf, share_of_age).argmin())
            self.sums[:, merged - 1] += self.sums[:, merged]
            self.starts, self.sums = np.delete(self.starts, merged), np.delete(self.sums, merged, axis=1)

    def position(self, period: int) -> int:
        """Return the first stretch that begins in a period or after it. There may be none yet."""
        return int(np.searchsorted(self.starts, period))

    def lengths(self, now: int) -> Ints:
        lengths: Ints = np.append(self.starts[1:], now + 1) - self.starts
        return np.maximum(lengths, 1)
