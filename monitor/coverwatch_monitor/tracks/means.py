"""The mean of each variable in each segment: in the reference, and since it began to shift."""

import numpy as np

from coverwatch_monitor.arrays import Bools, Floats, Ints, empty, padded, ratio
from coverwatch_monitor.data.loans import TEXT_FLOOR
from coverwatch_monitor.data.segments import SegmentMembership
from coverwatch_monitor.jit import kernel
from coverwatch_monitor.saved import SavedState
from coverwatch_monitor.stats.weights import in_loans

_SUM, _NUMBERS, _PD_SUM, _LOANS = range(4)


class Means(SavedState):
    """Sums for each segment (rows) and variable (columns). The first variable is the PD."""

    reference: Floats = empty(np.float64, 0, 4)
    shifted: Floats = empty(np.float64, 0, 4)

    def add_reference(self, values: Floats, members: SegmentMembership, weights: Floats) -> None:
        self._grow(members.segment_count, values.shape[1])
        _add(
            self.reference,
            np.ones(self.reference.shape[:2], bool),
            values,
            in_loans(weights),
            members.loan,
            members.segment,
        )

    def add_shifted(
        self, values: Floats, members: SegmentMembership, segment: Ints, shifting: Bools, began: Bools
    ) -> None:
        """Add a period's loans where a variable is `shifting`, and start afresh where that has just `began`."""
        self._grow(members.segment_count, values.shape[1])
        wanted = np.zeros(self.shifted.shape[:2], bool)
        wanted[segment] = shifting
        self.shifted[segment] *= (shifting & ~began)[..., None]
        _add(self.shifted, wanted, values, np.ones(len(values)), members.loan, members.segment)

    def of(self, segment: int, variable: int) -> tuple[list[float], list[float], int]:
        """Return the variable's mean before and since, the same for the PD, and the loans since. NaN is unknown."""
        both = np.array([self.reference[segment, variable], self.shifted[segment, variable]])
        own, pd = ratio(both[:, _SUM], both[:, _NUMBERS]), ratio(both[:, _PD_SUM], both[:, _LOANS])
        return own.tolist(), pd.tolist(), int(both[1, _LOANS])

    def _grow(self, segments: int, variables: int) -> None:
        self.reference, self.shifted = (
            padded(sums.reshape(len(sums), variables, 4), segments) for sums in (self.reference, self.shifted)
        )


@kernel
def _add(sums: Floats, wanted: Bools, values: Floats, weights: Floats, loan: Ints, segment: Ints) -> None:
    for pair in range(len(loan)):
        row, weight, s = values[loan[pair]], weights[loan[pair]], segment[pair]
        for v in range(len(row)):
            if wanted[s, v]:
                if abs(row[v]) < TEXT_FLOOR:
                    sums[s, v, _SUM] += weight * row[v]
                    sums[s, v, _NUMBERS] += weight
                sums[s, v, _PD_SUM] += weight * row[0]
                sums[s, v, _LOANS] += weight
