"""The `early_defaults` signal: more defaults are being reported than open loans should give by now."""

import dataclasses

import numpy as np
from msgspec import field
from msgspec.structs import replace
from scipy.special import kl_div

from coverwatch_monitor.arrays import Floats, Ints
from coverwatch_monitor.data.impact import Impact
from coverwatch_monitor.data.results import Columns
from coverwatch_monitor.data.segments import ALL
from coverwatch_monitor.signals.base import AlertDetails, AlertTransition, Signal, SignalResult, SignalSpec
from coverwatch_monitor.signals.common.budget import yearly_rate
from coverwatch_monitor.signals.common.cusum import LOG_RATIOS, RATIOS, Cusum, DefaultEvidence, Rise, Stretch
from coverwatch_monitor.signals.common.vintage_alerts import (
    RECOVERY_LIMIT,
    DatedScan,
    Onsets,
    onset_variance,
    scan_limits,
)
from coverwatch_monitor.signals.events import DefaultsReported, StepEnded
from coverwatch_monitor.stats.calibration_offset import CENTRE, HIGH, is_unbounded
from coverwatch_monitor.stats.detection.onset_scan import scan_counts
from coverwatch_monitor.times import MONTH, to_datetime
from coverwatch_monitor.tracks.baseline import Baseline
from coverwatch_monitor.tracks.context import EvaluationContext
from coverwatch_monitor.tracks.early.open_book import DEFAULTS, EXPECTED, AccountReports, Reports
from coverwatch_monitor.tracks.early.projections import Projection, project, write_projection

# Of the budget of the whole book, and of a segment. The scan over vintages has the rest.
_CALENDAR_PARTS = 0.15, 0.59
_CROSSINGS = 25
# In log likelihood. A chart's stretch was picked for being high, and among more starts than the vintages offer.
_CLEARLY_BETTER = 1.0
# Among more segments than this, only the whole book and those with an alert are projected.
_MOST_PROJECTED = 30
_LOWEST_LEVEL = 0.01
_CLEAR_GAP = 2.5  # standard errors
# The standard errors by which the level that accounts are held to lies above the one learned.
_LEVEL_MARGIN = 1.5
_ALLOWS = "The expected number allows for each loan's PD and age, so the outcomes changed, not just the population."


