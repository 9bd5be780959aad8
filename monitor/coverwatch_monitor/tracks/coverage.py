"""Following coverage under one reference: its baseline, the drift track, the served thresholds and the open loans."""

from dataclasses import dataclass

import numpy as np
from msgspec import field

from coverwatch_monitor.arrays import Bools, Floats, Ints, padded
from coverwatch_monitor.data.cohort import Cohort
from coverwatch_monitor.data.loans import UNLABELLED, Exit, Loans
from coverwatch_monitor.data.rescoring import reference_overlap
from coverwatch_monitor.data.results import Columns, ResultRows
from coverwatch_monitor.data.segments import ALL, SegmentMembership, Segments
from coverwatch_monitor.saved import SavedState
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.stats.aci import Aci
from coverwatch_monitor.stats.weights import in_loans
from coverwatch_monitor.tracks.baseline import Baseline
from coverwatch_monitor.tracks.context import EvaluationContext
from coverwatch_monitor.tracks.expected.book import Members
from coverwatch_monitor.tracks.expected.table import ExpectedDefaults
from coverwatch_monitor.tracks.expected.tally import EXPECTED, Tally
from coverwatch_monitor.tracks.label_thresholds import LabelTrack
from coverwatch_monitor.tracks.learned import Learned
from coverwatch_monitor.tracks.thresholds import ServingTrack

_DRIFT_COLUMNS = ("reference_coverage", "aci_coverage", "alpha_t", "alpha_min", "alpha_max", "band_low", "band_high")


@dataclass(frozen=True)
class DriftLevels:
    """The drift track after a cohort, for each of its segments that has a complete reference."""

    segment: Ints
    alpha_t: Floats
    mean: Floats  # of the level over the cohort
    reference_size: Ints
    loans: Ints
    defaults: Floats
    expected: Floats  # defaults, by the reference's calibration curve
    monthly: float  # the relative variance of defaults between months


