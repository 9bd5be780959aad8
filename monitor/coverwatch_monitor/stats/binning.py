"""The bins of one variable in one segment, frozen from the reference, and the counting of loans into them."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from coverwatch_monitor.arrays import Bools, Floats, Ints, empty, padded
from coverwatch_monitor.data.loans import TEXT_FLOOR, UNRECORDED, encode_column
from coverwatch_monitor.data.values.spellings import FLAG_CODES, PLACEHOLDER_CODES, in_one_spelling, slack
from coverwatch_monitor.jit import kernel
from coverwatch_monitor.saved import SavedState
from coverwatch_monitor.stats.weights import WeightedScores, effective_size, positions_at

# For each loan and variable, the position of its bin in a `BinTable`, or -1 where the variable was not recorded.
Located = NDArray[np.int32]
# Bins lie in this order: these three, then the numeric ranges, then the frequent categories.
MISSING, UNSEEN, RARE = range(3)
FIRST_RANGE = 3
_RARE_SHARE = 0.005
_RARE_COUNT = 5
_DECILES = np.arange(1, 10) / 10
_FIRST_BIN, _BIN_COUNT, _FIRST_EDGE, _EDGE_COUNT, _FIRST_CODE, _CODE_COUNT = range(6)


class Bins(SavedState):
    """One variable's bins in one segment, with the reference's count in each."""

    edges: Floats  # each range includes its upper edge
    codes: Floats  # every category in the reference, sorted
    bin_of_code: Ints
    counts: Floats  # of a weighted reference, they add up to its effective size
    labels: list[str]
    cuts: Floats  # the edges as they are applied: each clears the other spellings of its value
    scale: float = 1.0  # the loans that a count of one stands for


def cut_bins(
    values: Floats,
    texts: dict[float, str],
    special: Sequence[str] = (),
    weights: Floats | None = None,
    find_edges: Callable[[Floats, Floats], Floats] | None = None,
    rare_share: float = _RARE_SHARE,
) -> Bins:
    """Cut bins from a reference's values. Each of the `special` texts gets a bin, however rare it is.

    `find_edges` takes the sorted numbers and their weights. Without it, the edges are the deciles.
    """
    weights = np.ones(len(values)) if weights is None else weights
    names: dict[float, str] = {}
    own = encode_column(special, names)
    values = in_one_spelling(values, own)
    is_number, is_text = values < TEXT_FLOOR, values >= TEXT_FLOOR
    numbers, number_weights = WeightedScores.of(values[is_number], weights[is_number])
    edges = (find_edges or _decile_edges)(numbers, number_weights)
    # An edge moves only for a value that recurs, so that no two values of a continuous variable are taken for one.
    recurs = np.searchsorted(numbers, edges, "right") - np.searchsorted(numbers, edges) != 1
    cuts = cuts_at(edges, recurs)
    range_counts = np.bincount(np.searchsorted(cuts, numbers), number_weights, len(edges) + 1)

    codes, rows, code_counts, is_own = _categories(values[is_text], weights[is_text], own)
    frequent = is_own | (code_counts >= max(_RARE_COUNT, rare_share * weights.sum()))
    bin_of_code = np.where(frequent, FIRST_RANGE + len(edges) + np.cumsum(frequent), RARE)
    # Categories seen once estimate how often a healthy sample holds new ones (Good-Turing).
    unseen, rare = (code_counts[~frequent & wanted].sum() for wanted in (rows == 1, rows != 1))
    leading = [weights[np.isnan(values)].sum(), unseen, rare]

    labels = ["(missing)", "(unseen)", "(rare)", *_range_labels(edges)]
    labels += [names[code] if code in names else texts[code] for code in codes[frequent].tolist()]
    counts = np.concatenate([leading, range_counts, code_counts[frequent]])
    scale = float(weights.sum() / effective_size(weights)) if len(weights) else 1.0
    return Bins(edges, codes, bin_of_code, counts / scale, labels, cuts, scale)


def _categories(found: Floats, weights: Floats, own: Floats) -> tuple[Floats, Ints, Floats, Bools]:
    """Return the distinct codes that are found or have their own bin, the rows and loans of each, and which are own."""
    if not len(found) + len(own):  # the usual case, and thousands of segments each have their bins cut
        return found, np.zeros(0, np.int64), np.zeros(0), np.zeros(0, bool)
    codes, counts = np.unique(np.concatenate([found, np.unique(own)]), return_counts=True)
    is_own = np.isin(codes, own)
    loans = np.bincount(np.searchsorted(codes, found), weights, len(codes)).astype(np.float64)
    return codes, counts - is_own, loans, is_own


def cuts_at(edges: Floats, moved: Bools | bool = True) -> Floats:
    """Return the edges moved by their slack: up, or down for one that lies just below a value with its own bin."""
    is_just_below = np.nextafter(edges, np.inf) == np.append(edges[1:], np.nan)
    return edges + np.where(is_just_below, -1, 1) * moved * slack(edges)  # type: ignore[no-any-return]


def _decile_edges(numbers: Floats, weights: Floats) -> Floats:
    """Return the deciles, with ties merged. A value that fills several gets its own bin, so any move shows."""
    if not len(numbers):
        return numbers
    deciles: Floats = numbers[positions_at(weights, _DECILES)]
    if (deciles[1:] > deciles[:-1]).all():
        return deciles
    edges, repeats = np.unique(deciles, return_counts=True)
    return np.union1d(edges, np.nextafter(edges[repeats > 1], -np.inf))


def _range_labels(edges: Floats) -> list[str]:
    if not len(edges):
        return ["(any number)"]
    points = edges.tolist()
    just_below = set(np.nextafter(edges, -np.inf).tolist())
    values = [edge for edge in points if edge not in just_below]
    digits = next(
        (count for count in range(3, 17) if len({_rounded(edge, count) for edge in values}) == len(values)), 17
    )
    labels, lower = [], ""
    for position, edge in enumerate(points):
        shown = _rounded(points[position + (edge in just_below)], digits)
        if edge in just_below:
            labels.append(f"{lower}below {shown}")
        else:
            labels.append(shown if position and points[position - 1] in just_below else f"{lower}up to {shown}")
        lower = f"above {shown}, "
    return [*labels, lower.removesuffix(", ")]


def _rounded(edge: float, digits: int) -> str:
    return f"{edge:.0f}" if 10 ** (digits - 1) <= abs(edge) < 1e15 else f"{edge:.{digits}g}"


class BinTable(SavedState):
    """The bins of every segment and variable, end to end, so that one kernel call serves them all."""

    layout: Ints  # segment, variable: where its bins, edges and codes lie; no bins until it has a reference
    edges: Floats = empty(np.float64)
    codes: Floats = empty(np.float64)
    bin_of_code: Ints = empty(np.int64)
    reference: Floats = empty(np.float64)  # as in `Bins.counts`
    scales: Floats = empty(np.float64)  # each bin's `Bins.scale`
    labels: list[str] = []
    cuts: Floats = empty(np.float64)

    @classmethod
    def for_variables(cls, variable_count: int) -> "BinTable":
        return cls(np.zeros((0, variable_count, 6), np.int64))

    def spans(self, segment_count: int) -> Ints:
        """Return for each segment and variable its first bin, its number of bins, and its number of ranges."""
        self.layout = padded(self.layout, segment_count)
        return np.ascontiguousarray(self.layout[:, :, [_FIRST_BIN, _BIN_COUNT, _EDGE_COUNT]] + np.array([0, 0, 1]))

    def add(self, bins_by_segment: dict[int, list[Bins]], first_variable: int = 0) -> None:
        """Give segments their bins for the variables from `first_variable` on, in place of any that they had."""
        self.layout = padded(self.layout, max(bins_by_segment) + 1)
        bin_at, edge_at, code_at = len(self.reference), len(self.edges), len(self.codes)
        for segment, per_variable in bins_by_segment.items():
            for variable, bins in enumerate(per_variable, first_variable):
                sizes = len(bins.counts), len(bins.edges), len(bins.codes)
                self.layout[segment, variable] = bin_at, sizes[0], edge_at, sizes[1], code_at, sizes[2]
                bin_at, edge_at, code_at = bin_at + sizes[0], edge_at + sizes[1], code_at + sizes[2]
                self.labels += bins.labels
        added = [bins for per_variable in bins_by_segment.values() for bins in per_variable]
        self.edges = np.concatenate([self.edges, *(bins.edges for bins in added)])
        self.cuts = np.concatenate([self.cuts, *(bins.cuts for bins in added)])
        self.codes = np.concatenate([self.codes, *(bins.codes for bins in added)])
        self.bin_of_code = np.concatenate([self.bin_of_code, *(bins.bin_of_code for bins in added)])
        self.reference = np.concatenate([self.reference, *(bins.counts for bins in added)])
        scales = np.repeat([bins.scale for bins in added], [len(bins.counts) for bins in added])
        self.scales = np.concatenate([self.scales, scales])

    def bins_of(self, segment: int, variable: int) -> Bins:
        """Return one segment's and variable's bins, as they were added."""
        bins, edges, codes = (
            slice(first, first + size) for first, size in self.layout[segment, variable].reshape(3, 2)
        )
        categories = self.codes[codes], self.bin_of_code[codes]
        scale = float(self.scales[bins].max(initial=1))
        return Bins(self.edges[edges], *categories, self.reference[bins], self.labels[bins], self.cuts[edges], scale)

    def count(self, values: Floats, loan: Ints, segment: Ints) -> Ints:
        """Count the loans in each bin. `values` has a row per loan and a column per variable."""
        return self._counted(values, loan, segment, np.zeros((0, 0), np.int32))

    def locate(self, values: Floats, segment: int) -> Located:
        """Return the bins of one segment in which each loan's values lie."""
        located = np.full(values.shape, -1, np.int32)
        self._counted(values, np.arange(len(values)), np.full(len(values), segment), located)
        return located

    def sums(self, located: Located, weights: Floats) -> Floats:
        """Return each bin's sum of each row of weights. Those have a column for each loan."""
        if weights.shape[1] != len(located):
            raise ValueError("each loan needs one weight of each kind")
        return _sums(located, weights, len(self.labels))

    def _counted(self, values: Floats, loan: Ints, segment: Ints, located: Located) -> Ints:
        if values.shape[1] != self.layout.shape[1] or not self.layout[segment, 0, _BIN_COUNT].all():
            raise ValueError("only segments and variables that have bins can be counted")
        if len(self.cuts) != len(self.edges):
            raise ValueError("each edge needs its cut")
        counts, table = np.zeros(len(self.reference), np.int64), (self.layout, self.cuts, self.codes, self.bin_of_code)
        _count(counts, located, np.ascontiguousarray(values), loan, segment, *table, FLAG_CODES, PLACEHOLDER_CODES)
        return counts


