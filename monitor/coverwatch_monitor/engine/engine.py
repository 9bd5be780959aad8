"""The engine: a fold over event time that turns a ledger, its references and the settings into figures.

It stops at each instant where something is due: a period closes, a cohort is judged, a month's backtests
are complete, a new reference applies or an incident is accepted. The daemon, `replay`, `verify` and the benchmarks
all run this.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from coverwatch_monitor.arrays import padded
from coverwatch_monitor.data.acceptance import Acceptance
from coverwatch_monitor.data.adjustment import Adjustment
from coverwatch_monitor.data.cohort import Cohort
from coverwatch_monitor.data.loans import Exit, Loans, LoanSource
from coverwatch_monitor.data.results import ResultRows
from coverwatch_monitor.data.segments import SegmentMembership, family_of
from coverwatch_monitor.engine.reference import Reference
from coverwatch_monitor.engine.state import State
from coverwatch_monitor.portfolio.endings import write_endings, write_unbooked
from coverwatch_monitor.portfolio.exposures import (
    write_matured_exposure,
    write_reported_exposure,
    write_scored_exposure,
)
from coverwatch_monitor.portfolio.overrides import write_overrides
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.signals.base import Signal
from coverwatch_monitor.signals.common.levels import known_levels
from coverwatch_monitor.signals.events import (
    ArrearsReported,
    CohortMatured,
    DefaultsReported,
    PeriodClosed,
    PeriodEmpty,
    ReferenceOpened,
    StepEnded,
)
from coverwatch_monitor.times import BEGINNING, NEVER
from coverwatch_monitor.tracks.context import EvaluationContext
from coverwatch_monitor.tracks.coverage import OutcomeTracks
from coverwatch_monitor.tracks.expected.vintages import write_vintages
from coverwatch_monitor.tracks.learned import Learned
from coverwatch_monitor.tracks.stability import StabilityTrack

_NOBODY = SegmentMembership(np.zeros(0, np.int64), np.zeros(0, np.int64), 0)


class Engine:
    """Steps a model's state through event time, and publishes what happens to its signals."""

    def __init__(
        self,
        settings: ModelSettings,
        references: Sequence[Reference],
        state: State | None = None,
        position: int = BEGINNING,
        acceptances: Sequence[Acceptance] = (),
        adjustments: Sequence[Adjustment] = (),
    ) -> None:
        """Start from `state`, which is as of `position`. `references` and `acceptances` are in order of date."""
        self.settings, self.calendar, self.references = settings, settings.calendar, references
        self.state = state or State()
        self.position, self.acceptances, self.adjustments = position, acceptances, adjustments
        self.loans_read = 0

    def advance(self, book: LoanSource, until: int, out: ResultRows, loan_budget: float = np.inf) -> None:
        """Take every step due by `until`, or stop early once the budget of loans is spent."""
        for _ in self.steps(book, until, out, loan_budget):
            pass

    def steps(self, book: LoanSource, until: int, out: ResultRows, loan_budget: float = np.inf) -> Iterator[int]:
        """Do as `advance` does, and yield the instant of each step once it is taken."""
        budget_end = self.loans_read + loan_budget
        while True:
            closing, at = self._next_period(book), self.next_step(book)
            if at > until:
                self.position = until
                return
            out.at = self.position = at
            closing = closing if closing is not None and self.calendar.end(closing) == at else None
            accepted = [acceptance for acceptance in self.acceptances if acceptance.at == at]
            if self._step(book, closing, out) or accepted:
                self.state.signals.take_as_normal(self.context(self.calendar.index(at), out), accepted)
            yield at
            if self.loans_read >= budget_end:
                return

    def begin(self, at: int, out: ResultRows) -> None:
        """Put the first reference and its thresholds in force, as the first period with loans begins."""
        self.state.segments.add("all", 0)
        self._open_references(at, out)
        self._serve(at, out)

    def next_step(self, book: LoanSource) -> int:
        closing = self._next_period(book)
        return min(self.next_timer(), NEVER if closing is None else self.calendar.end(closing))

    def next_timer(self) -> int:
        """Return the next instant with something due, other than a period's close."""
        return min([self._next_due(), *(one.at for one in self.acceptances if one.at > self.position)])

    def _next_due(self) -> int:
        state, due = self.state, [NEVER]
        if state.awaiting:
            due.append(self.settings.judged_at(state.awaiting[0]))
        if (month_done := state.backtests.due_at(self.settings)) is not None:
            due.append(month_done)
        if 0 < state.references_opened < len(self.references):
            due.append(self.references[state.references_opened].valid_from)
        return min(due)

    def _next_period(self, book: LoanSource) -> int | None:
        open_from = self.calendar.start(self.calendar.index(self.position))
        activity = book.next_activity(open_from)
        due = (self.state.signals.next_look(self.settings), None if activity is None else self.calendar.index(activity))
        return min((period for period in due if period is not None), default=None)

    def _step(self, book: LoanSource, closing: int | None, out: ResultRows) -> bool:
        """Do all that is due, and return whether there was anything."""
        state, settings = self.state, self.settings
        timer_due, known_segments = self._next_due() == out.at, len(state.segments)
        # A period that turns out to hold nothing must leave no trace, or stray labels would change figures.
        if not (closing is not None and self._close(book, closing, out)) and not timer_due:
            return False
        if state.awaiting and settings.judged_at(state.awaiting[0]) == out.at:
            self._mature(book, state.awaiting.pop(0), out)
        for tracks in state.outcomes:
            if tracks.learning and settings.judged_at(tracks.learn_until - 1) <= out.at:
                tracks.finish_learning(settings, state.segments, out)
        if state.backtests.due_at(settings) == out.at:
            self._finish_month(out)
        self._open_references(out.at, out)
        self._serve(out.at, out)
        self._retire_tracks(out.at)
        context = self.context(self.calendar.index(out.at), out)
        tracks = state.outcomes[-1]
        proofs = state.proofs.look(context, tracks.expected.book, tracks.baseline.chances, state.signals.fixable())
        state.signals.publish(context, StepEnded(tracks.why_reports_are_unusable(context), tracks.baseline, proofs))
        for proof in proofs:
            if proof.verdict == "fixed":
                state.signals.take_as_fixed(context, proof.segment)
        state.characteristics.write(context, tracks)
        out.add("segments", state.segments.names[known_segments:])
        return True

    def _close(self, book: LoanSource, period: int, out: ResultRows) -> bool:
        """Take in a period's applicants and reported defaults. Returns whether it had any."""
        state, context = self.state, self.context(period, out)
        start, end = self.calendar.start(period), self.calendar.end(period)
        loans = book.scored(start, end)
        self.loans_read += len(loans)
        if len(loans):
            if not state.references_opened:
                self.begin(start, out)
            self._close_applicants(context, loans)
        elif awaited := [one for one in state.signals.current.values() if one.next_look(self.settings) == period]:
            state.signals.publish(context, PeriodEmpty(), awaited)
        defaults, behind, left = book.reported(start, end), book.fell_behind(start, end), book.left(start, end)
        if not state.references_opened or not (len(loans) or len(defaults) or len(behind) or len(left)):
            return False
        members, tracks = self.members(defaults), state.outcomes[-1]
        gone, in_arrears = ((some, self.members(some) if len(some) else _NOBODY) for some in (left, behind))
        context, expected = self.context(period, out), tracks.expected
        if len(left):
            write_unbooked(context, *gone)
        alerted = state.signals.alerted_on_open_loans(context)
        # Arrears come first, since closing the period lets go of its oldest cohort.
        chances = tracks.baseline.chances
        arrears = expected.book.follow_arrears(context, in_arrears, chances, alerted) if len(behind) else None
        tally = tracks.follow_reports(context, (defaults, members), gone, alerted)
        state.proofs.add_reported(context, tally)
        off_because, patience = tracks.why_reports_are_unusable(context), expected.rhythm.patience
        event = DefaultsReported(defaults, left, off_because, tally, patience, expected.book, tracks.baseline)
        state.signals.publish(context, event)
        if arrears is not None:
            state.signals.publish(context, ArrearsReported(arrears))
        state.characteristics.add_reports(self.settings, defaults, left, tracks)
        write_vintages(context, defaults, members)
        write_reported_exposure(context, defaults, members)
        return True

    def _close_applicants(self, context: EvaluationContext, loans: Loans) -> None:
        state, members = self.state, self.members(loans)
        assert state.population is not None
        if self.settings.is_repeated:
            state.rescoring.add(self.settings, context.period, loans)
        stability = state.population.close(context, loans, members)
        threshold = state.issued.in_force(self.settings, loans.scored_at, members, state.segments)
        in_reference = state.population.learn_until is not None
        in_outcome_reference = context.period < state.outcomes[-1].learn_until
        event = PeriodClosed(loans, members, threshold, stability, in_reference, in_outcome_reference)
        limits = state.signals.publish(context, event)
        state.signals.expire_idle(context, "applicants", members.present)
        if stability is not None:
            stability.write(context, limits)
        state.totals.write_estimates(context, loans, members, threshold, state.outcomes[-1].baseline.calibration)
        chances = state.outcomes[-1].baseline.chances
        write_scored_exposure(context, loans, members, chances)
        write_overrides(context, loans, members, matured=False)
        if self.settings.has_pd:
            state.characteristics.add_scored(context, loans, state.population, state.outcomes[-1])
        if loans.accepted.any():
            accepted = members.where(loans.accepted[members.loan])
            state.awaiting.append(context.period)
            state.outcomes[-1].open_cohort(context, (loans, accepted))
            state.proofs.add_scored(
                context, (loans, accepted), chances, state.versions.main_of, state.signals.fixable()
            )
            if self.settings.thresholds_follow == "applicants":
                state.for_applicants.add_scored(self.settings, context.period, (loans, accepted))
        # Last, so that a proof begins only with the first period that the new version has scored in full.
        state.versions.close(context, loans, members)

    def _mature(self, book: LoanSource, period: int, out: ResultRows) -> None:
        """Judge a period's cohort against the reference that applied when it was scored."""
        state, settings = self.state, self.settings
        context, tracks = self.context(period, out), state.tracks_of(period)
        loans = book.matured(context.start, self.calendar.end(period))
        self.loans_read += len(loans)
        ended = book.ended(context.start, self.calendar.end(period))
        of_ended = self.members(ended) if len(ended) else _NOBODY
        cohort = Cohort(loans, self.members(loans), settings.min_labelled, settings.conformal)
        threshold = state.issued.in_force(settings, loans.scored_at, cohort.members, state.segments)
        superseded = tracks is not state.outcomes[-1]
        tally = tracks.tally_of(context, cohort, (ended, of_ended.where(ended.exits_by(Exit.EXCLUDED)[of_ended.loan])))
        columns, drift = tracks.follow(context, cohort, tally)
        event = CohortMatured(
            cohort, threshold, tracks.expected.book, tracks.baseline, tally, drift, tracks.learning, superseded
        )
        if tracks.why_reports_are_unusable(context):
            context = replace(context, spare_share=state.signals.spare_share())
        columns |= state.signals.publish(context, event, self._signals_of(tracks))
        state.signals.expire_idle(context, "cohorts", cohort.members.present)
        state.proofs.add_matured(context, cohort, tally, tracks.baseline.chances)
        if settings.thresholds_follow == "applicants" and not tracks.learning:
            state.for_applicants.learn(settings, cohort, state.issued.at(context.start))
        tracks.learn(context, cohort)
        state.totals.write_coverage(context, cohort, columns, threshold)
        write_matured_exposure(context, cohort)
        write_overrides(context, loans, cohort.usable, matured=True)
        if len(ended):
            write_endings(context, ended, of_ended)
        if settings.has_pd:
            state.backtests.add(settings, period, loans, cohort.usable)
            if period < tracks.learn_until:
                state.backtests.add_initial(settings, tracks.first_period, loans)
            state.characteristics.add_matured(context, cohort, tracks)
        state.issued.forget(self.calendar.end(period))

    def _finish_month(self, out: ResultRows) -> None:
        state, period = self.state, self.settings.first_unjudged(out.at - 1)
        tracks = state.tracks_of(period)
        tracks.baseline.grow(len(state.segments))
        state.backtests.finish(self.settings, state.segments, tracks.baseline.discrimination, tracks.first_period, out)

    def _open_references(self, at: int, out: ResultRows) -> None:
        """Put in force each reference that applies by the period boundary `at`."""
        state, settings = self.state, self.settings
        for reference in self.references[state.references_opened :]:
            if reference.valid_from > at:
                return
            state.references_opened += 1
            period = self.calendar.index(at)
            learn_until = max(period, self.calendar.index(reference.learn_until or at))
            state.population = StabilityTrack.starting(settings, learn_until)
            if reference.population_only:
                state.signals.reset(("population",), None, out)
            else:
                state.signals.reset(
                    ("population", "outcomes"), state.outcomes[-1].first_period if state.outcomes else None, out
                )
                state.outcomes.append(OutcomeTracks.starting(settings, period, learn_until))
            fresh = state.signals.fill(settings)
            self._inherit(reference.learned, at, out)
            if reference.loans is not None:
                members = self.members(reference.loans)
                state.population.add_reference(settings, reference.loans, members)
                if not reference.population_only:
                    state.outcomes[-1].add_reference(settings, reference.loans, members)
                    state.backtests.add_initial(settings, period, reference.loans)
                state.signals.publish(
                    self.context(period, out),
                    ReferenceOpened(reference.loans, members, complete=learn_until == period),
                    fresh,
                )
            if learn_until == period and not reference.population_only:
                state.outcomes[-1].finish_learning(settings, state.segments, out)
            if reference.loans is not None and not reference.population_only:
                state.outcomes[-1].learn_habits(self.context(period, out), reference.loans, members)

    def _inherit(self, learned: Learned, at: int, out: ResultRows) -> None:
        """Give the tracks that have just opened what an earlier state learned, for segments that still exist."""
        state, families = self.state, self.settings.families
        for name in (*learned.bins, *learned.baselines):
            if name not in state.segments.positions and (fields := family_of(name, families)) is not None:
                state.segments.add(name, families.index(fields))
        assert state.population is not None
        state.population.inherit(self.settings, state.segments, learned.bins, at, out)
        state.outcomes[-1].inherit(self.settings, state.segments, learned)

    def _serve(self, at: int, out: ResultRows) -> None:
        """Publish the thresholds of the newest reference that has one for the whole book."""
        state = self.state
        tracks = next((found for found in reversed(state.outcomes) if found.can_serve), state.outcomes[-1])
        thresholds = tracks.thresholds(len(state.segments))
        if self.settings.thresholds_follow == "applicants":
            context, latest = self.context(self.calendar.index(at), out), state.for_applicants
            loans = padded(latest.pds.size, len(state.segments)).astype(np.float64)
            is_early = not state.outcomes[-1].why_reports_are_unusable(context)
            levels = known_levels(context, state.signals.current, loans, is_early=is_early)
            thresholds = latest.in_place_of(thresholds, self.settings, tracks.baseline.chances, levels)
        state.issued.publish(self.settings, at, thresholds, state.segments, out)

    def _retire_tracks(self, at: int) -> None:
        outcomes = self.state.outcomes
        while len(outcomes) > 1 and outcomes[1].can_serve and self.settings.judged_at(outcomes[1].first_period) < at:
            self.state.signals.superseded.pop(outcomes.pop(0).first_period, None)

    def _signals_of(self, tracks: OutcomeTracks) -> list[Signal] | None:
        return None if tracks is self.state.outcomes[-1] else self.state.signals.of_reference(tracks.first_period)

    def context(self, period: int, out: ResultRows) -> EvaluationContext:
        state = self.state
        return EvaluationContext(
            self.settings,
            state.segments,
            period,
            out,
            state.signals.firing,
            rescoring=state.rescoring,
            adjustments=self.adjustments,
            awaiting_proof=state.proofs.awaited,
        )

    def members(self, loans: Loans) -> SegmentMembership:
        return self.state.segments.assign(loans, self.settings.families, self.settings.max_segments)
