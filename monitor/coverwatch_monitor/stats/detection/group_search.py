"""Finding the group of loans that has most clearly more than its share of the defaults.

A default falls on each loan of its vintage in proportion to its PD, so a rise in the whole book cancels out. Whatever
else is known to raise some loans' defaults is cancelled by giving each such defaulter a lower weight.
"""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from coverwatch_monitor.arrays import Bools, Floats, Ints
from coverwatch_monitor.data.impact import Estimate
from coverwatch_monitor.saved import SavedState
from coverwatch_monitor.stats.binning import Located
from coverwatch_monitor.stats.detection.onset_scan import PLAUSIBLE, Series
from coverwatch_monitor.stats.groups import Groups

# The standard deviation of the log of a group's usual defaults over its share: at least, and without a reference.
_LEAST_SPREAD, _UNKNOWN_SPREAD = 0.1, 0.3
# The reference's defaults from which its own spread counts as much as that.
_SPREAD_WEIGHT = 100
# A healthy group's level wanders by this much, and by as much more as the reference's groups differ beyond the least.
_WANDERS = 0.05
# A group that is further off than this many standard errors has a level, or a timing, of its own.
_STANDS_OUT = 2.0
# A rise in a small group is only worth finding if it is large, so the prior on its size is twice the book's.
_LARGER_BY = 2.0
# The changes of slope that are tried, from a ranking that is all lost to one that is twice as steep.
_SLOPES = np.linspace(-1, 1, 41)


class Usual(SavedState):
    """Each group's defaults in the reference: all of them, and the earliest third."""

    # The weights of its defaulters, their squares, and the weight that its share of the PDs would give.
    sums: Floats
    early: Floats  # the weights of the early ones, and the weight that its share of all the dated ones would give
    defaults: float = 0.0

    @classmethod
    def of(cls, groups: Groups) -> "Usual":
        return cls(np.zeros((3, len(groups))), np.zeros((2, len(groups))))

    def learn(
        self, groups: Groups, share: Floats, located: Located, weight: Floats, age: Floats, overlap: float
    ) -> None:
        """Take in the defaulters of loans in which each group had that share of the PDs."""
        self.sums = self.sums + np.array(
            [groups.sums(located, weight), groups.sums(located, overlap * weight**2), share * weight.sum()]
        )
        self.defaults += len(weight) / overlap
        if (dated := ~np.isnan(age)).any():
            is_early = age <= np.quantile(age[dated], 1 / 3)
            parts = is_early * 1.0, dated * is_early.sum() / dated.sum()
            self.early = self.early + np.array([groups.sums(located, part / overlap) for part in parts])

    def levels(self, groups: Groups) -> tuple[Floats, Floats]:
        """Return each group's usual defaults over its share of the PDs, and the relative variance of that."""
        actual, squares, expected = self.sums
        one_default = np.where(actual > 0, squares, squares.sum() + 1e-9) / np.where(
            actual > 0, actual, actual.sum() + 1e-9
        )
        actual, expected = actual / one_default, expected / one_default
        gap, noise = np.log((actual + 0.5) / (expected + 0.5)), 1 / ((actual + expected) / 2 + 0.01)
        telling = groups.prior / (noise + _UNKNOWN_SPREAD**2) ** 2
        measured, weight = telling @ (gap**2 - noise) / telling.sum(), self.defaults / (self.defaults + _SPREAD_WEIGHT)
        spread = max(_LEAST_SPREAD**2, weight * measured + (1 - weight) * _UNKNOWN_SPREAD**2)

        def shrunk(centre: Floats) -> tuple[Floats, Floats]:
            own_spread = np.maximum(spread, (gap - centre) ** 2 - _STANDS_OUT**2 * noise)
            trust = own_spread / (own_spread + noise)
            return centre + trust * (gap - centre), own_spread * (1 - trust)

        level, doubt = shrunk(groups.product_of_parts(shrunk(np.zeros(len(groups)))[0]))
        # A group that defaults sooner than the rest stands out in every young vintage.
        sooner = np.maximum(np.log((self.early[0] + 0.5) / (self.early[1] + 0.5)), 0)
        timing = np.maximum(sooner**2 - _STANDS_OUT**2 / (self.early[1] + 0.5), 0)
        # Among so many groups, some look better in the reference by chance. None is held to under its share.
        return np.exp(np.maximum(level, 0)), doubt + _WANDERS**2 + spread - _LEAST_SPREAD**2 + timing


class Best(NamedTuple):
    """A group, with the positions of the vintage from which it fits best and of the earliest that is plausible."""

    group: int
    onset: int
    earliest: int


@dataclass(frozen=True)
class Evidence:
    """Some vintages and their defaulters, oldest first. Positions count the vintages."""

    groups: Groups
    years: Floats  # the length of each vintage
    share: Floats  # for each vintage and group: the most of its defaults that is usual
    by_onset: Floats  # the relative variance of any group's share from each vintage on
    by_group: Floats
    vintage: Ints  # of each defaulter
    located: Located
    overlap: float = 1  # the scores that share each default

    @classmethod
    def of_one_window(cls, groups: Groups, share: Floats, defaulters: Located) -> "Evidence":
        """Return that of loans which are all taken together. It then gives plain Bayes factors."""
        doubts = np.zeros(1), np.full(len(groups), _WANDERS**2)
        return cls(groups, np.ones(1), share[None], *doubts, np.zeros(len(defaulters), np.int64), defaulters)


