"""The table of expected defaults over the last few years, by vintage and time of report, for the fit of its effects."""

import numpy as np
from msgspec import field

from coverwatch_monitor.arrays import Floats, Ints
from coverwatch_monitor.data.loans import Loans
from coverwatch_monitor.data.segments import ALL
from coverwatch_monitor.saved import SavedState
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.times import MONTH, NEVER
from coverwatch_monitor.tracks.context import EvaluationContext
from coverwatch_monitor.tracks.expected.vintage_sums import VintageSums

SEEN, DUE = range(2)
# The time of a fit grows with the cube of the steps in it.
_MOST_AGES, _MOST_STEPS = 25, 36
# An overdue feed that then brings under this share of the defaults expected has lost some, or sent them undated.
_LOST_BELOW = 2 / 3
# Reports show too little once this share of the latest matured defaults, and this many, came without a date.
_MOST_UNDATED_SHARE, _FEWEST_UNDATED, _UNDATED_MEMORY_MONTHS = 0.1, 2, 3


def step_months(settings: ModelSettings) -> int:
    """Return the months in one step of the table: one, or for long horizons a quarter or a year."""
    return next((months for months in (1, 3) if settings.wait_micros < _MOST_AGES * months * MONTH), 12)


def step_of(settings: ModelSettings, month: Ints | int) -> Ints:
    steps: Ints = np.asarray(month) // step_months(settings)
    return steps


def age_count(settings: ModelSettings) -> int:
    """Return the number of steps in which a vintage can have reports."""
    return settings.wait_micros // (step_months(settings) * MONTH) + 2


class History(SavedState):
    """Defaults seen and due. They wait in `pending` until the feed is up to date, since only then do both agree."""

    first: int = 0  # the step of the first report
    reports: list[Floats] = []  # for each step of report: by kind, age and segment
    pending: VintageSums = field(default_factory=VintageSums)  # by month of scoring
    pending_from: int | None = None
    was_overdue: bool = False
    is_from_start: bool = True  # until the first steps are dropped
    matured: tuple[float, float] = (0.0, 0.0)  # the latest matured defaults that had no report, and all of them

    @property
    def is_partial(self) -> bool:
        """Whether the reports are only some of the defaults, so that they would read as a fall."""
        return self.matured[0] > max(_FEWEST_UNDATED, _MOST_UNDATED_SHARE * self.matured[1])

    def pile(self, context: EvaluationContext, first_period: int, first_month: int, sums: Floats) -> None:
        """Take in sums by kind, month of scoring and segment, which cover the periods from `first_period` on."""
        piled = self.pending.reach(first_month, first_month + sums.shape[1] - 1, sums.shape[2], len(sums))
        start = first_month - self.pending.first
        piled[:, start : start + sums.shape[1]] += sums
        if self.pending_from is None:
            self.pending_from = context.settings.calendar.start(first_period)

    def commit(self, context: EvaluationContext, ages: int) -> None:
        """Put what is pending into the step in the middle of its time, in a table of so many ages."""
        if self.pending_from is None:
            return
        settings, pending = context.settings, self.pending
        seen, due = pending.sums[:, :, ALL].sum(axis=1)
        if not self.was_overdue or seen >= _LOST_BELOW * due:
            vintage = step_of(settings, pending.first + np.arange(pending.sums.shape[1]))
            report = np.maximum(
                step_of(settings, settings.months.index((self.pending_from + context.end) // 2)), vintage
            )
            age = np.minimum(report - vintage, ages - 1)
            for step in range(int(report[0]), int(report[-1]) + 1):
                cells = self._cells_of(step, ages, len(context.segments))
                np.add.at(cells.swapaxes(0, 1), age[report == step], pending.sums[:, report == step].swapaxes(0, 1))
        self.pending, self.pending_from, self.was_overdue = VintageSums(), None, False
        if (dropped := len(self.reports) - _MOST_STEPS) > 0:
            self.first, self.reports, self.is_from_start = self.first + dropped, self.reports[dropped:], False

    def learn_matured(self, context: EvaluationContext, loans: Loans) -> None:
        """Count a judged cohort's undated defaults. While they are many, its vintage is taken out of the table."""
        settings, reported_at = context.settings, loans.reported_at[loans.outcome == 1]
        kept = float(np.exp(-settings.calendar.length / (_UNDATED_MEMORY_MONTHS * MONTH)))
        undated, defaults = self.matured
        self.matured = kept * undated + int((reported_at == NEVER).sum()), kept * defaults + len(reported_at)
        vintage = int(step_of(settings, settings.months.index(context.start)))
        for step, cells in enumerate(self.reports if self.is_partial else (), self.first):
            if 0 <= step - vintage < cells.shape[1]:
                cells[:, step - vintage] = 0

    def due_of_quarter(self, settings: ModelSettings, first_month: int) -> float:
        """Return the whole book's defaults due so far of a quarter's loans, or zero if the table cannot tell."""
        if not self.reports or self.is_partial or step_months(settings) > 3 or self.reports[0].shape[1] == 1:
            return 0
        due = self.of_segment(ALL, len(self.reports))[DUE]
        report, age = np.indices(due.shape)
        return float(due[(self.first + report - age) * step_months(settings) // 3 == first_month // 3].sum())

    def of_segment(self, segment: int, steps: int) -> Floats:
        """Return a segment's sums by kind, step of report and age, for at least the steps that have any."""
        sums = np.zeros((2, steps, self.reports[0].shape[1]))
        for step, cells in enumerate(self.reports):
            if segment < cells.shape[2]:
                sums[:, step] = cells[..., segment]
        return sums

    def _cells_of(self, step: int, ages: int, segments: int) -> Floats:
        if not self.reports:
            self.first = step
        position = max(0, step - self.first)
        self.reports += [np.zeros((2, ages, 0)) for _ in range(position + 1 - len(self.reports))]
        if (missing := segments - self.reports[position].shape[2]) > 0:
            self.reports[position] = np.pad(self.reports[position], ((0, 0), (0, 0), (0, missing)))
        return self.reports[position]
