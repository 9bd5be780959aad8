"""The values that each variable takes in the reference, and the counting of values that are out of the ordinary."""

import math

import numpy as np

from coverwatch_monitor.arrays import Bools, Floats, Ints, empty
from coverwatch_monitor.data.impact import MATERIAL
from coverwatch_monitor.data.loans import TEXT_FLOOR, UNRECORDED
from coverwatch_monitor.data.segments import SegmentMembership
from coverwatch_monitor.data.values.spellings import FLAG_CODES, PLACEHOLDER_CODES, in_one_spelling, slack
from coverwatch_monitor.jit import kernel
from coverwatch_monitor.saved import SavedState

# Each variable has a column for each of these, and then one for each repeated value that is being watched.
MISSING, OUT_OF_RANGE, UNSEEN, REPEATED = range(4)
WATCHED = 3
KINDS = REPEATED + WATCHED
_MOST_DISCRETE_VALUES = 100
_COMMON_SHARE = 0.01
# A known category that merely grows is a shift in the population. It is a break only if it takes over.
_TAKEOVER_SHARE = 0.9
# A value is watched once its count is this surprising, as a log likelihood ratio, and this far above its share.
_LEAST_SURPRISE, _LEAST_RISE = 5.0, 0.005
# Any value may have this share: rounded amounts recur by chance.
_CHANCE_SHARE = 0.0005
# The odds of a round amount may rise by this factor as tastes change.
_FASHION = 1.5
# Where numbers are rounded, any plausible one may be as common as the least of the reference's commonest so many.
_ROUND_VALUES = 10