class EarlyDefaultsSignal(Signal, tag="early_defaults"):
    """Compares reported defaults with those that the open loans' PDs and ages predict.

    A Poisson CUSUM by calendar sees a change in the whole open book. A scan by vintage sees one in new lending.
    """

    spec = SignalSpec(
        "early_defaults",
        headline="Open loans are defaulting too fast in {place}",
        advice="Rule out a change in how defaults are reported. If only new lending is affected, look at what changed "
        "in underwriting; if the whole open book is, at the economy. Review the cut-off before these loans mature.",
        share=0.32,
        book_share=0.5,
        needs_reports=True,
        reset_on="outcomes",
        role="outcome",
        priority=20,
        charts=("evidence", "vintages"),
    )

    cusum: Cusum = field(default_factory=Cusum)
    onsets: Onsets = field(default_factory=Onsets)  # of the alerts that concern new lending
    off_because: str | None = None
    projected_month: int = 0
    overdue: float = 0.0  # the reports that the book's last look clearly lacked

    def on_step_ended(self, context: EvaluationContext, event: StepEnded) -> None:
        if event.off_because != self.off_because:
            self.off_because = event.off_because
            context.out.add("signal_states", ["all"], signal=self.spec.name, off_because=event.off_because)

    def on_defaults_reported(self, context: EvaluationContext, event: DefaultsReported) -> SignalResult | None:
        if isinstance(reports := event.reports, AccountReports):
            return self._on_accounts(context, reports)
        if event.flow is None or reports is None or not reports.book.open_loans.cohorts:
            return None
        # Where every loan of the reference defaulted, no number of defaults is a rise.
        factor = np.where(is_unbounded(event.baseline.levels[:, HIGH]), 0, event.baseline.rate_factor)
        factor[event.baseline.lacks_level(context.settings)] = 0
        evidence = self._evidence(
            context, reports.first_period, *_by_calendar(context, reports, factor * event.flow.season[1])
        )
        found, segment = _by_vintage(context, reports, factor, self.onsets), evidence.segment
        rate, part = yearly_rate(context, self.spec, segment), np.where(segment == ALL, *_CALENDAR_PARTS)
        by_vintage = found.scan.evidence[segment] / scan_limits(context, rate * (1 - part), _CROSSINGS)
        # The older loans can make the whole open book look normal while the new ones are not.
        held = (self.onsets.times[:, 0] > 0) & (found.scan.recovery < RECOVERY_LIMIT)
        held = held[segment] | (by_vintage >= 0.5)
        figures, recoveries, rises = self.cusum.update(context, evidence, rate * part, by_vintage, held)
        self.onsets.clear(np.flatnonzero(~self.cusum.firing))
        _write_charts(context, segment, figures)

        projections: dict[int, Projection] = {}
        transitions = [self._alert(context, rise, found, reports, event.baseline, projections) for rise in rises]
        self._write_projections(context, reports, event.baseline, projections)
        return SignalResult(recoveries + [one for one in transitions if one is not None])

    def forget(self, segment: Ints) -> None:
        self.cusum.clear(segment)

    def _evidence(
        self,
        context: EvaluationContext,
        first_period: int,
        segment: Ints,
        defaults: Floats,
        mean: Floats,
        bound: Floats,
    ) -> DefaultEvidence:
        """Weigh a look's defaults. Those that make up for a clear gap in the one before were only held up."""
        if len(segment) and segment[0] == ALL:
            late = 1 + np.clip(defaults[0] - bound[0], 0, self.overdue) / bound[0]
            noise = np.sqrt(mean[0] + (context.settings.normal_variation * mean[0]) ** 2)
            self.overdue = float((mean[0] - defaults[0]) * (defaults[0] < mean[0] - _CLEAR_GAP * noise))
            mean, bound = mean * late, bound * late
        # The bound guards against a false rise; for a fall the same margin lies on the other side.
        expected = np.where(RATIOS > 1, bound[:, None], np.maximum(2 * mean - bound, 0)[:, None])
        return DefaultEvidence(
            segment,
            np.full(len(segment), first_period),
            loans=np.zeros(len(segment)),  # the same loans are open at every look, so they do not add up
            defaults=defaults,
            expected=bound,
            information=bound,
            log_likelihood=defaults[:, None] * LOG_RATIOS - (RATIOS - 1) * expected,
        )

    def _on_accounts(self, context: EvaluationContext, reports: AccountReports) -> SignalResult:
        """Watch by calendar alone: every account has a recent score, so none is newer than the others."""
        look, segment = reports.look, np.flatnonzero(reports.expected > 0)
        mean = reports.expected[segment]
        bound = mean * (1 + _LEVEL_MARGIN * np.sqrt(look.doubt[segment]))
        evidence = self._evidence(context, reports.first_period, segment, look.events[segment], mean, bound)
        figures, transitions, rises = self.cusum.update(context, evidence, yearly_rate(context, self.spec, segment))
        _write_charts(context, segment, figures)
        for rise in rises:
            own, accounts = rise.own, round(look.accounts[rise.own.segment])
            impact = rise.impact(
                context,
                f"accounts have defaulted {rise.cause.times} as fast as predicted",
                context.settings.horizon_micros,
            )
            message = (
                f"Defaults are being reported faster than expected in {context.place(own.segment)}: {own.defaults:,} "
                f"since {context.date(own.since)} among {accounts:,} accounts, where {own.comparison}. The expected "
                "number allows for each account's latest PD, so the outcomes changed, not just the population."
            )
            impact = replace(impact, loans=round(look.accounts[rise.cause.segment]))
            transitions.append(rise.transition(context, message, accounts, impact))
        return SignalResult(transitions)

    def _alert(
        self,
        context: EvaluationContext,
        rise: Rise,
        found: DatedScan,
        reports: Reports,
        baseline: Baseline,
        projections: dict[int, Projection],
    ) -> AlertTransition | None:
        """Word an alert by whichever fits better: a change in new lending, or one in the whole open book."""
        segment, change, open_loans = rise.own.segment, rise.change, reports.book.open_loans
        table = open_loans.table(len(context.segments))
        if change == "superseded" and self.onsets.is_known(segment) and not _calendar_fits_better(rise, found):
            change = "updated"  # the open book's defaults climb by themselves as the bad vintages age
        if change == "updated" and self.onsets.has_new_cause(found, segment):
            change = "superseded"
        if change != "updated":
            self.onsets.clear(segment)
        scope = found.scope(segment, change, self.cusum.firing)
        if self._concerns_new_lending(rise, found, scope):
            own, cause = (self._vintages(found, one, open_loans.cohorts, table, baseline) for one in (segment, scope))
            impact = Impact(
                title=f"new loans have defaulted {cause.times} as fast as predicted"
                + context.where_and_since(cause.segment, cause.since),
                scope=context.segments.names[cause.segment],
                onset=cause.since,
                earliest=self.onsets.of(found, cause.segment)[1],
                usual=cause.sentence,
                size=max(cause.ratio - 1, 0.01),
                loans=cause.loans,
                excess_defaults=cause.defaults - cause.expected,
                evidence=float(rise.evidence),
            )
            counted = f"{own.defaults:,} among {own.loans:,} loans made since {context.date(own.since)}"
            message = f"{counted}, where {own.comparison}. It concerns new lending."
        else:
            own, cause = (
                dataclasses.replace(one, loans=int(table[:, one.segment, 0].sum())) for one in (rise.own, rise.cause)
            )
            what = f"the whole open book has defaulted {cause.times} as fast as predicted"
            impact = replace(rise.impact(context, what, lag=context.settings.horizon_micros), loans=cause.loans)
            counted = f"{own.defaults:,} since {context.date(own.since)} among {own.loans:,} loans not yet mature"
            message = f"{counted}, where {own.comparison}. It concerns the whole open book."
        if change == "updated" and cause.ratio <= 1:  # nothing is left to tell, so its last account stands
            return None
        projections[cause.segment] = projection = self._project(context, reports, baseline, cause.segment)
        impact = replace(impact, usual=f"{impact.usual} {_outlook(context, projection, impact.onset)}".strip())
        message = f"Defaults are being reported faster than expected in {context.place(segment)}: {message} {_ALLOWS}"
        details = AlertDetails("critical", "outcomes", rise.evidence, 1.0, own.since, own.loans, message, impact)
        return AlertTransition(context.segments.names[segment], details=details, change=change)

    def _concerns_new_lending(self, rise: Rise, found: DatedScan, scope: int) -> bool:
        """Return whether the scan by vintage fits better. Once every open loan is new, the earlier answer stands."""
        segment = rise.own.segment
        if not found.scan.fit[segment]:
            return False
        was_new = rise.change == "updated" and self.onsets.is_known(segment)
        if scope < segment and self.cusum.firing[scope]:  # the wider alert has more defaults to tell by
            is_new = self.onsets.is_known(scope)
        elif rise.change == "updated" and found.scan.earliest[segment] <= 2:
            is_new = was_new
        else:
            may_be_new = was_new or rise.change != "updated" or found.is_clear(segment)
            is_new = may_be_new and not _calendar_fits_better(rise, found)
        if not is_new:
            self.onsets.clear(segment)
        return is_new

    def _vintages(
        self, found: DatedScan, segment: int, cohorts: list[int], table: Floats, baseline: Baseline
    ) -> Stretch:
        """Return the open vintages from the onset that the alert names, which may be older than the scan's best."""
        if not self.cusum.firing[segment]:
            self.onsets.clear(segment)
        since = self.onsets.of(found, segment)[0]
        first = max(found.position_of(since), 0)
        defaults, expected = found.vintages.sums[[DEFAULTS, EXPECTED], first:, segment].sum(axis=1)
        loans = found.loans_from(segment, cohorts, table, first)
        return Stretch(segment, since, loans, round(defaults), expected * baseline.rate_factor[segment])

    def _project(self, context: EvaluationContext, reports: Reports, baseline: Baseline, segment: int) -> Projection:
        current = None
        if self.cusum.firing[segment] and not self.onsets.is_known(segment):
            defaults, expected = self.cusum.since_onset(segment)
            current = defaults, expected / baseline.rate_factor[segment]
        # The level is a ratio of odds, which has no bounds where the reference's outcomes are all alike.
        level = np.clip(baseline.levels[segment, CENTRE], _LOWEST_LEVEL, max(1, baseline.rate_factor[segment]))
        return project(context, reports, segment, level, current)

    def _write_projections(
        self, context: EvaluationContext, reports: Reports, baseline: Baseline, projections: dict[int, Projection]
    ) -> None:
        """Write those that the alerts have quoted, and once a month the others."""
        month = context.settings.months.index(context.out.at)
        if month != self.projected_month:
            self.projected_month, count = month, len(context.segments)
            wanted = (
                range(count)
                if count <= _MOST_PROJECTED
                else [ALL, *np.flatnonzero(self.cusum.firing)[:_MOST_PROJECTED].tolist()]
            )
            projections = {
                segment: self._project(context, reports, baseline, segment) for segment in wanted
            } | projections
        for segment, projection in projections.items():
            write_projection(context, segment, projection)


