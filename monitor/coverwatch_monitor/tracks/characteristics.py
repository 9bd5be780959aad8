"""Characteristic analysis: each bin's loans, defaults and expected defaults, by the quarter of scoring."""

import numpy as np

from coverwatch_monitor.arrays import Bools, Floats, Ints, ratio
from coverwatch_monitor.data.cohort import Cohort
from coverwatch_monitor.data.loans import Loans
from coverwatch_monitor.data.segments import ALL
from coverwatch_monitor.saved import SavedState
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.stats.binning import BinTable
from coverwatch_monitor.tracks.context import EvaluationContext
from coverwatch_monitor.tracks.coverage import OutcomeTracks
from coverwatch_monitor.tracks.stability import StabilityTrack, variable_values

# The sums of each bin: as its loans are scored, as their defaults are reported, and as they are judged.
_APPLICANTS, _APPLICANT_PDS, _LOANS, _LOAN_PDS, _CHANCES, _REPORTED, _LABELLED, _DEFAULTS, _EXPECTED = range(9)


class Quarter(SavedState):
    """The loans of the periods that begin in one quarter, in the whole book's bins as they were at its start."""

    first_month: int
    periods: tuple[int, int]  # its first with loans, and its last
    bins: BinTable
    effects: Floats  # as `pd_effects` gives
    sums: Floats

    def add(self, settings: ModelSettings, loans: Loans, first_kind: int, *weights: Floats | Bools) -> None:
        located = self.bins.locate(variable_values(settings, loans), ALL)
        self.sums[first_kind : first_kind + len(weights)] += self.bins.sums(located, np.array(weights, np.float64))

    def write(self, context: EvaluationContext, due: float | None) -> None:
        """Write a row for each variable. `due` has the defaults expected so far, and is None once all have matured."""
        sums, spans = self.sums, self.bins.spans(1)[ALL, :, :2].tolist()
        defaults, expected = np.where(
            sums[_LABELLED] > 0, sums[[_DEFAULTS, _EXPECTED]], np.where(sums[_LOANS] > 0, np.nan, 0)
        )
        if due is not None:
            share = ratio(np.maximum(sums[_CHANCES], 0), sums[_CHANCES, : spans[0][1]].sum())
            defaults, expected = (sums[_REPORTED], due * share) if due > 0 else np.full((2, len(share)), np.nan)
        starts, widths = np.array(spans).T
        reference, applicants = (
            ratio(counts, np.add.reduceat(counts, starts).repeat(widths))
            for counts in (self.bins.reference, sums[_APPLICANTS])
        )
        shift = (applicants - reference) * self.effects
        own = slice(widths[0])  # the PD's bins also move within themselves, so that they add up to the whole move
        shift[own] = ratio(sums[_APPLICANT_PDS, own], sums[_APPLICANTS, own].sum()) - (reference * self.effects)[own]
        columns = {
            **{"applicants": sums[_APPLICANTS], "n": sums[_LOANS], "pds": sums[_LOAN_PDS], "labelled": sums[_LABELLED]},
            **{"defaults": defaults, "expected_defaults": expected, "reference_share": reference, "pd_shift": shift},
        }
        context.out.add(
            "characteristics",
            ["all"] * len(spans),
            variable=list(context.settings.variables),
            quarter_start=context.settings.months.start(self.first_month),
            is_matured=due is None,
            labels=[tuple(self.bins.labels[start : start + width]) for start, width in spans],
            **{
                name: [tuple(part.tolist()) for part in np.split(column, starts[1:])]
                for name, column in columns.items()
            },
        )


class Characteristics(SavedState):
    """The quarters that have open loans. Each is written once a month, and a last time when all are judged."""

    quarters: list[Quarter] = []
    written_month: int = 0

    def add_scored(
        self, context: EvaluationContext, loans: Loans, population: StabilityTrack, tracks: OutcomeTracks
    ) -> None:
        settings, period = context.settings, context.period
        first_month = settings.months.index(context.start) // 3 * 3
        if not self.quarters or self.quarters[-1].first_month < first_month:
            if (bins := population.book_bins()) is None:
                return
            sums, known = np.zeros((_EXPECTED + 1, len(bins.labels))), population.pd_effects
            effects = known if len(known) == len(bins.labels) else np.full(len(bins.labels), np.nan)
            self.quarters.append(Quarter(first_month, (period, period), bins, effects, sums))
        quarter, accepted = self.quarters[-1], loans.accepted
        quarter.periods, chance = (quarter.periods[0], period), _chances(loans, tracks)
        quarter.add(
            settings,
            loans,
            _APPLICANTS,
            np.ones(len(loans)),
            loans.pd,
            accepted,
            loans.pd * accepted,
            chance * accepted,
        )

    def add_reports(self, settings: ModelSettings, defaults: Loans, left: Loans, tracks: OutcomeTracks) -> None:
        """Take in a period's reported defaults, and the loans that have left without one."""
        for quarter, own in self._by_quarter(settings, defaults):
            quarter.add(settings, own, _REPORTED, np.ones(len(own)))
        for quarter, own in self._by_quarter(settings, left):
            unwatched = 1 - tracks.expected.book.watched_share(settings, own)
            quarter.add(settings, own, _CHANCES, -unwatched * _chances(own, tracks))

    def add_matured(self, context: EvaluationContext, cohort: Cohort, tracks: OutcomeTracks) -> None:
        loans, counts = cohort.loans, np.zeros(len(cohort.loans))
        counts[cohort.usable.loan[cohort.usable.segment == ALL]] = 1
        for quarter in self.quarters:
            if quarter.periods[0] <= context.period <= quarter.periods[1] and counts.any():
                quarter.add(
                    context.settings, loans, _LABELLED, counts, counts * loans.outcome, counts * _chances(loans, tracks)
                )

    def write(self, context: EvaluationContext, tracks: OutcomeTracks) -> None:
        settings, now = context.settings, context.out.at
        month, unjudged = settings.months.index(now), settings.first_unjudged(now)
        # Between the ends of periods, the latest loans and reports have not been counted yet.
        is_new_month = month != self.written_month and settings.calendar.boundary_from(now) == now
        self.written_month = month if is_new_month else self.written_month
        for quarter in list(self.quarters):
            if quarter.periods[1] < unjudged and quarter.first_month + 3 <= month:
                quarter.write(context, None)
                self.quarters.remove(quarter)
            elif is_new_month:
                is_followed = quarter.periods[0] >= tracks.learn_until and not tracks.why_reports_are_unusable(context)
                due = tracks.expected.book.history.due_of_quarter(settings, quarter.first_month) if is_followed else 0
                quarter.write(context, due)

    def _by_quarter(self, settings: ModelSettings, loans: Loans) -> list[tuple[Quarter, Loans]]:
        if not len(loans):
            return []
        starts = [settings.calendar.start(quarter.periods[0]) for quarter in self.quarters]
        position: Ints = np.searchsorted(starts, loans.scored_at, "right") - 1
        return [(self.quarters[at], loans.take(position == at)) for at in np.unique(position[position >= 0]).tolist()]


def _chances(loans: Loans, tracks: OutcomeTracks) -> Floats:
    return tracks.baseline.chances.of(loans.pd, np.full(len(loans), ALL))
