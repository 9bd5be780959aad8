"""Running sums for each open vintage and segment."""

import numpy as np

from coverwatch_monitor.arrays import Floats, Ints, empty
from coverwatch_monitor.saved import SavedState


class VintageSums(SavedState):
    """Several sums, each with a row for each vintage from `first` on and a column for each segment."""

    first: int = 0
    sums: Floats = empty(np.float64, 0, 0)

    def cover(self, oldest: int, newest: int, segments: int, kinds: int) -> Floats:
        """Keep exactly these vintages, and return the sums."""
        shape = kinds, newest + 1 - oldest, segments
        if (oldest, shape) != (self.first, self.sums.shape):
            old = self.sums[:, max(0, oldest - self.first) : max(0, newest + 1 - self.first)]
            self.sums = np.zeros(shape)
            start = max(0, self.first - oldest)
            self.sums[: len(old), start : start + old.shape[1], : old.shape[2]] = old
            self.first = oldest
        return self.sums

    def reach(self, oldest: int, newest: int, segments: int, kinds: int) -> Floats:
        """Make room for these vintages too, and return the sums."""
        if self.sums.size:
            oldest, newest = min(oldest, self.first), max(newest, self.first + self.sums.shape[1] - 1)
        return self.cover(oldest, newest, segments, kinds)

    def add(self, kind: int, vintage: Ints, segment: Ints, values: Floats | float) -> None:
        np.add.at(self.sums[kind], (vintage - self.first, segment), values)
