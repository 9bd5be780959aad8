"""What the search for weak spots keeps: each vintage's loans in every candidate group, and its defaulters."""

import numpy as np

from coverwatch_monitor.arrays import Bools, Floats, Ints, empty
from coverwatch_monitor.data.loans import UNRECORDED, Loans
from coverwatch_monitor.data.values.codes import special_values
from coverwatch_monitor.saved import SavedState
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.stats.binning import Located
from coverwatch_monitor.stats.default_timing import oldest_age, terms
from coverwatch_monitor.stats.groups import MOST_VARIABLES, Groups
from coverwatch_monitor.stats.ranking_sums import log_odds
from coverwatch_monitor.stats.weights import in_loans
from coverwatch_monitor.times import DAY, NEVER, YEAR
from coverwatch_monitor.tracks.context import EvaluationContext
from coverwatch_monitor.tracks.expected.tally import vintage_width
from coverwatch_monitor.tracks.stability import variable_values

# What is kept of each defaulter beside its bins: its PD, its weight, its term in periods, and its age in whole days.
PD, WEIGHT, TERM, AGE = range(4)
# A vintage is about four weeks, or for a long horizon a fourteenth of it.
_SHORTEST_VINTAGE, _VINTAGES_PER_HORIZON = 28 * DAY, 14
# The bins of all the defaulters that are kept. A book that fills them needs few months to show a weak spot.
_MOST_BINS_KEPT = 2_000_000
# More loans than this add nothing to the edges of groups.
_MOST_CUT_FROM = 20_000


class Vintage(SavedState):
    """The loans of some periods."""

    first: int  # period
    is_reference: bool
    loans: Floats  # in each group
    mass: Floats  # the sum of PDs in each group
    by_pd: Floats  # as `Search.slope` takes it
    located: Located  # its defaulters
    defaulters: Floats = empty(np.float64, AGE + 1)
    due: float = 0.0  # the defaults that should have been reported so far
    judged_due: float = 0.0  # those expected of its judged cohorts

    @property
    def expected(self) -> float:
        """The defaults that it should have had so far."""
        return max(self.due, self.judged_due)

    @property
    def share(self) -> Floats:
        """Each group's share of its PDs."""
        return self.mass / max(float(self.by_pd[0].sum()), 1e-9)

    def add_loans(self, groups: Groups, located: Located, pd: Floats, weights: Floats) -> None:
        self.loans = self.loans + groups.sums(located, weights)
        self.add_mass(groups, located, pd, weights)

    def add_mass(self, groups: Groups, located: Located, pd: Floats, weights: Floats, sign: int = 1) -> None:
        """Add loans' PDs, each times its weight, or with a negative sign take them out."""
        mass, bins = pd * weights, self.by_pd.shape[1]
        self.mass = np.maximum(self.mass + sign * groups.sums(located, mass), 0)
        by_pd = self.by_pd + sign * np.array(
            [np.bincount(located[:, 0], part, bins) for part in (mass, mass * log_odds(pd))]
        )
        self.by_pd = by_pd * (by_pd[0] > 1e-9)

    def add_defaulters(self, located: Located, defaulters: Floats) -> None:
        self.located = np.concatenate([self.located, located])
        self.defaulters = np.concatenate([self.defaulters, defaulters])


