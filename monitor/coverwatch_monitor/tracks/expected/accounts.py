"""Expected defaults for accounts that are scored again and again: each event counts once, against the latest scores.

A PD for a year does not fix the chance of a default this month, since accounts migrate and close. So each segment's
events for a unit of chance are learned from the book's own first months.
"""

from dataclasses import replace
from typing import ClassVar, NamedTuple

import numpy as np
from msgspec import field

from coverwatch_monitor.arrays import Bools, Floats, empty, padded, run_starts
from coverwatch_monitor.data.segments import ALL
from coverwatch_monitor.saved import SavedState
from coverwatch_monitor.stats.default_timing import oldest_age, periods_of
from coverwatch_monitor.stats.ranking_sums import LOANS, MASS, crowding, risk_sums, shortfalls
from coverwatch_monitor.stats.variation import monthly_variation
from coverwatch_monitor.times import MONTH
from coverwatch_monitor.tracks.context import EvaluationContext
from coverwatch_monitor.tracks.expected.book import Book, Members
from coverwatch_monitor.tracks.expected.chances import Chances
from coverwatch_monitor.tracks.expected.open_loans import OpenLoans, month_of
from coverwatch_monitor.tracks.expected.tally import (
    ACTUAL,
    EXPECTED,
    KINDS,
    SHORTFALL,
    VARIANCE,
    Axis,
    Doubts,
    Tally,
)
from coverwatch_monitor.tracks.expected.vintage_sums import VintageSums

_FEWEST_EVENTS, _FEWEST_MONTHS = 20, 2
_ENOUGH_EVENTS, _ENOUGH_MONTHS, _MOST_MONTHS = 1500, 18, 42
# The latest third of the months, up to this many, teaches nothing yet: a rise may have begun in them.
_MOST_HELD_BACK = 6
# A segment's rate is taken to be the book's with the weight of this many events, and its slope within this much.
_SEGMENT_PRIOR, _SEGMENT_SLOPE_SPREAD = 8.0, 0.1
# A month's scores stand for the book for this many months after the next are due.
_STALE_MONTHS = 2
# A book whose chances have fallen under this share of their mean over the horizon is running off.
_RUNNING_OFF_BELOW = 0.9
# Its accounts are then unlike those that the rates were learned from, and may default this much more or less.
_RUNNING_OFF_SPREAD = 0.2


class Scores(NamedTuple):
    """What each segment's latest scores say."""

    accounts: Floats
    mass: Floats  # the sum of chances to expect events from
    is_running_off: bool
    lowest_share: float  # the book's latest sum of chances, over its `mass`


