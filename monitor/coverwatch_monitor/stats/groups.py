"""The groups of loans that a search tries: each variable's tails, bands and categories, and pairs of those."""

from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np

from coverwatch_monitor.arrays import Bools, Floats, Ints
from coverwatch_monitor.data.impact import Condition
from coverwatch_monitor.data.loans import TEXT_FLOOR
from coverwatch_monitor.jit import kernel
from coverwatch_monitor.saved import SavedState
from coverwatch_monitor.stats.binning import FIRST_RANGE, MISSING, Bins, BinTable, Located, cut_bins
from coverwatch_monitor.stats.weights import positions_at

# The work for each loan grows with the first of these, and with the square of the second.
MOST_VARIABLES, MOST_PAIRED = 500, 12
_TAILS = np.array([0.02, 0.05, 0.1, 0.2, 1 / 3, 0.5, 2 / 3, 0.8, 0.9, 0.95, 0.98])
# A band lies between two edges of the middle, and an edge is rounded as far as keeps its tail within this share.
_BANDS_WITHIN, _ROUNDED_WITHIN = (0.15, 0.85), 0.05
# Of the loans that the groups were cut from. A larger group is the rest of the book.
_SMALLEST_SHARE, _LARGEST_SHARE = 0.01, 0.6
# The prior chance that a weak spot is of each kind. The groups of one kind share that equally.
_OF_THE_PD, _OF_A_FEATURE, _OF_A_BAND, _OF_A_PAIR = range(4)
_PRIORS = np.array([0.25, 0.35, 0.05, 0.35])
_NO_SECOND = -1


class Groups(SavedState):
    """Every candidate group. Each has one or two conditions, and a condition is a run of one variable's bins."""

    variables: list[str]
    special: list[list[float]]  # for each variable, the numbers that are codes and so lie in no range
    bins: BinTable
    runs: Ints  # for each condition: its variable, its first bin and the bin after its last
    conditions: Ints  # for each group: its first condition, and its second or -1
    prior: Floats
    paired: int  # how many of the first variables are tried in pairs

    @classmethod
    def cut(
        cls,
        variables: Sequence[str],
        values: Floats,
        texts: dict[float, str],
        special: Sequence[dict[float, str]],
        weights: Floats,
        most_paired: int = MOST_PAIRED,
        *,
        first_is_pd: bool = True,
    ) -> "Groups":
        """Cut groups from a sample with a column for each variable. `special` has each one's `special_values`."""
        cut = [
            cut_bins(column, texts, list(own.values()), weights, _rounded_tails, _SMALLEST_SHARE)
            for column, own in zip(values.T, special, strict=True)
        ]
        table = BinTable.for_variables(len(cut))
        table.add({0: cut})
        found = [(variable, *run) for variable, bins in enumerate(cut) for run in _runs(bins)]
        runs = np.array(found, np.int64)
        variable, first, end, is_band = runs[(runs[:, 0] < most_paired) | (runs[:, 3] == 0)].T  # a band is a pair too
        start = table.spans(1)[0, variable, 0]
        runs = np.column_stack([variable, start + first, start + end])

        pairable = np.flatnonzero((variable < most_paired) & (is_band == 0))
        pairs = pairable[np.argwhere(variable[pairable, None] < variable[pairable])]
        singles = np.column_stack([np.arange(len(runs)), np.full(len(runs), _NO_SECOND)])
        kinds = np.select([is_band == 1, (variable == 0) & first_is_pd], [_OF_A_BAND, _OF_THE_PD], _OF_A_FEATURE)
        kinds, codes = np.append(kinds, np.full(len(pairs), _OF_A_PAIR)), [_numbers_among(own) for own in special]
        conditions, paired = np.concatenate([singles, pairs]), min(most_paired, len(cut))
        groups = cls(list(variables), codes, table, runs, conditions, np.zeros(0), paired)
        groups._keep_sizeable(groups.sums(groups.locate(values), weights) / weights.sum(), kinds)
        return groups

    def _keep_sizeable(self, share: Floats, kinds: Ints) -> None:
        """Drop the groups that are too large or too small, and give the others their priors.

        A single condition stays however rare it is, since its share may grow.
        """
        parts = share[self.conditions]
        is_narrower = share < parts.min(axis=1) - 1e-9
        is_a_pair_to_try = is_narrower & (share >= _SMALLEST_SHARE) & (parts.max(axis=1) <= _LARGEST_SHARE)
        kept = np.where(kinds == _OF_A_PAIR, is_a_pair_to_try, share <= _LARGEST_SHARE)
        prior = _PRIORS[kinds[kept]] / np.bincount(kinds[kept])[kinds[kept]]
        self.conditions, self.prior = self.conditions[kept], prior / prior.sum()

    def __len__(self) -> int:
        return len(self.conditions)

    def locate(self, values: Floats) -> Located:
        return self.bins.locate(values, 0)

    def sums(self, located: Located, weights: Floats) -> Floats:
        """Return the sum of the loans' weights in each group."""
        if located.shape != (len(weights), len(self.variables)):
            raise ValueError("each loan needs a weight, and a bin for each variable")
        first, count, _ = self.bins.spans(1)[0, self.paired - 1].tolist()
        weights = np.require(weights, requirements=["C", "W"])  # so that one compiled kernel serves every caller
        return _sums(located, weights, self.runs, self.conditions, len(self.bins.labels), self.paired, first + count)

    def holds(self, group: int, located: Located) -> Bools:
        """Return whether each loan is in a group."""
        inside = np.ones(len(located), bool)
        for variable, first, end in self._runs_of(group):
            inside &= (first <= located[:, variable]) & (located[:, variable] < end)
        return inside

    def describe(self, group: int) -> tuple[Condition, ...]:
        return tuple(self._condition(*run) for run in self._runs_of(group))

    def with_values(self, values: dict[str, str]) -> int | None:
        """Return the group that has just these categories, if it is a candidate."""
        wanted = []
        for variable, name in enumerate(self.variables):
            if name in values:
                own = np.flatnonzero(self.runs[:, 0] == variable).tolist()
                wanted += [one for one in own if self._condition(*self.runs[one].tolist()).equals == values[name]]
        if not 0 < len(wanted) == len(values) <= 2:
            return None
        found = np.flatnonzero((self.conditions == [*wanted, _NO_SECOND][:2]).all(axis=1))
        return int(found[0]) if len(found) else None

    def product_of_parts(self, logarithms: Floats) -> Floats:
        """Return for each pair the sum of what its two conditions have alone, and zero for the other groups."""
        first, second = self.conditions.T
        alone = np.zeros(len(self.runs))
        alone[first[second == _NO_SECOND]] = logarithms[second == _NO_SECOND]
        return np.where(second == _NO_SECOND, 0, alone[first] + alone[second])

    def _runs_of(self, group: int) -> list[list[int]]:
        return [self.runs[condition].tolist() for condition in self.conditions[group] if condition != _NO_SECOND]

    def _condition(self, variable: int, first: int, end: int) -> Condition:
        name, bins = self.variables[variable], self.bins.bins_of(0, variable)
        first, end = (at - int(self.bins.spans(1)[0, variable, 0]) for at in (first, end))
        if first == MISSING:
            return Condition(name, is_numeric=bool(len(bins.edges)))
        if first > FIRST_RANGE + len(bins.edges):
            return Condition(name, equals=bins.labels[first])
        edges = [None, *bins.edges.tolist(), None]
        above, up_to = edges[first - FIRST_RANGE], edges[end - FIRST_RANGE]
        return Condition(name, above=above, up_to=up_to, is_numeric=True, apart_from=tuple(self.special[variable]))