class GroupTrack(SavedState):
    """Cuts the groups from the reference, or else from the first loans, and then counts each vintage into them."""

    groups: Groups | None = None
    since: int = NEVER  # the first time of scoring that is counted
    vintages: list[Vintage] = []  # oldest first; those of the reference stay only until they are learned from
    pool: list[Floats] = []
    pooled_texts: dict[float, str] = {}

    def add_reference(self, settings: ModelSettings, loans: Loans) -> None:
        """Take in a reference's accepted rows."""
        values, weights = searched_values(settings, loans), in_loans(loans.weights)
        if self._gather(settings, values, weights, loans.texts):
            assert self.groups is not None
            located, known, vintage = self.groups.locate(values), loans.outcome >= 0, self._open(0, is_reference=True)
            vintage.add_loans(self.groups, located[known], loans.pd[known], weights[known])
            bad = np.flatnonzero(loans.outcome == 1)
            bad = bad[:: 1 + len(bad) * values.shape[1] // _MOST_BINS_KEPT]
            vintage.add_defaulters(located[bad], _facts(settings, loans.take(bad), weights[bad]))

    def add_scored(self, context: EvaluationContext, loans: Loans, *, in_reference: bool) -> None:
        """Take in a period's accepted loans."""
        values, weights = searched_values(context.settings, loans), np.ones(len(loans))
        if self.groups is None and not self._gather(context.settings, values, weights, loans.texts):
            return
        assert self.groups is not None
        last = self.vintages[-1] if self.vintages else None
        first = context.period - context.period % vintage_periods(context.settings)
        if last is None or last.first < first or last.is_reference != in_reference:
            begins_within = self.since == NEVER or (last is not None and last.first >= first)
            last = self._open(context.period if begins_within else first, is_reference=in_reference)
        self.since = min(self.since, context.start)
        last.add_loans(self.groups, self.groups.locate(values), loans.pd, weights)

    def add_defaults(self, settings: ModelSettings, loans: Loans) -> None:
        if self.groups is not None and len(loans):
            located, facts = (
                self.groups.locate(searched_values(settings, loans)),
                _facts(settings, loans, loans.weights),
            )
            for vintage, own in self._by_vintage(settings, loans):
                vintage.add_defaulters(located[own], facts[own])

    def remove(self, settings: ModelSettings, loans: Loans, unwatched: Floats) -> None:
        """Take out that share of each loan's PD, as it was never booked or was sold."""
        if self.groups is not None:
            located = self.groups.locate(searched_values(settings, loans))
            for vintage, own in self._by_vintage(settings, loans):
                vintage.add_mass(self.groups, located[own], loans.pd[own], unwatched[own], -1)

    def add_due(self, cohorts: Ints, due: Floats, *, is_judged: bool) -> None:
        """Take in the defaults that the table expects of some cohorts."""
        position = np.searchsorted([vintage.first for vintage in self.vintages], cohorts, "right")
        for vintage, more in zip(
            self.vintages, np.bincount(position, due, len(self.vintages) + 1)[1:].tolist(), strict=True
        ):
            vintage.judged_due += more * is_judged
            vintage.due += more * (not is_judged)

    def take_oldest(self, context: EvaluationContext, *, with_reference: bool) -> list[Vintage]:
        """Remove and return the vintages that matured over a horizon and a year ago, or that there is no room for."""
        oldest, calendar = oldest_age(context.settings), context.settings.calendar
        keep_from = calendar.index(context.out.at) - oldest - max(oldest, calendar.periods_in(YEAR))
        later_bins = np.cumsum([vintage.located.size for vintage in self.vintages[::-1]])[::-1]
        count = sum(
            0 < one.first < keep_from or bins > _MOST_BINS_KEPT
            for one, bins in zip(self.vintages[:-1], later_bins, strict=False)
        )
        count = max(count, sum(one.is_reference for one in self.vintages) * with_reference)
        taken, self.vintages = self.vintages[:count], self.vintages[count:]
        return taken

    def _gather(self, settings: ModelSettings, values: Floats, weights: Floats, texts: dict[float, str]) -> bool:
        """Pool some loans, and cut the groups once there are enough. Returns whether there are."""
        every = 1 + len(values) // _MOST_CUT_FROM
        self.pool.append(np.column_stack([values, weights])[::every])
        self.pooled_texts |= {code: texts[code] for code in np.unique(self.pool[-1]).tolist() if code in texts}
        if sum(map(len, self.pool)) < min(settings.min_reference, _MOST_CUT_FROM // 2):
            return False
        rows, names = np.concatenate(self.pool), settings.searched_variables[:MOST_VARIABLES]
        rows[rows == UNRECORDED] = np.nan
        special = [special_values(settings, name) for name in names]
        self.groups = Groups.cut(names, rows[:, :-1], self.pooled_texts, special, rows[:, -1])
        self.pool, self.pooled_texts = [], {}
        return True

    def _open(self, first: int, *, is_reference: bool) -> Vintage:
        assert self.groups is not None
        none, nobody = np.zeros(len(self.groups)), np.zeros((0, len(self.groups.variables)), np.int32)
        self.vintages.append(
            Vintage(first, is_reference, none, none, np.zeros((2, self.groups.bins.spans(1)[0, 0, 1])), nobody)
        )
        return self.vintages[-1]

    def _by_vintage(self, settings: ModelSettings, loans: Loans) -> list[tuple[Vintage, Bools]]:
        starts = [settings.calendar.start(vintage.first) if vintage.first else 0 for vintage in self.vintages]
        position = np.where(loans.scored_at >= self.since, np.searchsorted(starts, loans.scored_at, "right") - 1, -1)
        return [(self.vintages[at], position == at) for at in np.unique(position[position >= 0]).tolist()]


def searched_values(settings: ModelSettings, loans: Loans) -> Floats:
    return variable_values(settings, loans, settings.searched_variables[:MOST_VARIABLES])


def vintage_periods(settings: ModelSettings) -> int:
    """Return the periods in a vintage. They are whole vintages of the table of expected defaults."""
    wanted = max(settings.calendar.periods_in(_SHORTEST_VINTAGE), oldest_age(settings) / _VINTAGES_PER_HORIZON)
    return vintage_width(settings) * max(1, round(wanted / vintage_width(settings)))


def _facts(settings: ModelSettings, defaulters: Loans, weights: Floats) -> Floats:
    is_dated = (defaulters.scored_at <= defaulters.reported_at) & (defaulters.reported_at < NEVER)
    age = np.where(is_dated, np.round((defaulters.reported_at - defaulters.scored_at) / DAY), np.nan)
    return np.column_stack([defaulters.pd, weights, terms(settings, defaulters), age])
