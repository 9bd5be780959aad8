"""The weak spots that are known: finding a new one, naming it better while it is young, sizing it and ending it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from msgspec import field

from coverwatch_monitor.arrays import Floats
from coverwatch_monitor.data.impact import MATERIAL, Condition, Estimate, Impact
from coverwatch_monitor.data.segments import conditions_of, segment_name
from coverwatch_monitor.saved import SavedState
from coverwatch_monitor.signals.base import AlertDetails, AlertTransition, Change
from coverwatch_monitor.signals.common.outcome_signal import severity_of, with_defaults
from coverwatch_monitor.signals.common.watch import FADED_BELOW, YEARS_PER_FALSE_RECOVERY
from coverwatch_monitor.stats.detection.group_search import Best, Search
from coverwatch_monitor.stats.groups import Groups
from coverwatch_monitor.times import YEAR
from coverwatch_monitor.tracks.context import EvaluationContext
from coverwatch_monitor.tracks.groups import Vintage

# Each costs one more search at every look.
_MOST_SPOTS, _MOST_TRIES = 8, 4
# In log evidence: what it takes to take an open spot over, and what a declared segment or a slope may lack before.
_CLEARLY_BETTER = 1.0
_ON_DEFAULTS = ("early_defaults", "calibration")
# A spot is a note while it raises the whole book's defaults by less than this share, or this number.
_LEAST_RISE, _FEWEST_EXTRA = 0.025, 5
# What is counted of a spot: its loans, and the defaults seen and expected, of its own and of all loans.
_LOANS, _ACTUAL, _EXPECTED, _ALL_ACTUAL, _ALL_EXPECTED = range(5)


class Spot(SavedState):
    """One group that defaults more than the rest. Times are periods."""

    number: int
    group: int
    onset: int
    earliest: int
    found_at: int  # an instant
    ratio: float = 1.0  # to the rest. It stays as it was once the spot is accepted
    level: float = 1.0  # its usual defaults, over its share of the PDs
    is_accepted: bool = False
    ended: int | None = None  # the first vintage that was usual again. It is kept so that it is not found anew
    retired: Floats = field(default_factory=lambda: np.zeros(5))  # the counts of the vintages that are no longer kept

    @property
    def is_open(self) -> bool:
        return self.ended is None and not self.is_accepted

    def counts(self, vintage: Vintage, groups: Groups) -> Floats:
        share = self.level * vintage.share[self.group]
        own = vintage.loans[self.group], groups.holds(self.group, vintage.located).sum(), share * vintage.expected
        return np.array([*own, len(vintage.located), vintage.expected])

    def keep(self, vintage: Vintage, groups: Groups) -> None:
        if vintage.first >= self.onset:
            self.retired = self.retired + self.counts(vintage, groups)


@dataclass
class SpotsLook:
    """Judges each known spot on what the older ones leave, and then looks for new ones in the rest."""

    context: EvaluationContext
    spots: list[Spot]
    whole: Search
    vintages: Sequence[Vintage]
    levels: Floats  # each group's usual defaults, over its share of the PDs
    rate: float  # the false alerts a year that the search may raise
    end: int  # the period after the last loans
    has_ranking: bool  # whether the PDs have any to lose

    def __post_init__(self) -> None:
        self.groups, self.starts = self.whole.of.groups, np.array([vintage.first for vintage in self.vintages])
        self.transitions: list[AlertTransition] = []
        self.evidence = 0.0  # the highest odds of an open spot, or of a group that nothing explains

    def odds(self, search: Search, group: int | None = None) -> float:
        """Return a group's evidence, or the best one's, as a multiple of the limit. That is the odds that it is real.

        The sum over all groups would pass the limit in a small book, where most have shown nothing either way.
        """
        return float(self.rate * (search.evidence.max() if group is None else search.evidence[group]))

    def follow(self) -> list[AlertTransition]:
        search = self._without_known_rises()
        for spot in list(self.spots):
            if spot.ended is None:
                search = self._reassess(spot, search)
            elif spot.ended >= self.starts[0]:
                search = search.levelled(spot.group, self._position(spot.ended) + 1)
            else:
                self.spots.remove(spot)
        for _ in range(_MOST_TRIES):
            if len(self.spots) == _MOST_SPOTS or self.odds(search) < 1:
                break
            best = search.best()
            if (left := self._explained_otherwise(best, search)) is None and not self._is_known(best, search):
                self._open(best, search)
            search = left or search.without(best.group, best.onset, search.ratio(best.group, best.onset))
        self.evidence = max(self.evidence, self.odds(search))
        return self.transitions

    def _without_known_rises(self) -> Search:
        """Return the search that is left once the segments with alerts on their defaults are allowed for."""
        search, families = self.whole, self.context.settings.families
        spots = {self._scope(self.groups.describe(spot.group)) for spot in self.spots if spot.is_open}
        alerted = {key[1] for key in self.context.open_alerts if key[0] in _ON_DEFAULTS} - spots
        found = (self.groups.with_values(conditions_of(segment, families)) for segment in alerted)
        for group in sorted(group for group in found if group is not None):
            # Each vintage has its own ratio, since a long rise is seldom level.
            search = search.levelled(group)
        return search

    def _explained_otherwise(self, best: Best, search: Search, *, is_open: bool = False) -> Search | None:
        """Return what is left if a declared segment or the slope explains a group. Other signals report those."""
        fits, prior = search.series.rise.fit.max(axis=0), self.groups.prior
        handicap = _CLEARLY_BETTER if is_open else math.log(prior[best.group] / prior.max()) - _CLEARLY_BETTER
        needed = fits[best.group] + handicap
        by_pd = np.array([vintage.by_pd for vintage in self.vintages])
        slope_fit, without_slope = search.slope(best.onset, by_pd, has_ranking=self.has_ranking)
        for group in np.argsort(-fits)[: (fits >= max(needed, slope_fit, 1e-9)).sum()].tolist():
            if self._is_declared(group) and self._overlaps(search, best, rival := search.dated(group)):
                return search.without(group, rival.onset, search.ratio(group, rival.onset))
        return without_slope if slope_fit >= needed else None

    def _is_known(self, best: Best, search: Search) -> bool:
        """Return whether most of a group's defaulters are those of open spots, which are only uneven."""
        inside, known = search.inside(best.group, best.onset), np.zeros(len(search.weight), bool)
        for spot in self.spots:
            known |= spot.is_open and search.inside(spot.group, self._position(spot.onset))
        return bool((inside & known).sum() > inside.sum() / 2)

    def _open(self, best: Best, search: Search) -> None:
        onset, earliest = self.starts[[best.onset, best.earliest]].tolist()
        spot = Spot(
            self.context.period * _MOST_SPOTS + len(self.spots), best.group, onset, earliest, self.context.out.at
        )
        self.spots.append(spot)
        self._tell(spot, self._details(spot, search, None))

    def _reassess(self, spot: Spot, search: Search) -> Search:
        """Bring a spot up to date or end it, and return the search that it leaves."""
        # While it is young, each look may name and date it better.
        is_young = self.context.out.at < spot.found_at + max(YEAR, self.context.settings.horizon_micros) // 2
        if not spot.is_accepted and is_young and not spot.retired.any():
            best, own = search.best(), search.dated(spot.group)
            is_better = search.evidence[best.group] > math.exp(_CLEARLY_BETTER) * search.evidence[spot.group]
            best = best if is_better and self._overlaps(search, best, own) else own
            if search.evidence[best.group] > 0:
                if (left := self._explained_otherwise(best, search, is_open=True)) is not None:
                    self._end(spot, "superseded")
                    return left
                spot.group, (spot.onset, spot.earliest) = best.group, self.starts[[best.onset, best.earliest]].tolist()
        first, series = self._position(spot.onset), search.series
        if not spot.is_accepted:
            spot.ratio = search.ratio(spot.group, first)
        calm, since = series.recovery(spot.group, first, math.log(max(spot.ratio, 1)))
        has_recovered = calm >= YEARS_PER_FALSE_RECOVERY
        if not spot.is_accepted:
            self._tell(spot, self._details(spot, search, since if has_recovered else None), "updated")
        if has_recovered:
            spot.ended = int(self.starts[since])
            self._tell(spot, None)
            return search.levelled(spot.group, since + 1)
        if spot.is_open and self.odds(search, spot.group) < FADED_BELOW:
            self._end(spot, None)
        return search.without(spot.group, first, spot.ratio * (1 + MATERIAL * spot.is_accepted))

    def _details(self, spot: Spot, search: Search, ended: int | None) -> AlertDetails:
        calendar, first, odds = (
            self.context.settings.calendar,
            self._position(spot.onset),
            self.odds(search, spot.group),
        )
        self.evidence = max(self.evidence, odds)
        spot.level = self._level(spot.group, first)
        counts = spot.retired + sum(spot.counts(vintage, self.groups) for vintage in self.vintages[first:ended])
        actual, expected = counts[_ACTUAL], max(counts[_EXPECTED], 1e-9)
        rest = (counts[_ALL_ACTUAL] - actual) / max(counts[_ALL_EXPECTED] - expected, 1e-9)
        beyond_share = search.series.estimate(spot.group, first, ended, odds)
        # The search measures against the group's share of the defaults that came, and the title against those expected.
        estimate = Estimate(*map(math.exp, search.estimate(spot.group, actual, expected, odds)))
        group, until = (
            self.groups.describe(spot.group),
            calendar.start(self.end if ended is None else self.starts[ended]),
        )
        impact = Impact(
            kind="weak_spot",
            scope=self._scope(group),
            group=group,
            onset=calendar.start(spot.onset),
            earliest=calendar.start(spot.earliest),
            ended_at=None if ended is None else until,
            scored_until=until,
            finding=spot.number,
            size=actual / expected - 1,
            now=actual,
            before=expected,
            estimate=estimate,
            figures={"rest": rest, "all_expected": counts[_ALL_EXPECTED]},
            loans=round(counts[_LOANS]),
        )
        severity = severity_of(
            Estimate(*(min(math.expm1(own), whole - 1) for own, whole in zip(beyond_share, estimate, strict=True)))
        )
        is_small = actual - expected < max(_LEAST_RISE * counts[_ALL_EXPECTED], _FEWEST_EXTRA * self.context.overlap)
        severity = "info" if is_small else severity
        return AlertDetails(
            severity, "outcomes", min(odds, 1e6), 1, impact.onset, impact.loans or 0, impact=with_defaults(impact)
        )

    def _level(self, group: int, first: int) -> float:
        """Return a group's usual defaults over its share of the PDs. Its defaulters show the curve's part in that."""
        whole, inside = self.whole, self.whole.inside(group, first)
        by_curve = whole.weight[whole.of.vintage >= first].mean() / whole.weight[inside].mean() if inside.any() else 1
        return float(self.levels[group] * by_curve)

    def _overlaps(self, search: Search, one: Best, other: Best) -> bool:
        """Return whether most of either group's defaulters are also the other's."""
        onset = max(one.onset, other.onset)
        first, second = search.inside(one.group, onset), search.inside(other.group, onset)
        return bool((first & second).sum() > min(first.sum(), second.sum()) / 2)

    def _is_declared(self, group: int) -> bool:
        conditions = self.groups.describe(group)
        return len(self._declared_part(conditions)) == len(conditions)

    def _scope(self, group: Sequence[Condition]) -> str:
        values = self._declared_part(group)
        return segment_name(tuple(values), tuple(values.values()))

    def _declared_part(self, group: Sequence[Condition]) -> dict[str, str]:
        """Return the values of the narrowest declared segment that holds a group."""
        values = {one.variable: one.equals for one in group if one.equals is not None}
        fields = max((family for family in self.context.settings.families if values.keys() >= set(family)), key=len)
        return {name: values[name] for name in fields}

    def _position(self, period: int) -> int:
        return min(int(np.searchsorted(self.starts, period)), len(self.starts) - 1)

    def _tell(self, spot: Spot, details: AlertDetails | None, change: Change = None) -> None:
        self.transitions.append(AlertTransition("all", details=details, aspect=str(spot.number), change=change))

    def _end(self, spot: Spot, change: Change) -> None:
        self._tell(spot, None, change)
        self.spots.remove(spot)