class EventRates(SavedState):
    """Learns how many defaults, or falls into arrears, the latest scores bring in a month.

    The sums are those of a `Tally`, with the months of chance that were watched in place of what was expected.
    """

    months: list[Floats] = []  # or longer stretches, where reports are further apart
    current: Floats = empty(np.float64, KINDS)
    current_from: int | None = None  # None until a first report shows that the feed has begun
    next_period: int | None = None
    ages: Floats = field(default_factory=lambda: np.zeros(2))  # the events, and the sum of the times since their scores

    def why_unusable(self, context: EvaluationContext) -> str:
        if self.ages[0] >= _FEWEST_EVENTS and self._lag(context) > context.settings.horizon_micros / 2:
            return "defaults are reported only at the horizon"
        learned = self._learned(context)
        if len(learned) < _FEWEST_MONTHS or sum(month[ALL, ACTUAL] for month in learned) < _FEWEST_EVENTS:
            return (
                f"it needs {_FEWEST_MONTHS} whole months and {_FEWEST_EVENTS} dated defaults of the book's own, "
                "to learn how many a month brings"
            )
        return ""

    def follow(
        self,
        context: EvaluationContext,
        book: OpenLoans,
        events: Members,
        chance: Floats,
        alerted: Bools,
        least_rate: float = 0,
    ) -> tuple[int, Floats | None]:
        """Take in a period's events. Returns the first period that it covers, and the sums once they can be known."""
        settings, count, (loans, members) = context.settings, len(context.segments), events
        first, self.next_period = context.period if self.next_period is None else self.next_period, context.period + 1
        scores, table = latest_scores(context, book), book.table(count)
        is_open, position = book.find(periods_of(settings, loans.scored_at)[members.loan])
        members, chance = members.where(is_open), chance[is_open]
        shortfall, variance = shortfalls(chance, table[position, members.segment])
        sums, watched = np.zeros((count, KINDS)), scores.mass > 0
        sums[:, ACTUAL] = members.counts * watched
        sums[:, EXPECTED] = scores.mass * (context.period + 1 - first) / settings.calendar.per_year * 12
        # A PD that is low because little time is left says nothing of this month, and would seem to rank badly.
        if not scores.is_running_off:
            sums[:, SHORTFALL], sums[:, VARIANCE] = members.sum(shortfall) * watched, members.sum(variance) * watched
        own = members.loan[members.segment == ALL]
        self.ages = self.ages + np.array([len(own), (context.middle - loans.scored_at[own]).sum(dtype=np.float64)])
        self.current = padded(self.current, count) + sums * (~alerted & ~alerted[ALL])[:, None]
        if self.why_unusable(context):
            return first, None

        past = self._past(context)
        rate = past[ALL, ACTUAL] / past[ALL, EXPECTED]
        sums[:, EXPECTED] *= (
            max(rate, least_rate) * (past[:, ACTUAL] + _SEGMENT_PRIOR) / (rate * past[:, EXPECTED] + _SEGMENT_PRIOR)
        )
        usual, prior = past[ALL, SHORTFALL] / (past[ALL, VARIANCE] + 1), _SEGMENT_SLOPE_SPREAD**-2
        usual = (past[:, SHORTFALL] + usual * prior) / (past[:, VARIANCE] + prior)
        sums[:, SHORTFALL] -= sums[:, VARIANCE] * np.maximum(usual, 0)
        if len(table) and not scores.is_running_off:
            # The odds of a default before the next score are what can be crowded.
            crowded = crowding(table[-1]) / context.overlap
            sums[:, SHORTFALL] -= crowded * (sums[:, ACTUAL] - sums[:, EXPECTED])
        return first, sums.T

    def caught_up(self, context: EvaluationContext) -> None:
        """End the current stretch, if it has lasted a month. It then holds all the reports that are its own."""
        lasted = (context.period + 1 - (self.current_from or 0)) * context.settings.calendar.length
        if lasted < 0.9 * MONTH:
            return
        events = sum(past[ALL, ACTUAL] for past in self.months)
        enough = len(self.months) >= (_ENOUGH_MONTHS if events >= _ENOUGH_EVENTS else _MOST_MONTHS)
        if self.current_from is not None and not enough and self.current[ALL, EXPECTED]:
            self.months.append(self.current)
        self.current, self.current_from = self.current[:0], context.period + 1

    def rate(self, context: EvaluationContext) -> float:
        """Return the book's events in a month, for a unit of chance."""
        past = self._past(context)
        return float(past[ALL, ACTUAL] / past[ALL, EXPECTED])

    def variation(self, context: EvaluationContext) -> float:
        learned = np.array([month[ALL] for month in self._learned(context)]).reshape(-1, KINDS)
        return monthly_variation(learned[:, ACTUAL], learned[:, EXPECTED], context.settings.variation)

    def doubts(self, context: EvaluationContext, monthly: float) -> Doubts:
        past, months = self._past(context), max(1, len(self._learned(context)))
        slope = 1 / (past[ALL, VARIANCE] + 1) + 1 / (past[:, VARIANCE] + _SEGMENT_SLOPE_SPREAD**-2)
        return Doubts(1 / (past[:, ACTUAL] + _SEGMENT_PRIOR) + monthly / months, slope, monthly)

    def rescale(self, factor: Floats) -> None:
        """Allow for chances that have changed by a factor in each segment. What was learned of ranking is lost."""
        for sums in (*self.months, self.current):
            sums[:, EXPECTED] *= padded(factor, len(sums), 1)[: len(sums)]
            sums[:, [SHORTFALL, VARIANCE]] = 0

    def _lag(self, context: EvaluationContext) -> float:
        """Return the mean time from an event to its report."""
        return max(0.0, float(self.ages[1] / max(self.ages[0], 1)) - context.rescoring.gap / 2)

    def _learned(self, context: EvaluationContext) -> list[Floats]:
        """Return the months to learn from. While late reports build up, the first ones have too few."""
        months = self.months[round(self._lag(context) / max(MONTH, context.rescoring.gap)) :]
        return months[: len(months) - min(_MOST_HELD_BACK, len(months) // 3)]

    def _past(self, context: EvaluationContext) -> Floats:
        count = len(context.segments)
        return sum((padded(month, count) for month in self._learned(context)), np.zeros((count, KINDS)))


class AccountBook(Book, tag="accounts"):
    """Follows the book by the calendar alone: every account has a recent score, so none is newer than the others."""

    axes: ClassVar[tuple[Axis, ...]] = ("calendar",)
    needs_reference: ClassVar[bool] = False

    defaults: EventRates = field(default_factory=EventRates)
    arrears: EventRates = field(default_factory=EventRates)

    def add(self, context: EvaluationContext, scored: Members, chances: Chances, *, in_reference: bool) -> None:
        chance = _over_horizon(context, scored, chances)
        self.open_loans.add(context.period, risk_sums(scored[1].segment, len(context.segments), chance))

    def recalibrate(self, chances: Chances) -> None:
        count = max(map(len, self.open_loans.totals), default=0)
        before = self.open_loans.table(count)[..., MASS].sum(axis=0)
        super().recalibrate(chances)
        factor = (self.open_loans.table(count)[..., MASS].sum(axis=0) + 1e-12) / (before + 1e-12)
        self.defaults.rescale(factor)
        self.arrears.rescale(factor)

    def why_unusable(self, context: EvaluationContext) -> str:
        return self.defaults.why_unusable(context)

    def follow(
        self, context: EvaluationContext, defaults: Members, chances: Chances, piled: VintageSums | None, alerted: Bools
    ) -> int | None:
        self.open_loans.forget(context.period - oldest_age(context.settings))
        chance = _over_horizon(context, defaults, chances)
        first, sums = self.defaults.follow(context, self.open_loans, defaults, chance, alerted, _even_rate(context))
        if sums is None or piled is None:
            if len(defaults[0]):
                self.caught_up(context)
            return None
        sums[EXPECTED] *= self.seasons.mean_factor(context.settings.calendar.start(first), context.end)
        piled.reach(0, 0, len(context.segments), KINDS)[:, 0] += sums
        self.history.pile(context, first, 0, sums[[ACTUAL, EXPECTED], None])
        return first

    def follow_arrears(
        self, context: EvaluationContext, behind: Members, chances: Chances, alerted: Bools
    ) -> Tally | None:
        chance = _over_horizon(context, behind, chances)
        first, sums = self.arrears.follow(context, self.open_loans, behind, chance, alerted)
        doubts = self.arrears.doubts(context, max(self.monthly(context), self.arrears.variation(context) ** 2))
        self.arrears.caught_up(context)
        if sums is None:
            return None
        return Tally.of_one_row((first, context.period), sums, self.watched(context), doubts, "calendar")

    def caught_up(self, context: EvaluationContext) -> None:
        self.history.commit(context, ages=1)
        known = len(self.defaults.months)
        self.defaults.caught_up(context)
        if len(self.defaults.months) > known:
            self.variation = self.defaults.variation(context)

    def watched(self, context: EvaluationContext) -> Floats:
        return latest_scores(context, self.open_loans).accounts

    def doubts(self, context: EvaluationContext, chances: Chances) -> Doubts:
        doubts = self.defaults.doubts(context, self.monthly(context))
        if latest_scores(context, self.open_loans).is_running_off:
            return replace(doubts, level=doubts.level + _RUNNING_OFF_SPREAD**2)
        return doubts

    def lowest_share(self, context: EvaluationContext, first: int, delay: int) -> float:
        learned = self.defaults.rate(context) / _even_rate(context)
        return latest_scores(context, self.open_loans).lowest_share * min(learned, 1)


def _even_rate(context: EvaluationContext) -> float:
    """Return the defaults a month for a unit of chance, if they came evenly over the horizon.

    A young book has fewer, since new accounts cannot default yet. That it ages into this rate is no rise.
    """
    return MONTH / context.settings.horizon_micros


def _over_horizon(context: EvaluationContext, some: Members, chances: Chances) -> Floats:
    """Return the chance that each score would have if its contract ran for the whole horizon."""
    (loans, members), horizon = some, context.settings.horizon_micros
    chance = chances.of(loans.pd[members.loan], members.segment)
    if loans.ends_at is None:
        return chance
    left = np.clip(loans.ends_at - loans.scored_at, min(context.rescoring.gap, horizon), horizon)[members.loan]
    return 1 - (1 - chance) ** (horizon / left)  # type: ignore[no-any-return]


def latest_scores(context: EvaluationContext, open_loans: OpenLoans) -> Scores:
    """Return each segment's accounts and their chances, from the latest months in which it was scored in full.

    So a run that is late, partial or skipped changes nothing: the accounts are still there, and still default.
    """
    span, count = max(1, round(context.rescoring.gap / MONTH)), len(context.segments)
    *months, month = month_of(context.settings, np.array([*open_loans.cohorts, context.period], np.int64))
    if not months or months[-1] < month - span - _STALE_MONTHS:
        return Scores(np.zeros(count), np.zeros(count), False, 1.0)
    starts = run_starts(np.array(months))
    scored, totals = np.array(months)[starts], np.add.reduceat(open_loans.table(count)[..., : MASS + 1], starts)
    totals /= context.rescoring.scores_per_account(scored)[:, None, None]
    older_accounts, older = totals[:-1].sum(axis=0).T / max(len(totals) - 1, 1)
    scored, totals = scored[recent := scored >= month - span - _STALE_MONTHS], totals[recent]
    full = (totals[..., LOANS] >= totals[..., LOANS].max(axis=0) / 2) & (scored < month)[:, None]
    used = full & (scored[:, None] > np.where(full, scored[:, None], 0).max(axis=0) - span)
    earlier = (totals * used[..., None]).sum(axis=0) / np.maximum(used.sum(axis=0), 1)[:, None]
    # This month's scores may have come before its events, and be of more or riskier accounts.
    accounts, latest = np.maximum(earlier, totals[-1] * (scored[-1] == month and span == 1)).T
    # Near a contract's end the PD falls, but not the chance of a default this month. The older PDs still show that.
    at_older_pds = older * accounts / np.maximum(older_accounts, 1e-12)
    mass = (latest if context.settings.ends_at else np.maximum(latest, at_older_pds)) * used.any(axis=0)
    is_running_off = bool(latest[ALL] < _RUNNING_OFF_BELOW * older[ALL])
    return Scores(accounts, mass, is_running_off, float(latest[ALL] / mass[ALL]) if mass[ALL] else 1.0)