def _calendar_fits_better(rise: Rise, found: DatedScan) -> bool:
    """Return whether a change in the whole open book clearly explains the defaults better than one in new lending."""
    by_calendar = kl_div(rise.own.defaults, max(rise.own.expected, 0.05)) * (rise.own.ratio > 1)
    return bool(by_calendar > found.scan.fit[rise.own.segment] + _CLEARLY_BETTER)


def _by_calendar(context: EvaluationContext, reports: Reports, factor: Floats) -> tuple[Ints, Floats, Floats, Floats]:
    """Return the segments with open loans, their defaults, those expected, and an upper bound on those."""
    open_loans, curve = reports.book.open_loans, reports.curve
    age = context.period - np.array(open_loans.cohorts, np.int64)
    gap, count = context.period + 1 - reports.first_period, len(context.segments)

    def expected(age: Ints) -> tuple[Floats, Floats]:
        return curve.expected(open_loans.weighted_pds(count, curve.passed(age) - curve.passed(age - gap)))

    mean, bound = expected(age)
    # Just after a batch, a feed is half a gap ahead of the average. That tells while the book is young or growing.
    if ahead := min(gap, context.settings.calendar.periods_in(MONTH)) // 2:
        bound = np.maximum(bound, expected(age + ahead)[1])

    segment = np.flatnonzero(bound * factor > 0)
    defaults = reports.members.counts[segment].astype(np.float64)
    return segment, defaults, (mean * factor)[segment], (bound * factor)[segment]


