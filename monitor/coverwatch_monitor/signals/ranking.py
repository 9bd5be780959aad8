"""The `ranking` signal: the PDs no longer tell defaulters from the rest as they did."""

import numpy as np
from msgspec import field
from msgspec.structs import replace
from scipy.special import ndtr, ndtri

from coverwatch_monitor.arrays import Floats, Ints, empty, padded, ratio
from coverwatch_monitor.data.impact import Impact
from coverwatch_monitor.data.vintage_sums import VintageSums
from coverwatch_monitor.signals.base import (
    AlertDetails,
    AlertTransition,
    Readings,
    ReadingsChart,
    Signal,
    SignalResult,
    SignalSpec,
)
from coverwatch_monitor.signals.common.budget import yearly_rate
from coverwatch_monitor.signals.common.vintage_alerts import DatedScan, LoansFrom, VintageAlerts, scan_limits, shown
from coverwatch_monitor.signals.events import CohortMatured, DefaultsReported, MonthCompleted
from coverwatch_monitor.stats.default_slope import DefaultSlopes, residuals, risk_sums
from coverwatch_monitor.stats.default_timing import oldest_age
from coverwatch_monitor.stats.detection.onset_scan import scan_slopes
from coverwatch_monitor.times import MONTH, YEAR
from coverwatch_monitor.tracks.baseline import Baseline
from coverwatch_monitor.tracks.context import EvaluationContext
from coverwatch_monitor.tracks.early.open_book import (
    DEFAULTS,
    EXPECTED,
    PD_SUM,
    RESIDUAL,
    VARIANCE,
    AccountReports,
    vintage_width,
)

_FEWEST_REFERENCE_DEFAULTS = 30
_MOST_MATURED_VINTAGES = 120
_CROSSINGS = 16
_LOANS = PD_SUM + 1  # one more sum for the matured vintages


