"""What the table asks of a book. Loans and accounts each answer in their own way, and nothing else tells them apart."""

from typing import ClassVar

import numpy as np
from msgspec import field

from coverwatch_monitor.arrays import Bools, Floats
from coverwatch_monitor.data.loans import Loans
from coverwatch_monitor.data.segments import SegmentMembership
from coverwatch_monitor.saved import SavedState
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.stats.seasons import Seasons
from coverwatch_monitor.times import NEVER
from coverwatch_monitor.tracks.context import EvaluationContext
from coverwatch_monitor.tracks.expected.chances import Chances
from coverwatch_monitor.tracks.expected.history import History
from coverwatch_monitor.tracks.expected.open_loans import OpenLoans
from coverwatch_monitor.tracks.expected.projections import Future
from coverwatch_monitor.tracks.expected.tally import Axis, Doubts, Tally
from coverwatch_monitor.tracks.expected.vintage_sums import VintageSums

# Some loans, and the segments of those that count.
Members = tuple[Loans, SegmentMembership]


class Book(SavedState, tag_field="kind"):
    """The scores that can still have a default reported, and what each period should bring of them."""

    axes: ClassVar[tuple[Axis, ...]]
    needs_reference: ClassVar[bool] = True  # or it learns its level from its own first months

    open_loans: OpenLoans = field(default_factory=OpenLoans)
    history: History = field(default_factory=History)
    seasons: Seasons = field(default_factory=Seasons)
    variation: float | None = None  # between good and bad months, if the reference or the book has shown it

    def monthly(self, context: EvaluationContext) -> float:
        """Return the relative variance between months: as set, else as estimated, else as usual."""
        settings = context.settings
        if settings.normal_variation is None and self.variation is not None:
            return self.variation**2
        return settings.variation**2

    def learn_timing(self, settings: ModelSettings, labelled: Loans) -> None:
        """Learn from a reference's own rows when defaults come."""

    def learn_reference(self, context: EvaluationContext, reference: Members, chances: Chances) -> None:
        """Learn from a reference's own rows how defaults vary."""

    def dated_defaults(self) -> tuple[Floats, Floats] | None:
        """Return what it has learned of the ages at which defaults come, so that a rebuild can `inherit` it."""
        return None

    def inherit(self, dated_defaults: tuple[Floats, Floats]) -> None:
        """Start from what an earlier state learned."""

    def learn_matured(self, context: EvaluationContext, loans: Loans, *, in_reference: bool) -> None:
        """Learn from a cohort that has been judged."""

    def add(self, context: EvaluationContext, scored: Members, chances: Chances, *, in_reference: bool) -> None:
        """Begin to watch a period's accepted scores."""
        raise NotImplementedError

    def remove(self, context: EvaluationContext, left: Members, chances: Chances) -> None:
        """Stop watching loans that were never booked, or were sold."""

    def recalibrate(self, chances: Chances) -> None:
        """Put the open loans through curves that were fitted after they were scored."""
        for position, sums in enumerate(self.open_loans.totals):
            self.open_loans.put(position, chances.of_sums(sums))

    def why_unusable(self, context: EvaluationContext) -> str:
        """Return why no reports can be expected, or an empty text if they can."""
        raise NotImplementedError

    def follow(
        self, context: EvaluationContext, defaults: Members, chances: Chances, piled: VintageSums | None, alerted: Bools
    ) -> int | None:
        """Add a period's defaults and those expected to `piled`, and return the first period that this covers.

        Without `piled`, nothing can be expected yet. Nothing is learned from the segments that are `alerted`.
        """
        raise NotImplementedError

    def follow_arrears(
        self, context: EvaluationContext, behind: Members, chances: Chances, alerted: Bools
    ) -> Tally | None:
        """Return a period's first arrears beside those expected, once that is known."""
        raise NotImplementedError

    def caught_up(self, context: EvaluationContext) -> None:
        """Note that the feed is up to date."""

    def watched(self, context: EvaluationContext) -> Floats:
        """Return each segment's open loans or accounts."""
        raise NotImplementedError

    def doubts(self, context: EvaluationContext, chances: Chances) -> Doubts:
        raise NotImplementedError

    def lowest_share(self, context: EvaluationContext, first: int, delay: int) -> float:
        """Return `Tally.lowest_share` from the period `first` on, where reports may take so many periods more."""
        raise NotImplementedError

    def future(self, context: EvaluationContext) -> Future | None:
        """Return what is still to come of the open months, if the book has such."""
        return None

    def known_share(self, settings: ModelSettings, age: Floats) -> Floats:
        """Return the share of a loan's defaults that are known by each age in periods, or ones if that is not known."""
        return np.ones(len(age))

    def watched_share(self, settings: ModelSettings, excluded: Loans) -> Floats:
        """Return the share of each excluded loan's chance that fell due while it was watched. Undated, that is all."""
        assert excluded.exit_at is not None
        elapsed = np.clip((excluded.exit_at - excluded.scored_at) / settings.horizon_micros, 0, 1)
        return np.where(excluded.scored_at < NEVER, elapsed, 1)

    def season_of(self, settings: ModelSettings, scored_at: int) -> float:
        """Return the factor by which the seasons change the defaults of loans that were scored at one time."""
        return 1.0