def _numbers_among(special: dict[float, str]) -> list[float]:
    return [code for code in special if code < TEXT_FLOOR]


def _runs(bins: Bins) -> Iterator[tuple[int, int, bool]]:
    """Yield each condition on one variable: its first bin, the bin after its last, and whether it is a band."""
    after_ranges = FIRST_RANGE + len(bins.edges) + 1
    for one in (MISSING, *range(after_ranges, len(bins.labels))):
        yield one, one + 1, False
    edges, below = np.arange(FIRST_RANGE + 1, after_ranges), np.cumsum(bins.counts[FIRST_RANGE:after_ranges])
    for edge in edges.tolist():
        yield from ((FIRST_RANGE, edge, False), (edge, after_ranges, False))
    in_middle = (below[:-1] > _BANDS_WITHIN[0] * below[-1]) & (below[:-1] < _BANDS_WITHIN[1] * below[-1])
    yield from ((first, end, True) for first, end in combinations(edges[in_middle].tolist(), 2))


def _rounded_tails(numbers: Floats, weights: Floats) -> Floats:
    """Return round edges at the tails of sorted numbers, so that a group's words name exactly its loans."""
    if not len(numbers):
        return numbers
    below, edges = np.append(0, np.cumsum(weights)) / weights.sum(), []
    for exact in np.unique(numbers[positions_at(weights, _TAILS)]).tolist():
        rounded = np.array([float(f"{exact:.{digits}g}") for digits in range(2, 18)])
        shares = below[np.searchsorted(numbers, rounded, "right")]
        edges.append(
            rounded[np.argmax(np.abs(shares - shares[-1]) <= _ROUNDED_WITHIN * min(shares[-1], 1 - shares[-1]) + 1e-12)]
        )
    # Nothing lies above the highest value. Without that edge, a flag has the same groups as 0 and 1 or as words.
    return np.unique([edge for edge in edges if edge < numbers[-1]])


@kernel
def _sums(
    located: Located, weights: Floats, runs: Ints, conditions: Ints, bins: int, paired: int, paired_bins: int
) -> Floats:
    """Count the loans into each bin and each pair of bins. Running totals of those then give any group at once."""
    single, double = np.zeros(bins + 1), np.zeros((paired_bins + 1, paired_bins + 1))
    for loan in range(len(located)):
        for variable in range(located.shape[1]):
            own = located[loan, variable] + 1
            if own > 0:
                single[own] += weights[loan]
                for other in range(variable + 1, paired):
                    if located[loan, other] >= 0:
                        double[own, located[loan, other] + 1] += weights[loan]
    for row in range(1, paired_bins + 1):
        running = 0.0
        for column in range(row, paired_bins + 1):
            running += double[row, column]
            double[row, column] = double[row - 1, column] + running
    sums = np.zeros(len(conditions))
    for group in range(len(conditions)):
        low, high = runs[conditions[group, 0], 1], runs[conditions[group, 0], 2]
        if conditions[group, 1] == _NO_SECOND:
            for within in range(low + 1, high + 1):
                sums[group] += single[within]
        else:
            left, right = runs[conditions[group, 1], 1], runs[conditions[group, 1], 2]
            inside = double[high, right] - double[high, left] - double[low, right] + double[low, left]
            # An empty group must be exactly so, whatever the rounding.
            sums[group] = inside if inside > 1e-12 * double[high, right] else 0.0
    return sums
