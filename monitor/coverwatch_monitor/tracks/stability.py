"""The stability track: how each closed period's applicants compare with the reference's."""

from dataclasses import dataclass, replace

import numpy as np
from msgspec import field

from coverwatch_monitor.arrays import Bools, Floats, Ints, empty, ratio
from coverwatch_monitor.data.loans import TEXT_FLOOR, UNRECORDED, Loans
from coverwatch_monitor.data.results import Columns, ResultRows
from coverwatch_monitor.data.segments import ALL, SegmentMembership, Segments
from coverwatch_monitor.data.sliding_window import Window
from coverwatch_monitor.data.values.codes import coded_column, special_values
from coverwatch_monitor.data.warmup_buffer import WarmupBuffer
from coverwatch_monitor.saved import SavedState
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.stats.binning import MISSING, Bins, BinTable, cut_bins
from coverwatch_monitor.stats.divergence import Divergences, divergences
from coverwatch_monitor.stats.pd_effects import pd_effects
from coverwatch_monitor.stats.weights import in_loans
from coverwatch_monitor.tracks.context import EvaluationContext

# PSI's limit allows for a small reference, so a declared one is used from this size rather than diluted.
FEWEST_DECLARED_ROWS = 50


@dataclass(frozen=True)
class Stability:
    """The trailing window beside the reference, for each of a period's segments that has bins."""

    segment: Ints
    measures: Divergences
    reference: Floats  # the reference's applicants in each bin. The period may go on to add bins, which these lack
    labels: list[str]
    spans: Ints  # as in `BinTable.spans`, with a row for each of these segments
    counts: Ints  # the window's applicants in each bin
    added: Floats  # and the period's own
    unknown: Bools  # where a variable was not recorded, in the window or the reference. It counts as unchanged

    def write(self, context: EvaluationContext, limits: Columns) -> None:
        figures = {name: getattr(self.measures, name) for name in ("psi", "ks", "cvm", "kl", "js", "bins")} | limits
        figures["missing"] = ratio(self.counts[self.spans[..., 0] + MISSING], self.measures.n)
        context.out.add(
            "stability",
            context.segments.named(self.segment),
            period_start=context.start,
            variables=context.settings.variables,
            n=self.measures.n[:, 0].astype(np.int64),
            reference_n=self.measures.reference_n[:, 0].round().astype(np.int64),
            **{name: np.where(self.unknown, np.nan, column) for name, column in figures.items()},
        )