class RankingSignal(Signal, tag="ranking"):
    """Tests which loans default, given how many do, so that a rise in defaults is no loss of ranking.

    It scans the open vintages as their defaults are reported. Where they come only at the horizon, it scans the last
    year's matured cohorts instead.
    """

    spec = SignalSpec(
        "ranking",
        headline="The PDs no longer rank as they did in {place}",
        advice="Check that the scores belong to these loans, and that no input has lost its meaning. Recalibrating "
        "will not help: the model needs rebuilding, and until then the cut-off keeps out less risk than it seems to.",
        share=0.045,
        book_share=0.65,
        needs_pd=True,
        reset_on="outcomes",
        role="outcome",
        priority=25,
        charts=(
            ReadingsChart(
                "Evidence of lost ranking",
                "It grows while the loans that default have lower PDs than expected.",
                "percent",
            ),
        ),
    )

    alerts: VintageAlerts = field(default_factory=VintageAlerts)
    matured: VintageSums = field(default_factory=VintageSums)
    watches_reports: bool = False
    # For each open alert: the matured loans since its onset, and the sums over them of their month's AUC.
    confirmed: Floats = empty(np.float64, 2)

    def on_defaults_reported(self, context: EvaluationContext, event: DefaultsReported) -> SignalResult | None:
        self.watches_reports = not event.off_because
        if event.reports is None:
            return None
        if isinstance(reports := event.reports, AccountReports):
            look = reports.look
            return self._scan(
                context, reports.by_period, look.slopes, event.baseline, lambda _, s: round(look.accounts[s])
            )
        book = reports.book

        def loans_from(found: DatedScan, segment: int) -> int:
            return found.loans_from(segment, book.open_loans.cohorts, book.open_loans.table(len(context.segments)))

        return self._scan(context, book.vintages, book.slopes, event.baseline, loans_from)

    def on_cohort_matured(self, context: EvaluationContext, event: CohortMatured) -> SignalResult | None:
        members, loans, slopes = event.cohort.usable, event.cohort.loans, event.open_book.slopes
        if self.watches_reports or event.in_reference or event.superseded or not len(members.loan):
            return None
        count, width = len(context.segments), vintage_width(context.settings)
        newest = context.period // width
        span = max(context.settings.calendar.periods_in(YEAR), oldest_age(context.settings))
        sums = self.matured.cover(newest - min(span // width, _MOST_MATURED_VINTAGES), newest, count, _LOANS + 1)[:, -1]
        risks, bad = risk_sums(members, loans.pd), members.where(loans.outcome[members.loan] == 1)
        residual, variance = residuals(loans.pd[bad.loan], risks[bad.segment])
        residual -= slopes.of_segments(count)[0][bad.segment] * variance
        sums += (
            np.array(
                [
                    bad.counts,
                    risks[:, 1],
                    bad.sum(residual),
                    bad.sum(variance),
                    bad.sum(loans.pd[bad.loan]),
                    risks[:, 0],
                ]
            )
            / context.overlap
        )

        def loans_from(found: DatedScan, segment: int) -> int:
            return int(self.matured.sums[_LOANS, int(found.scan.onset[segment]) :, segment].sum())

        return self._scan(context, self.matured, slopes, event.baseline, loans_from)

    def on_month_completed(self, context: EvaluationContext, event: MonthCompleted) -> None:
        """Note the Gini of each open alert's loans as they mature. Its next update quotes it."""
        month, firing = event.backtests["month"], np.flatnonzero(self.alerts.firing)
        self.confirmed = padded(self.confirmed, len(context.segments))
        begun = context.settings.calendar.end(context.period) - MONTH
        for segment in firing[self.alerts.onsets.times[firing, 0] <= begun] if len(firing) else ():
            if not np.isnan(month["auc"][segment]):
                self.confirmed[segment] += month["n"][segment] * np.array([1, month["auc"][segment]])

    def forget(self, segment: Ints) -> None:
        self.alerts.clear(segment)

    def _scan(
        self,
        context: EvaluationContext,
        vintages: VintageSums,
        slopes: DefaultSlopes,
        baseline: Baseline,
        loans_from: LoansFrom,
    ) -> SignalResult | None:
        if slopes.defaults < _FEWEST_REFERENCE_DEFAULTS or baseline.too_steep:
            return None
        count, sums = len(context.segments), vintages.sums
        usual, variance = slopes.of_segments(count)
        expected = sums[EXPECTED] * baseline.rate_factor[:count]
        alerted = self.alerts.onsets.positions(context, vintages)
        scan = scan_slopes(sums[DEFAULTS], expected, (sums[RESIDUAL], sums[VARIANCE], sums[PD_SUM]), variance, alerted)
        found = DatedScan(context, vintages, scan)
        evidence = scan.evidence / scan_limits(context, yearly_rate(context, self.spec, np.arange(count)), _CROSSINGS)
        changes, resolved = self.alerts.update(found, evidence)
        self.confirmed = padded(self.confirmed, count)
        transitions = [AlertTransition(context.segments.names[segment]) for segment in resolved]
        for segment, change in changes:
            self.confirmed[segment] *= change == "updated"
            accounts = [
                self._account(found, s, usual[s], baseline.auc[s, 0], loans_from(found, s))
                for s in (segment, found.scope(segment, change, self.alerts.firing))
            ]
            own, cause = accounts
            message = (
                f"The PDs rank worse than in the reference in {context.place(segment)}, among {own.loans:,} "
                f"{context.loans_made} since {context.date(own.onset)}. {own.usual} This test looks at which loans "
                "defaulted, not at how many, so the outcomes changed, not just the population."
            )
            cause = replace(cause, evidence=float(evidence[segment]))
            details = AlertDetails(
                "critical", "outcomes", evidence[segment], 1.0, own.onset, own.loans or 0, message, cause
            )
            transitions.append(AlertTransition(context.segments.names[segment], details=details, change=change))
        rows = shown(self.alerts.firing)
        return SignalResult(transitions, [Readings(rows, sums[DEFAULTS].sum(axis=0)[rows], evidence[rows], high=1)])

    def _account(self, found: DatedScan, segment: int, usual: float, reference_auc: float, loans: int) -> Impact:
        context, scan = found.context, found.scan
        if not self.alerts.firing[segment]:
            self.alerts.onsets.clear(segment)
        onset, earliest = self.alerts.onsets.of(found, segment)
        kept = float(np.clip(1 + scan.observed[segment] / scan.expected[segment] / max(1 + usual, 0.1), -1, 1))
        sentence = f"The link between a higher PD and more defaults is {kept:.2f} times as strong as in the reference."
        what = f"the PDs have kept only {max(kept, 0):.0%} of their power to rank"
        if not np.isnan(reference_auc):
            # For normal log odds, the separation of defaulters from the rest is in proportion to the slope.
            before, now = 2 * reference_auc - 1, 2 * float(ndtr(kept * ndtri(min(reference_auc, 0.999)))) - 1
            what = f"Gini has fallen from {before:.2f} to about {max(now, 0):.2f}"
            what += "" if context.settings.is_repeated else " among loans made"
        if self.confirmed[segment, 0]:
            matured = 2 * float(ratio(self.confirmed[segment, 1], self.confirmed[segment, 0])) - 1
            sentence += (
                f" The {self.confirmed[segment, 0]:,.0f} of these loans that have matured have a Gini of {matured:.2f}."
            )
        title = what + context.where_and_since(segment, onset)
        scope = context.segments.names[segment]
        return Impact(
            title=title, scope=scope, onset=onset, earliest=earliest, usual=sentence, size=1 - kept, loans=loans
        )