class OutcomeTracks(SavedState):
    """All that follows outcomes under one reference."""

    first_period: int
    learn_until: int  # cohorts before this period join the reference
    learning: bool = True
    baseline: Baseline = field(default_factory=Baseline)
    drift: Aci = field(default_factory=Aci)
    serving: ServingTrack = field(default_factory=ServingTrack)
    expected: ExpectedDefaults = field(default_factory=ExpectedDefaults)
    by_label: list[LabelTrack] = []  # under `per_label` these serve, and `serving` stays empty

    @classmethod
    def starting(cls, settings: ModelSettings, first_period: int, learn_until: int) -> "OutcomeTracks":
        by_label = [LabelTrack(0), LabelTrack(1)] if settings.per_label else []
        return cls(first_period, learn_until, expected=ExpectedDefaults.starting(settings), by_label=by_label)

    @property
    def can_serve(self) -> bool:
        return bool(self.baseline.ready.any())

    def thresholds(self, segment_count: int) -> Floats:
        """Return each segment's threshold, or a column for each label. NaN stands for one that is warming up."""
        if not self.by_label:
            return self.serving.threshold
        return np.column_stack([padded(track.serving.threshold, segment_count, np.nan) for track in self.by_label])

    def add_reference(self, settings: ModelSettings, loans: Loans, members: SegmentMembership) -> None:
        # Only accepted loans will ever be labelled, so only accepted loans may be the yardstick.
        comparable = loans.accepted & (loans.outcome != UNLABELLED)
        self.baseline.grow(members.segment_count)
        self.baseline.overlap = reference_overlap(settings, loans)
        for track in self.by_label:
            track.gather(loans, loans.scores(settings.conformal), members.where(comparable[members.loan]))
        wanted = comparable[members.loan] & ~self.baseline.ready[members.segment]
        self.baseline.gather(loans, loans.scores(settings.conformal), members.where(wanted))
        if settings.has_pd:
            self.expected.book.learn_timing(settings, loans.take(comparable))
            self.gather_excluded(settings, loans, members.where(loans.exits_by(Exit.EXCLUDED)[members.loan]))

    def gather_excluded(self, settings: ModelSettings, loans: Loans, excluded: SegmentMembership) -> None:
        """Add a reference's excluded loans to its curves. The open loans hold such too, before anyone can tell."""
        if len(excluded.loan):
            watched = in_loans(loans.weights) * self.expected.book.watched_share(settings, loans)
            rows = np.column_stack([loans.pd, np.zeros((len(loans), 2)), watched])
            self.baseline.excluded.add(excluded.where(watched[excluded.loan] > 0), rows)

    def learn_habits(self, context: EvaluationContext, loans: Loans, members: SegmentMembership) -> None:
        """Learn from a reference's rows when defaults come, and how they vary. Call it once its curves are fitted."""
        if context.settings.has_pd:
            comparable = (loans.accepted & (loans.outcome != UNLABELLED))[members.loan]
            self.expected.book.learn_reference(context, (loans, members.where(comparable)), self.baseline.chances)

    def inherit(self, settings: ModelSettings, segments: Segments, learned: Learned) -> None:
        """Start from what an earlier state learned of the same reference."""
        if learned.dated_defaults is not None:
            self.expected.book.inherit(learned.dated_defaults)
        if learned.chances is not None:
            chances, names = learned.chances
            self.baseline.chances = chances.for_segments(np.array([segments.positions.get(n, -1) for n in names]))
        for track in self.by_label:
            track.inherit(settings, segments, learned.label_scores.get(track.label, {}), self.first_period - 1)
        if (completed := self.baseline.inherit(settings, segments, learned.baselines)) and not self.by_label:
            self.serving.start(settings, self.first_period - 1, completed, self.baseline.threshold)

    def finish_learning(self, settings: ModelSettings, segments: Segments, out: ResultRows) -> None:
        valid_from = settings.calendar.start(self.learn_until)
        self.learning = False
        self.baseline.accept_levels(settings, segments, valid_from, out)
        self._complete(settings, segments, self.learn_until - 1, out)

    def follow(
        self, context: EvaluationContext, cohort: Cohort, tally: Tally | None
    ) -> tuple[Columns, DriftLevels | None]:
        """Move both ACI levels through a cohort. Returns the drift track's columns of `coverage`, and its levels."""
        settings, usable = context.settings, cohort.usable
        self.baseline.grow(usable.segment_count)
        ready = self.baseline.ready[usable.segment]
        columns: Columns = {name: np.full(usable.segment_count, np.nan) for name in _DRIFT_COLUMNS}
        columns["status"] = np.where(
            cohort.incomplete, "incomplete", np.where(self.baseline.ready, "judged", "warming_up")
        )
        held = cohort.incomplete & self.baseline.ready
        if held.any():
            columns["alpha_t"][held] = self.drift.levels(len(held), settings.alpha, settings.gamma)[held]
        levels = self._follow_drift(context, cohort, usable.where(ready), tally, columns) if ready.any() else None
        return columns, levels

    def learn(self, context: EvaluationContext, cohort: Cohort) -> None:
        """Add a judged cohort to the references that are still warming up."""
        usable = cohort.usable
        if usable.counts[ALL] and context.settings.has_pd:
            self.expected.book.learn_matured(context, cohort.loans, in_reference=self.learning)
        if self.learning:
            gathered = (context.period + 1 - self.first_period) * context.settings.calendar.length
            self.baseline.overlap = min(context.overlap, context.rescoring.scores_in(context.settings, gathered))
        if not (ready := self.baseline.ready[usable.segment]).all():
            self.baseline.gather(cohort.loans, cohort.score, usable.where(~ready))
        for track in self.by_label:
            track.gather(cohort.loans, cohort.score, usable)
        if not self.learning and (self.by_label or not ready.all()):
            self._complete(context.settings, context.segments, context.period, context.out)

    def open_cohort(self, context: EvaluationContext, accepted: Members) -> None:
        if context.settings.has_pd:
            in_reference = context.period < self.learn_until
            self.expected.book.add(context, accepted, self.baseline.chances, in_reference=in_reference)

    def follow_reports(
        self, context: EvaluationContext, defaults: Members, left: Members, alerted: Bools
    ) -> Tally | None:
        """Take in a period's reported defaults, and the loans that have left without one."""
        if not context.settings.has_pd:
            return None
        self.baseline.grow(len(context.segments))
        off, chances = bool(self.why_reports_are_unusable(context)), self.baseline.chances
        tally = self.expected.close(context, defaults, chances, alerted, off=off)
        if len(left[0]):
            self.expected.book.remove(context, left, chances)
        return tally

    def tally_of(self, context: EvaluationContext, cohort: Cohort, excluded: Members) -> Tally | None:
        """Return a matured cohort's actual and expected defaults, unless it is part of the reference or has none."""
        settings = context.settings
        if settings.has_pd and self.learning:
            self.gather_excluded(settings, *excluded)
        if not settings.has_pd or self.learning or self.baseline.lacks_level(settings) or not len(cohort.usable.loan):
            return None
        return self.expected.matured(context, cohort, excluded, self.baseline.chances)

    def why_reports_are_unusable(self, context: EvaluationContext) -> str:
        """Return why defaults cannot be watched before maturity, or an empty text if they can."""
        if not context.settings.has_pd:
            return "the model predicts no defaults"
        if self.expected.book.needs_reference and (self.learning or self.baseline.lacks_level(context.settings)):
            return "the reference's loans have not matured yet"
        return self.expected.book.why_unusable(context)

    def _follow_drift(
        self,
        context: EvaluationContext,
        cohort: Cohort,
        members: SegmentMembership,
        tally: Tally | None,
        columns: Columns,
    ) -> DriftLevels:
        settings, loans, segment = context.settings, cohort.loans, members.present
        score = self.baseline.tied(cohort.score)[members.loan]
        p_values = self.baseline.p_values(members.segment, score, loans.draw[members.loan])
        path = self.drift.update(members, p_values, settings.alpha, settings.gamma)
        for track in self.by_label:
            track.update(settings, context.period, cohort)
        if not self.by_label:
            self.serving.update(settings, context.period, members, cohort.score, loans.draw)

        columns["reference_coverage"] = members.mean(score <= self.baseline.threshold[members.segment])
        columns.update(aci_coverage=path.coverage, alpha_min=path.lowest, alpha_max=path.highest)
        columns["alpha_t"][segment] = path.last[segment]
        if tally is not None:  # it allows for the season, and for loans that were sold in good standing
            expected = tally.total(EXPECTED) * context.overlap
        else:
            pd = loans.pd[members.loan] if settings.has_pd else np.zeros(len(members.loan))
            expected = members.sum(self.baseline.chances.of(pd, members.segment) * settings.has_pd)
        return DriftLevels(
            segment,
            alpha_t=path.last[segment],
            mean=path.mean[segment],
            reference_size=self._reference_size(context, members)[segment],
            loans=members.counts[segment],
            defaults=members.sum(loans.outcome[members.loan])[segment],
            expected=expected[segment],
            monthly=self.expected.book.monthly(context),
        )

    def _reference_size(self, context: EvaluationContext, members: SegmentMembership) -> Ints:
        """Return the independent loans that each segment's reference is worth.

        The same accounts come back in each cohort, so their own luck does not average out either.
        """
        if not context.settings.is_repeated:
            return self.baseline.sizes
        accounts = members.counts
        doubt = self.baseline.overlap / np.maximum(self.baseline.sizes, 1) + 1 / np.maximum(accounts, 1)
        return np.ceil(1 / doubt).astype(np.int64)

    def _complete(self, settings: ModelSettings, segments: Segments, last_cohort: int, out: ResultRows) -> None:
        completed = self.baseline.complete(settings, segments, settings.calendar.end(last_cohort), out)
        self.expected.follow_curves(self.baseline.chances)
        for track in self.by_label:
            track.start(settings, last_cohort, self.baseline.ready)
        if completed and not self.by_label:
            self.serving.start(settings, last_cohort, completed, self.baseline.threshold)