class StabilityTrack(SavedState):
    """Freezes each segment's bins from its reference, and counts a trailing window of applicants into them."""

    bins: BinTable
    learn_until: int | None  # the first period that is monitored; None once the declared reference is in
    pool: WarmupBuffer = field(default_factory=WarmupBuffer)  # the variables, and then the weight
    pooled_texts: dict[float, str] = {}
    window: Window = field(default_factory=Window)
    inherited: dict[int, dict[str, Bins]] = {}  # for segments that still lack the bins of a new variable
    # For each variable that a reference did not record, its first values. Until they are enough, its bins are empty.
    late: dict[int, WarmupBuffer] = {}
    pd_effects: Floats = empty(np.float64)  # for the bins of `book_bins`, if the rows behind them were at hand

    @classmethod
    def starting(cls, settings: ModelSettings, learn_until: int) -> "StabilityTrack":
        return cls(BinTable.for_variables(len(settings.variables)), learn_until)

    def add_reference(self, settings: ModelSettings, loans: Loans, members: SegmentMembership) -> None:
        has_bins = self.bins.spans(members.segment_count)[:, 0, 1] > 0
        self._gather(variable_values(settings, loans), loans, members.where(~has_bins[members.segment]))

    def learned(self, segments: Segments, variables: tuple[str, ...]) -> dict[str, dict[str, Bins]]:
        """Return the bins of each segment that has any, by variable."""
        found = dict(self.inherited)
        for segment in np.flatnonzero(self.bins.spans(len(segments))[:, 0, 1]).tolist():
            columns = range(self.bins.layout.shape[1])
            found[segment] = {name: self.bins.bins_of(segment, c) for name, c in zip(variables, columns, strict=False)}
        return {
            segments.names[segment]: {name: bins for name, bins in by_name.items() if bins.counts.any()}
            for segment, by_name in found.items()
        }

    def book_bins(self) -> BinTable | None:
        """Return a copy of the whole book's bins alone, if it has any yet."""
        if not self.bins.spans(1)[ALL, 0, 1]:
            return None
        table = BinTable.for_variables(count := self.bins.layout.shape[1])
        table.add({ALL: [self.bins.bins_of(ALL, variable) for variable in range(count)]})
        return table

    def inherit(
        self, settings: ModelSettings, segments: Segments, learned: dict[str, dict[str, Bins]], at: int, out: ResultRows
    ) -> None:
        """Start from an earlier state's bins. A segment waits for rows only if a variable is new."""
        self.inherited = {
            segments.positions[name]: bins for name, bins in learned.items() if name in segments.positions
        }
        whole = [segment for segment, bins in self.inherited.items() if bins.keys() >= set(settings.variables)]
        self._add_bins(settings, segments, dict.fromkeys(whole, np.zeros((0, len(settings.variables) + 1))), at, out)

    def close(self, context: EvaluationContext, loans: Loans, members: SegmentMembership) -> Stability | None:
        """Take in a period's applicants. Segments without bins gather them; the others are measured."""
        settings, out, values = context.settings, context.out, variable_values(context.settings, loans)
        if self.learn_until is not None and context.period >= self.learn_until:
            self.learn_until = None
            self._freeze(context, min(settings.min_reference, FEWEST_DECLARED_ROWS), context.start, out)

        has_bins: Bools = self.bins.spans(members.segment_count)[:, 0, 1] > 0
        measured = has_bins[members.segment]
        stability = self._measure(context, loans, values, members.where(measured)) if measured.any() else None
        if not measured.all():
            waiting = members.where(~measured)
            self._gather(values, loans, waiting)
            _write_waiting(context, waiting, out)
            if self.learn_until is None:
                self._freeze(context, settings.min_reference, settings.calendar.end(context.period), out)
        return stability

    def _gather(self, values: Floats, loans: Loans, members: SegmentMembership) -> None:
        self.pool.add(members, np.column_stack([values, in_loans(loans.weights)]))
        self._keep_texts(values[members.loan], loans)

    def _gather_late(self, context: EvaluationContext, loans: Loans, members: SegmentMembership, lacks: Bools) -> None:
        """Gather the values of the variables that each segment's reference `lacks`, and cut bins once they suffice."""
        settings = context.settings
        values, valid_from = variable_values(settings, loans), settings.calendar.end(context.period)
        for column in np.flatnonzero(lacks.any(axis=0)).tolist():
            wanted = members.where(lacks[members.segment, column] & (values[members.loan, column] != UNRECORDED))
            buffer = self.late.setdefault(column, WarmupBuffer())
            buffer.add(wanted, values[:, [column]])
            self._keep_texts(values[wanted.loan, column], loans)
            released = buffer.release(settings.min_reference)
            name = settings.variables[column]
            if cut := {
                segment: self._cut(settings, name, rows[:, 0], np.ones(len(rows))) for segment, rows in released.items()
            }:
                self.bins.add({segment: [bins] for segment, bins in cut.items()}, column)
                _write_bins(context.segments, name, valid_from, cut, context.out)

    def _cut(self, settings: ModelSettings, variable: str, values: Floats, weights: Floats) -> Bins:
        return cut_bins(values, self.pooled_texts, list(special_values(settings, variable).values()), weights)

    def _keep_texts(self, pooled: Floats, loans: Loans) -> None:
        self.pooled_texts.update({code: loans.texts[code] for code in np.unique(pooled[pooled >= TEXT_FLOOR]).tolist()})

    def _freeze(self, context: EvaluationContext, fewest_rows: int, valid_from: int, out: ResultRows) -> None:
        self._add_bins(context.settings, context.segments, self.pool.release(fewest_rows), valid_from, out)

    def _add_bins(
        self, settings: ModelSettings, segments: Segments, rows: dict[int, Floats], valid_from: int, out: ResultRows
    ) -> None:
        if not rows:
            return
        cut = {}
        for segment, values in rows.items():
            inherited = self.inherited.pop(segment, {})
            cut[segment] = [
                inherited[name]
                if name in inherited
                else self._cut(settings, name, *_recorded(column, values[:, -1], settings))
                for name, column in zip(settings.variables, values.T[:-1], strict=True)
            ]
        self.bins.add(cut)
        if settings.has_pd and len(rows.get(ALL, ())) and (book := self.book_bins()) is not None:
            located = book.locate(np.ascontiguousarray(rows[ALL][:, :-1]), ALL)
            self.pd_effects = pd_effects(located, rows[ALL][:, 0], rows[ALL][:, -1], len(book.labels))
        if not any(buffer.chunks for buffer in (self.pool, *self.late.values())):
            self.pooled_texts = {}
        for column, variable in enumerate(settings.variables):
            filled = {s: bins[column] for s, bins in cut.items() if bins[column].counts.any()}
            _write_bins(segments, variable, valid_from, filled, out)

    def _measure(
        self, context: EvaluationContext, loans: Loans, values: Floats, members: SegmentMembership
    ) -> Stability:
        settings, segment = context.settings, members.present
        counts = self.bins.count(values, members.loan, members.segment)
        current = self.window.slide(context.period, counts, settings.window_periods(settings.stability_window))
        spans = self.bins.spans(members.segment_count)[segment]
        reference = self.bins.reference
        measures = divergences(current, reference, spans)
        if (self.bins.scales != 1).any():  # the tests go by a weighted reference's worth, but the sizes by its loans
            sizes = divergences(current, reference * self.bins.scales, spans)
            measures = replace(measures, psi=sizes.psi, kl=sizes.kl, js=sizes.js, cvm=sizes.cvm)
        unknown = (measures.n == 0) | (measures.reference_n == 0)
        if unknown.any():
            lacks = np.zeros((members.segment_count, values.shape[1]), bool)
            lacks[segment] = measures.reference_n == 0
            self._gather_late(context, loans, members, lacks)
            measures = _unchanged_where(unknown, measures)
        return Stability(segment, measures, reference, self.bins.labels, spans, current, counts.astype(float), unknown)


