"""The one table of actual and expected defaults. It is filled every period, and read when a report could have come."""

import numpy as np
from msgspec import field

from coverwatch_monitor.arrays import Bools
from coverwatch_monitor.data.cohort import Cohort
from coverwatch_monitor.data.segments import ALL
from coverwatch_monitor.saved import SavedState
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.stats.ranking_sums import MASS, crowding, risk_sums, shortfalls
from coverwatch_monitor.times import DAY, MONTH
from coverwatch_monitor.tracks.context import EvaluationContext
from coverwatch_monitor.tracks.expected.accounts import AccountBook
from coverwatch_monitor.tracks.expected.book import Members
from coverwatch_monitor.tracks.expected.chances import Chances
from coverwatch_monitor.tracks.expected.loans import LoanBook
from coverwatch_monitor.tracks.expected.rhythm import Rhythm
from coverwatch_monitor.tracks.expected.tally import (
    ACTUAL,
    EXPECTED,
    KINDS,
    NEW_LOANS,
    SHORTFALL,
    VARIANCE,
    Doubts,
    Tally,
    vintage_width,
)
from coverwatch_monitor.tracks.expected.vintage_sums import VintageSums


class ExpectedDefaults(SavedState):
    """Piles up each period's actual and expected defaults, until the feed is up to date or overdue."""

    book: LoanBook | AccountBook = field(default_factory=LoanBook)
    rhythm: Rhythm = field(default_factory=Rhythm)
    piled: VintageSums = field(default_factory=VintageSums)
    piled_from: int | None = None
    is_calibrated: bool = False  # whether the open loans have been put through the reference's curves

    @classmethod
    def starting(cls, settings: ModelSettings) -> "ExpectedDefaults":
        return cls(AccountBook() if settings.is_repeated else LoanBook())

    def follow_curves(self, chances: Chances) -> None:
        """Recalibrate the loans that were scored before the reference's curves were fitted."""
        if chances.is_fitted and not self.is_calibrated:
            self.is_calibrated = True
            if chances.curves.curves.any() and self.book.open_loans.cohorts:
                self.book.recalibrate(chances)

    def close(
        self, context: EvaluationContext, defaults: Members, chances: Chances, alerted: Bools, *, off: bool
    ) -> Tally | None:
        """Take in a period's reported defaults, and return all that has piled up if it is time to look at it."""
        book = self.book
        if (first := book.follow(context, defaults, chances, None if off else self.piled, alerted)) is None:
            return None
        first = self.piled_from = first if self.piled_from is None else self.piled_from
        actual, expected = self.piled.sums[[ACTUAL, EXPECTED], :, ALL].sum(axis=1)
        # A batch may leave out all that happened since the one before was due.
        lowest_share = book.lowest_share(
            context, first, round((self.rhythm.interval - DAY) / context.settings.calendar.length)
        )
        is_current = self.rhythm.is_current(defaults[0].reported_at, actual, expected * lowest_share)
        if not is_current and not self.rhythm.is_overdue(context, first):
            return None
        vintages = (self.piled.first + np.arange(self.piled.sums.shape[1])) * vintage_width(context.settings)
        facts = book.watched(context), book.doubts(context, chances), book.axes, is_current, lowest_share
        tally = Tally(first, context.period, vintages, self.piled.sums, *facts)
        self.piled, self.piled_from = VintageSums(), None
        self.rhythm.learn_level(context, first, actual, expected * lowest_share)
        if is_current:
            book.caught_up(context)
        book.history.was_overdue = not is_current
        start = context.settings.calendar.start(first)
        middle = (start + context.end) // 2
        if alerted[ALL]:
            book.seasons.pause(middle)
        elif is_current and context.end - start < 2 * MONTH:  # a longer stretch has no one season
            book.seasons.add(middle, actual, expected / book.seasons.mean_factor(start, context.end))
        return tally

    def matured(self, context: EvaluationContext, cohort: Cohort, excluded: Members, chances: Chances) -> Tally:
        """Return a cohort's final defaults beside those expected, in the segments that have enough labels.

        Excluded loans count for as long as they were watched, since those that defaulted in that time are in it.
        """
        loans, members, count = cohort.loans, cohort.usable, len(context.segments)
        chance, bad = chances.of(loans.pd[members.loan], members.segment), loans.outcome[members.loan] == 1
        risks, defaulters, (gone, of_gone) = risk_sums(members.segment, count, chance), members.where(bad), excluded
        if len(gone):
            watched = self.book.watched_share(context.settings, gone)[of_gone.loan]
            risks += risk_sums(of_gone.segment, count, chances.of(gone.pd[of_gone.loan], of_gone.segment), watched)
        shortfall, variance = shortfalls(chance[bad], risks[defaulters.segment])
        sums = np.zeros((KINDS, count))
        sums[NEW_LOANS], sums[ACTUAL] = members.counts, defaulters.counts
        sums[EXPECTED] = risks[:, MASS] * self.book.season_of(context.settings, context.start) * (members.counts > 0)
        sums[SHORTFALL] = defaulters.sum(shortfall) - crowding(risks) * (sums[ACTUAL] - sums[EXPECTED])
        sums[VARIANCE] = defaulters.sum(variance)
        monthly = self.book.monthly(context)
        doubts = Doubts(chances.level_doubts(count, monthly), chances.slope_doubts(count), monthly)
        # Where a default lies in many cohorts, each of them holds that small a part of it.
        return Tally.of_one_row((context.period,) * 2, sums / context.overlap, sums[NEW_LOANS], doubts, "vintage")