@kernel
def _count(
    counts: Ints,
    located: Located,
    values: Floats,
    loan: Ints,
    segment: Ints,
    layout: Ints,
    cuts: Floats,
    codes: Floats,
    bin_of_code: Ints,
    flags: Floats,
    placeholders: Floats,
) -> None:
    for pair in range(len(loan)):
        s = segment[pair]
        for variable in range(values.shape[1]):
            value, ranges = values[loan[pair], variable], layout[s, variable, _EDGE_COUNT]
            if value == UNRECORDED:
                continue
            found = -1  # until it is known not to be a number
            if value >= TEXT_FLOOR or (not ranges and value in (0.0, 1.0)):
                code = value if value >= TEXT_FLOOR else flags[int(value)]
                low = layout[s, variable, _FIRST_CODE]
                high = end = low + layout[s, variable, _CODE_COUNT]
                while low < high:
                    middle = (low + high) >> 1
                    low, high = (middle + 1, high) if codes[middle] < code else (low, middle)
                if low < end and codes[low] == code:
                    found = bin_of_code[low]
                elif ranges and (code == flags[0] or code == flags[1]):
                    value = 1.0 if code == flags[1] else 0.0
                elif value >= TEXT_FLOOR:
                    at = min(np.searchsorted(placeholders, code), len(placeholders) - 1)
                    found = MISSING if ranges and placeholders[at] == code else UNSEEN
            elif np.isnan(value):
                found = MISSING
            if found < 0:
                found, first = FIRST_RANGE, layout[s, variable, _FIRST_EDGE]
                for edge in range(np.uint64(first), np.uint64(first + ranges)):  # unsigned, so no sign is checked
                    found += cuts[edge] < value
            counts[layout[s, variable, _FIRST_BIN] + found] += 1
            if len(located):
                located[pair, variable] = layout[s, variable, _FIRST_BIN] + found


@kernel
def _sums(located: Located, weights: Floats, bins: int) -> Floats:
    sums = np.zeros((len(weights), bins))
    for kind in range(len(weights)):
        for loan in range(len(located)):
            for position in located[loan]:
                if position >= 0:
                    sums[kind, position] += weights[kind, loan]
    return sums