class ValueProfile(SavedState):
    """For each variable: the reference's values with their counts, and the range that it keeps well within."""

    rows: int = 0
    values: Floats = empty(np.float64)  # each variable's, sorted, end to end
    counts: Ints = empty(np.int64)
    starts: Ints = empty(np.int64)
    ranges: Floats = empty(np.float64, 2)
    discrete: Bools = empty(bool)  # whether its numbers are few, like a term or the PDs of a master scale

    @classmethod
    def of(cls, values: Floats, worth: Floats | None = None) -> "ValueProfile":
        """Profile a reference that has a row for each loan, which counts for its `worth`, and a column per variable."""
        worth = np.ones(len(values)) if worth is None else worth
        rows = round(worth.sum())
        distinct, counts, discrete, ranges = zip(*(_scaled(column, worth, rows) for column in values.T), strict=True)
        starts = np.cumsum([0, *map(len, distinct)])
        return cls(rows, np.concatenate(distinct), np.concatenate(counts), starts, np.array(ranges), np.array(discrete))

    def put(self, variable: int, column: Floats) -> None:
        """Profile one variable anew, from values of its own."""
        distinct, counts, self.discrete[variable], self.ranges[variable] = _scaled(
            column, np.ones(len(column)), self.rows
        )
        self._replace(variable, distinct, counts)

    def _replace(self, variable: int, distinct: Floats, counts: Ints) -> None:
        start, end = self.starts[variable : variable + 2].tolist()
        self.values = np.concatenate([self.values[:start], distinct, self.values[end:]])
        self.counts = np.concatenate([self.counts[:start], counts, self.counts[end:]])
        self.starts[variable + 1 :] += len(distinct) - (end - start)

    def include(self, variable: int, column: Floats, rows: int) -> None:
        """Take the values of a sample of so many `rows` as known, with at least the shares that they have in it."""
        distinct, counts = np.unique(column[np.isfinite(column)], return_counts=True)
        wanted = (counts > 1) | self.discrete[variable] | (distinct >= TEXT_FLOOR)
        known, known_counts = self.values_of(variable)
        # One that has gone stays known, but can be no commoner than three in the sample.
        known_counts = np.minimum(
            known_counts, np.where(np.isin(known, distinct), self.rows, 2 + 3 * self.rows // rows)
        )
        values, position = np.unique(np.append(known, distinct[wanted]), return_inverse=True)
        highest = np.zeros(len(values), np.int64)
        np.maximum.at(highest, position, np.append(known_counts, np.maximum(counts[wanted] * self.rows // rows, 2)))
        self._replace(variable, values, highest)

    def values_of(self, variable: int) -> tuple[Floats, Ints]:
        own = slice(self.starts[variable], self.starts[variable + 1])
        return self.values[own], self.counts[own]

    def is_plausible(self, variable: int, value: float) -> bool:
        """Return whether a number lies among the reference's, or not far beyond them."""
        low, high = self.ranges[variable]
        if self.discrete[variable]:
            known, counts = self.values_of(variable)
            if not len(numbers := np.repeat(known, counts * (known < TEXT_FLOOR))):
                return False
            # A few numbers, such as the terms on offer, are kinds. Many are a scale, which goes on.
            low, high = numbers[0] - MATERIAL * abs(numbers[0]), numbers[-1] + MATERIAL * abs(numbers[-1])
            if len(known) > _ROUND_VALUES:
                low, high = _range(numbers)
        return bool(low <= value <= high)

    def kinds(self, values: Floats, watched: Floats, *, own_rows: bool = False) -> Ints:
        """Return for each loan and variable the column that its value counts in, or -1 if it is ordinary.

        Among the reference's `own_rows`, a value that occurs once counts as unseen: that estimates how often a
        healthy sample holds a new one (Good-Turing).
        """
        if not values.shape[1] == len(watched) == len(self.ranges):
            raise ValueError("the values do not match the profile's variables")
        table = self.values, self.counts, self.starts, self.ranges, self.discrete
        return _kinds(self._respelled(values), self._respelled(watched.T).T.copy(), *table, 1 + own_rows)

    def most_repeated(self, values: Floats, watched: Floats) -> tuple[Floats, Floats]:
        """Return for each variable the value, not yet watched, that recurs most surprisingly, and that surprise."""
        if not values.shape[1] == len(watched) == len(self.ranges):
            raise ValueError("the values do not match the profile's variables")
        table = self.values, self.counts, self.starts, self.ranges, self.discrete
        values = self._respelled(values)
        return _most_repeated(values, values.view(np.uint64), watched, *table, self.rows)

    def highest_share(self, variable: int, value: float, rows: Floats) -> Floats:
        """Return the highest share that a value can healthily have in parts of the reference with so many rows."""
        count, (low, high) = self.count(variable, value), self.ranges[variable]
        is_category = self.discrete[variable] or value >= TEXT_FLOOR
        counts = self.counts[self.starts[variable] : self.starts[variable + 1]]
        if not is_category and low <= value <= high and len(counts) >= _ROUND_VALUES:
            count = max(count, np.partition(counts, -_ROUND_VALUES)[-_ROUND_VALUES])
        # A wide margin, since it was picked from many values for being rarer in the reference than now.
        share: Floats = np.minimum((count + 2 * math.sqrt(count) + 5) / np.maximum(rows, 1), 1)
        share = _FASHION * share / (1 + (_FASHION - 1) * share)
        return np.maximum(share, (1 + count / self.rows) / 2) if is_category else share

    def count(self, variable: int, value: float) -> int:
        """Return how often the reference has a value. A number that it has only once may count as none."""
        return _count_of(value, self.values, self.counts, self.starts[variable], self.starts[variable + 1])

    def _respelled(self, values: Floats) -> Floats:
        """Return the values as the reference spells them."""
        table = self.values, slack(self.values), self.counts, self.starts, self.discrete
        return _respell(np.array(values, order="C"), *table, FLAG_CODES, PLACEHOLDER_CODES)


def count_kinds(kinds: Ints, members: SegmentMembership, worth: Floats | None = None) -> Floats:
    """Count each segment's loans in each column of every variable. Each loan counts for its `worth`."""
    return _count(
        kinds, np.ones(len(kinds)) if worth is None else worth, members.loan, members.segment, members.segment_count
    )


def _scaled(column: Floats, worth: Floats, rows: int) -> tuple[Floats, Ints, bool, tuple[float, float]]:
    """Profile the recorded values, with the counts of those that recur scaled to so many rows."""
    recorded, worth = in_one_spelling(column[column != UNRECORDED]), worth[column != UNRECORDED]
    distinct, counts, discrete, bounds = _profile(recorded)
    kept = np.isin(recorded, distinct)
    weighted = np.bincount(np.searchsorted(distinct, recorded[kept]), worth[kept], len(distinct))
    scaled = np.maximum(weighted * rows // max(worth.sum(), 1), 2).astype(np.int64)
    return distinct, np.where(counts > 1, scaled, counts), discrete, bounds


def _profile(column: Floats) -> tuple[Floats, Ints, bool, tuple[float, float]]:
    distinct, counts = np.unique(column[np.isfinite(column)], return_counts=True)
    numeric = distinct < TEXT_FLOOR
    lone = (counts[numeric] == 1).sum()
    if numeric.sum() <= _MOST_DISCRETE_VALUES and lone <= _COMMON_SHARE * len(column):
        return distinct, counts, True, (-np.inf, np.inf)
    # Codes such as -9999 must not stretch the range, unless there is little else.
    plain = numeric & (counts < max(2, _COMMON_SHARE * len(column)))
    plain = plain if counts[plain].sum() >= counts[numeric].sum() / 5 else numeric
    kept = ~numeric | (counts > 1)
    return distinct[kept], counts[kept], False, _range(np.repeat(distinct[plain], counts[plain]))


def _range(numbers: Floats) -> tuple[float, float]:
    """Return bounds that lie as far beyond the outer quantiles as those lie from the median.

    For positive amounts that goes by ratios too, up to a factor of four. A shift in the population stays inside them.
    """
    low, median, high = np.quantile(numbers, [0.005, 0.5, 0.995]).tolist()
    upper = max(2 * high - median, high * min(high / median, 4) if median > 0 else high)
    if low > 0:
        return min(low / min(median / low, 4), max(2 * low - median, low / 4)), upper
    return max(2 * low - median, 0 if numbers[0] >= 0 else -np.inf), upper


@kernel
def _count_of(value: float, known: Floats, counts: Ints, start: int, end: int) -> int:
    at = start + np.searchsorted(known[start:end], value)
    return counts[at] if at < end and known[at] == value else 0


@kernel
def _respell(
    values: Floats,
    known: Floats,
    slacks: Floats,
    counts: Ints,
    starts: Ints,
    discrete: Bools,
    flags: Floats,
    placeholders: Floats,
) -> Floats:
    for v in range(values.shape[1]):
        start, end = starts[v], starts[v + 1]
        has_numbers = not discrete[v] or (start < end and known[start] < TEXT_FLOOR)
        for loan in range(values.shape[0]):
            value = values[loan, v]
            if not has_numbers:
                if value in (0.0, 1.0) and _count_of(flags[int(value)], known, counts, start, end):
                    values[loan, v] = flags[int(value)]
            elif value == flags[0] or value == flags[1]:
                values[loan, v] = 1.0 if value == flags[1] else 0.0
            elif value >= TEXT_FLOOR:
                at = min(np.searchsorted(placeholders, value), len(placeholders) - 1)
                if placeholders[at] == value and not _count_of(value, known, counts, start, end):
                    values[loan, v] = np.nan
            elif discrete[v] and math.isfinite(value):
                at = start + np.searchsorted(known[start:end], value)
                if at < end and known[at] - value <= slacks[at]:
                    values[loan, v] = known[at]
                elif at > start and value - known[at - 1] <= slacks[at - 1]:
                    values[loan, v] = known[at - 1]
    return values


@kernel
def _kinds(
    values: Floats,
    watched: Floats,
    known: Floats,
    counts: Ints,
    starts: Ints,
    ranges: Floats,
    discrete: Bools,
    fewest: int,
) -> Ints:
    kinds = np.full(values.shape, -1)
    for loan in range(values.shape[0]):
        for v in range(values.shape[1]):
            value = values[loan, v]
            if not math.isfinite(value):
                kinds[loan, v] = -1 if value == UNRECORDED else MISSING
                continue
            is_category = discrete[v] or value >= TEXT_FLOOR
            suspect = is_category or not ranges[v, 0] <= value <= ranges[v, 1]
            if suspect and _count_of(value, known, counts, starts[v], starts[v + 1]) < (fewest if is_category else 2):
                kinds[loan, v] = UNSEEN if is_category else OUT_OF_RANGE
            for slot in range(WATCHED):
                if value == watched[v, slot]:
                    kinds[loan, v] = REPEATED + slot
    return kinds


@kernel
def _count(kinds: Ints, worth: Floats, loan: Ints, segment: Ints, segment_count: int) -> Floats:
    hits = np.zeros((segment_count, kinds.shape[1] * KINDS))
    for pair in range(len(loan)):
        for v in range(kinds.shape[1]):
            if kinds[loan[pair], v] >= 0:
                hits[segment[pair], v * KINDS + kinds[loan[pair], v]] += worth[loan[pair]]
    return hits


@kernel
def _most_repeated(
    values: Floats,
    bits: Floats,
    watched: Floats,
    known: Floats,
    counts: Ints,
    starts: Ints,
    ranges: Floats,
    discrete: Bools,
    rows: int,
) -> tuple[Floats, Floats]:
    n, width = len(values), int(math.log2(len(values) + 1)) + 2
    best, surprise = np.full(values.shape[1], np.nan), np.zeros(values.shape[1])
    seen, times, repeated = np.empty(2**width), np.empty(2**width, np.int32), np.empty(n, np.int64)
    for v in range(values.shape[1]):
        times[:], found, outside = 0, 0, 0
        for loan in range(n):  # a hash table of the values, as sorting them would take most of the signal's time
            value = values[loan, v]
            if not math.isfinite(value):
                continue
            outside += value < TEXT_FLOOR and not ranges[v, 0] <= value <= ranges[v, 1]
            at = np.int64((bits[loan, v] * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(64 - width))
            while times[at] and seen[at] != value:
                at = (at + 1) & (2**width - 1)
            seen[at], times[at] = value, times[at] + 1
            repeated[found], found = at, found + (times[at] == 2)
        for at in repeated[:found]:
            value, k = seen[at], times[at]
            if k < n * _LEAST_RISE:
                continue
            count = _count_of(value, known, counts, starts[v], starts[v + 1])
            share = max((count + 1) / rows, _CHANCE_SHARE)
            if discrete[v] or value >= TEXT_FLOOR:
                if count == 0 or (k < _TAKEOVER_SHARE * n and count > 1):  # an unseen one has its own column
                    continue
            elif count == 0 and not ranges[v, 0] <= value <= ranges[v, 1] and 2 * k <= outside:
                continue  # one of many values out of range
            if k <= n * (share + _LEAST_RISE):
                continue
            score = k * math.log(k / (n * share)) + (n - k) * math.log(max(n - k, 1) / (n - n * share))
            if score > max(surprise[v], _LEAST_SURPRISE) and not (watched[v] == value).any():
                best[v], surprise[v] = value, score
    return best, surprise