def variable_values(settings: ModelSettings, loans: Loans, variables: tuple[str, ...] | None = None) -> Floats:
    """Return a row for each loan, with a column for each of the model's variables, or of these. The PD is first."""
    variables = variables or settings.variables
    values = np.column_stack([loans.pd, *(coded_column(settings, loans, name) for name in variables[1:])])
    for name in loans.unrecorded.keys() & variables:
        values[loans.unrecorded[name], variables.index(name)] = UNRECORDED
    return values


def _recorded(column: Floats, weights: Floats, settings: ModelSettings) -> tuple[Floats, Floats]:
    """Return a reference's recorded values and their weights, or none if they are too few to stand for it."""
    recorded = column != UNRECORDED
    recorded &= recorded.sum() >= min(settings.min_reference, len(column) / 2)
    return column[recorded], weights[recorded]


def _unchanged_where(unknown: Bools, measures: Divergences) -> Divergences:
    return replace(
        measures,
        n=np.where(unknown, measures.n[:, :1], measures.n),
        reference_n=np.where(unknown, measures.reference_n[:, :1], measures.reference_n),
        psi=np.where(unknown, 0, measures.psi),
        likelihood_ratio=np.where(unknown, 0, measures.likelihood_ratio),
    )


def _write_waiting(context: EvaluationContext, members: SegmentMembership, out: ResultRows) -> None:
    segment: Ints = members.present
    unknown = np.full((len(segment), len(context.settings.variables)), np.nan)
    out.add(
        "stability",
        context.segments.named(segment),
        period_start=context.start,
        variables=context.settings.variables,
        n=members.counts[segment],
        reference_n=0,
        **dict.fromkeys(("psi", "ks", "cvm", "kl", "js", "bins", "missing", "psi_limit"), unknown),
    )


def _write_bins(segments: Segments, variable: str, valid_from: int, cut: dict[int, Bins], out: ResultRows) -> None:
    out.add(
        "bins",
        [segments.names[segment] for segment in cut],
        variable=variable,
        valid_from=valid_from,
        labels=[tuple(bins.labels) for bins in cut.values()],
        edges=[tuple(bins.edges.tolist()) for bins in cut.values()],
        reference_counts=[tuple((bins.counts * bins.scale).tolist()) for bins in cut.values()],
    )