@dataclass(frozen=True)
class Search:
    """The evidence on every group, with the defaulters weighted so as to cancel what is known."""

    of: Evidence
    weight: Floats = field(repr=False)

    @cached_property
    def series(self) -> Series:
        of, ends = self.of, np.searchsorted(self.of.vintage, np.arange(len(self.of.years) + 1)).tolist()
        actual = np.zeros_like(of.share)
        for position, (start, end) in enumerate(pairwise(ends)):
            if end > start:
                actual[position] = of.groups.sums(of.located[start:end], self.weight[start:end])
        base = of.share * np.bincount(of.vintage, self.weight, len(of.years))[:, None]
        # Weighted defaulters are worth that many plain ones, and the rest of the book says as much as the group does.
        worth = (actual.sum(axis=0) + 1e-9) / (of.groups.sums(of.located, self.weight**2) + 1e-9 * self.weight.mean())
        scale = worth / of.overlap / np.maximum(1 - base.sum(axis=0) / max(self.weight.sum(), 1e-9), 0.25)
        return Series(actual - base, base, True, of.years, of.by_onset, of.by_group, _LARGER_BY, scale)

    @cached_property
    def evidence(self) -> Floats:
        """Each group's part of the evidence that some group has changed, in years."""
        return self.of.groups.prior * self.series.rise.evidence

    def best(self) -> Best:
        return self.dated(int(self.evidence.argmax()))

    def dated(self, group: int) -> Best:
        fit = self.series.rise.fit[:, group]
        return Best(group, int(fit.argmax()), int((fit >= max(fit.max() - PLAUSIBLE, 1e-9)).argmax()))

    def inside(self, group: int, onset: int) -> Bools:
        """Return the defaulters that are in a group, from a vintage on."""
        return self.of.groups.holds(group, self.of.located) & (self.of.vintage >= onset)

    def counts(self, group: int, onset: int) -> tuple[float, float, float]:
        """Return the weight of a group's defaulters from a vintage on, its usual part of them, and that of all."""
        of, chosen = self.of, self.weight * (self.of.vintage >= onset)
        return (
            float(chosen @ of.groups.holds(group, of.located)),
            float(chosen @ of.share[of.vintage, group]),
            float(chosen.sum()),
        )

    def ratio(self, group: int, onset: int) -> float:
        """Return how many times as fast as the rest a group's loans default, from a vintage on."""
        actual, usual, total = self.counts(group, onset)
        return actual / max(usual, 1e-9) * (max(total - usual, 0) + 0.5) / (total - actual + 0.5)

    def estimate(self, group: int, actual: float, expected: float, odds: float) -> Estimate:
        """Return the log of a group's true ratio to any number of defaults that was expected of it."""
        sums = np.array([actual - expected, expected])[:, None, None] / self.of.overlap
        series = Series(sums[0], sums[1], True, np.ones(1), np.zeros(1), self.of.by_group[[group]], _LARGER_BY)
        return series.estimate(0, 0, None, odds)

    def without(self, group: int, onset: int, ratio: float) -> "Search":
        """Return the search that is left once a group is known to default so many times as fast."""
        return Search(self.of, self.weight / np.where(self.inside(group, onset), max(ratio, 1), 1))

    def levelled(self, group: int, end: int | None = None) -> "Search":
        """Return the search that is left once a group has no more than its usual share in any vintage before `end`."""
        of, inside = self.of, self.inside(group, 0)
        own, rest = (np.bincount(of.vintage, self.weight * part, len(of.years)) for part in (inside, ~inside))
        usual = (rest + 0.5) * of.share[:, group] / np.maximum(1 - of.share[:, group], 1e-9)
        ratio = np.maximum(own / np.maximum(usual, 1e-9), 1)
        ratio[len(ratio) if end is None else end :] = 1
        return Search(of, self.weight / np.where(inside, ratio[of.vintage], 1))

    def slope(self, onset: int, by_pd: Floats, *, has_ranking: bool) -> tuple[float, "Search"]:
        """Return how well another slope of the log odds fits from a vintage on, and the search that it leaves.

        `by_pd` has each vintage's sum of PDs in each bin of the PD, and that of the PDs times their log odds.
        """
        of, (mass, moment) = self.of, by_pd[onset:].sum(axis=0)
        is_since, share = of.vintage >= onset, by_pd[:, 0] / np.maximum(by_pd[:, 0].sum(axis=1, keepdims=True), 1e-9)
        weight, own_bin = self.weight * is_since, of.located[:, 0]
        expected = np.bincount(of.vintage, weight, len(share)) @ share
        tilts = np.exp(_SLOPES[has_ranking | (_SLOPES >= 0), None] * moment / np.maximum(mass, 1e-300))
        tilts *= max(expected.sum(), 1e-9) / np.maximum(tilts @ expected, 1e-300)[:, None]
        worth = weight.sum() / max(weight @ weight * of.overlap, 1e-9)
        fits = worth * np.log(tilts) @ np.bincount(own_bin, weight, len(mass))
        return float(fits.max()), Search(of, self.weight / np.where(is_since, tilts[fits.argmax(), own_bin], 1))