def _write_charts(context: EvaluationContext, segment: Ints, figures: Columns) -> None:
    """Write one row a look, as every segment with open loans is in every look."""
    names, arrays = tuple(context.segments.named(segment)), {name: row[None] for name, row in figures.items()}
    context.out.add("early_cusums", ["all"], period_start=context.start, segments=names, **arrays)


def _by_vintage(context: EvaluationContext, reports: Reports, factor: Floats, onsets: Onsets) -> DatedScan:
    vintages, curve = reports.book.vintages, reports.curve
    variance = onset_variance(context, vintages, curve.known, curve.defaults, context.settings.normal_variation)
    expected, margin = vintages.sums[EXPECTED] * factor, reports.margin * factor
    alerted = onsets.positions(context, vintages)
    scan = scan_counts(
        vintages.sums[DEFAULTS] * (factor > 0), expected, margin, variance, np.zeros(len(factor)), alerted
    )
    return DatedScan(context, vintages, scan)


def _outlook(context: EvaluationContext, projection: Projection, onset: int) -> str:
    """Put in a sentence the projection of the first whole month that is affected and far from mature."""
    if not len(projection.n):
        return ""
    wanted = (projection.month_start >= onset) & (projection.defaults < projection.projected * projection.n / 2)
    at = int(wanted.argmax()) if wanted.any() else -1
    month = to_datetime(projection.month_start[at], context.settings.calendar.zone)
    return (
        f"The loans of {month:%B %Y} are heading for a default rate of {projection.projected[at]:.1%} (90% interval "
        f"{projection.low[at]:.1%} to {projection.high[at]:.1%}), against a predicted {projection.predicted[at]:.1%}."
    )
