"""The `early_arrears` signal: new loans fall into arrears faster than their PDs allow."""

import numpy as np
from msgspec import field
from msgspec.structs import replace

from coverwatch_monitor.arrays import Floats, Ints, empty, padded, run_starts
from coverwatch_monitor.data.impact import Impact
from coverwatch_monitor.data.segments import ALL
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
from coverwatch_monitor.signals.common.vintage_alerts import (
    DatedScan,
    LoansFrom,
    VintageAlerts,
    onset_variance,
    scan_limits,
    shown,
)
from coverwatch_monitor.signals.events import ArrearsReported, ReferenceOpened
from coverwatch_monitor.stats.default_timing import oldest_age
from coverwatch_monitor.stats.detection.onset_scan import scan_counts
from coverwatch_monitor.times import DAY, MONTH
from coverwatch_monitor.tracks.context import EvaluationContext
from coverwatch_monitor.tracks.early.accounts import AccountEvents
from coverwatch_monitor.tracks.early.arrears import ArrearsRates
from coverwatch_monitor.tracks.early.open_book import vintage_width

_SEEN, _EXPECTED = range(2)
_FEWEST_LEARNED = 50
_LEAST_VARIATION = 0.02
_RECENT = 30 * DAY
_CROSSINGS = 60


class EarlyArrearsSignal(Signal, tag="early_arrears"):
    """Scans the open vintages' first arrears, which come months before their defaults."""

    spec = SignalSpec(
        "early_arrears",
        headline="New loans are falling behind too fast in {place}",
        advice="Rule out a change in billing or in how arrears are reported. Then look at what changed in underwriting "
        "at the onset: defaults follow in about two months.",
        share=0.095,
        book_share=0.8,
        needs_pd=True,
        needs_reports=True,
        reset_on="outcomes",
        role="outcome",
        priority=28,
        charts=(
            ReadingsChart(
                "Evidence of a rise in arrears",
                "It grows while new loans fall behind more often than their PDs and ages allow.",
                "percent",
            ),
        ),
    )

    rates: ArrearsRates = field(default_factory=ArrearsRates)
    vintages: VintageSums = field(default_factory=VintageSums)
    alerts: VintageAlerts = field(default_factory=VintageAlerts)
    older: Floats = empty(np.float64)  # fading sums of the older loans' arrears, and of those expected
    next_period: int | None = None
    accounts: AccountEvents = field(default_factory=AccountEvents)

    def on_reference(self, context: EvaluationContext, event: ReferenceOpened) -> None:
        if not context.settings.is_repeated:
            self.rates.add_reference(context.settings, event.loans, event.members)

    def on_arrears_reported(self, context: EvaluationContext, event: ArrearsReported) -> SignalResult | None:
        if context.settings.is_repeated:
            return self._on_accounts(context, event)
        settings, period, count = context.settings, context.period, len(context.segments)
        since, self.next_period = self.next_period, period + 1
        if since is None or not event.open_loans.cohorts:  # the first report may hold all that came before it
            return None
        cohorts, table = np.array(event.open_loans.cohorts), event.open_loans.table(count)
        members, position = event.open_loans.find(settings, event.loans, event.members)
        weights, (curve, known_ages), age = self.rates.weights(table), self.rates.curve(settings), period - cohorts
        # A feed that reports in batches is, just after one, half a gap ahead of the average.
        ages = age + np.array([[since - period], [1], [1 + (period - since + 1) // 2]])
        before, now, ahead = curve[np.clip(ages, 0, len(curve) - 1)]
        counted = (age[position] < known_ages) & (self.rates.events.sum() >= _FEWEST_LEARNED)
        expected = weights * ((now - before) * (self.rates.events.sum() >= _FEWEST_LEARNED))[:, None]

        width, (factor, doubt) = vintage_width(settings), self.rates.factors(count)
        sums, vintage = self.vintages.cover(cohorts[0] // width, period // width, count, 2), cohorts // width
        is_older = before >= curve[-1] / 2
        swing = self._swing(
            context,
            since,
            (counted & is_older[position] & (members.segment == ALL)).sum(),
            expected[is_older, ALL].sum(),
        )
        starts, margin = run_starts(vintage), np.zeros(sums.shape[1:])
        rows = vintage[starts] - self.vintages.first
        sums[_EXPECTED, rows] += np.add.reduceat(expected, starts) * factor * swing
        margin[rows] = (
            np.add.reduceat(weights * (ahead - now + curve[-1] / (self.rates.events.sum() + 1))[:, None], starts)
            * factor
        )
        self.vintages.add(_SEEN, vintage[position[counted]], members.segment[counted], 1.0)

        by_onset = onset_variance(
            context, self.vintages, curve, self.rates.events.sum(), self._variation(context, curve[-1])
        )
        result, evidence = self._scan(
            context, (margin, by_onset, doubt), lambda found, s: found.loans_from(s, event.open_loans.cohorts, table)
        )
        if not self.alerts.firing.any() and evidence.max() < 0.6:
            own = members.segment == ALL
            self._learn(context, (ages[0], ages[1]), weights[:, ALL], age[position[own]])
            self.rates.learn_risk(
                table[:, ALL].mean(axis=0), event.loans.pd[members.loan[own]], table[position[own], ALL]
            )
            self.rates.learn_segments(members.where(counted).counts, expected.sum(axis=0))
        return result

    def forget(self, segment: Ints) -> None:
        self.alerts.clear(segment)

    def _on_accounts(self, context: EvaluationContext, event: ArrearsReported) -> SignalResult | None:
        """Scan over the periods of the reports, as every account has a recent score."""
        settings, alerted = context.settings, context.firing(self.spec.name) | context.firing("early_defaults")
        if (look := self.accounts.close(context, event.open_loans, event.loans, event.members, alerted)) is None:
            return None
        width = vintage_width(settings)
        oldest, newest = (context.period - oldest_age(settings)) // width, context.period // width
        sums = self.vintages.cover(oldest, newest, len(context.segments), 2)
        sums[:, -1] += np.array([look.events, look.expected])
        months = np.arange(sums.shape[1], 0, -1) * width * 12 / settings.calendar.per_year
        by_onset = self._variation(context, 1) ** 2 / (1 + months / 10)
        allowances = np.zeros(sums.shape[1:]), by_onset, look.doubt
        return self._scan(context, allowances, lambda _, segment: round(look.accounts[segment]))[0]

    def _scan(
        self, context: EvaluationContext, allowances: tuple[Floats, Floats, Floats], loans_from: LoansFrom
    ) -> tuple[SignalResult, Floats]:
        """Return the alerts and readings, and each segment's evidence. `allowances` are as in `scan_counts`."""
        sums, alerted = self.vintages.sums, self.alerts.onsets.positions(context, self.vintages)
        found = DatedScan(context, self.vintages, scan_counts(sums[_SEEN], sums[_EXPECTED], *allowances, alerted))
        rate = yearly_rate(context, self.spec, np.arange(len(context.segments)))
        evidence = found.scan.evidence / scan_limits(context, rate, _CROSSINGS)
        transitions, rows = self._transitions(found, evidence, loans_from), shown(self.alerts.firing)
        readings = Readings(rows, sums[_SEEN].sum(axis=0)[rows], evidence[rows], high=1)
        return SignalResult(transitions, [readings]), evidence

    def _learn(self, context: EvaluationContext, passed: tuple[Ints, Ints], weights: Floats, ages: Ints) -> None:
        """Learn from the ages that each cohort has `passed` since the last report, and those of the loans in it."""
        size = oldest_age(context.settings) + 1
        entered, left = (np.bincount(np.clip(age, 0, size), weights, size + 1) for age in passed)
        self.rates.learn_ages(ages[ages < size], np.cumsum(entered - left)[:size])

    def _swing(self, context: EvaluationContext, since: int, seen: float, expected: float) -> float:
        """Return the factor by which the older loans' arrears are clearly up too, as in a season."""
        kept = np.exp(-(context.period + 1 - since) * context.settings.calendar.length / _RECENT)
        self.older = padded(self.older, 2) * kept + np.array([seen, expected])
        seen, expected = self.older
        clear = seen > expected + 2 * np.sqrt(expected / 2 + 1) and not self.alerts.firing.any()
        return float(seen / (expected + 1)) if clear else 1.0

    def _variation(self, context: EvaluationContext, per_default: float) -> float:
        """Return the variation between months: that of the defaults among the arrears, or more if they show it."""
        settings, (seen, expected) = context.settings, self.vintages.sums[:, :, ALL]
        assumed = max(settings.normal_variation / max(per_default, 1), _LEAST_VARIATION)
        step = max(1, settings.calendar.periods_in(MONTH) // vintage_width(settings))
        seen, expected = (np.add.reduceat(part, np.arange(0, len(part), step)) for part in (seen, expected))
        full = expected >= max(30, expected.max() / 4)
        if full.sum() < 6:
            return assumed
        gaps = np.log((seen[full] + 0.5) / (expected[full] + 0.5))
        measured = np.median((gaps - np.median(gaps)) ** 2) / 0.455 - 1.5 * (1 / expected[full]).mean()
        return max(assumed, float(np.sqrt(max(measured, 0))))

    def _transitions(self, found: DatedScan, evidence: Floats, loans_from: LoansFrom) -> list[AlertTransition]:
        context, (changes, resolved) = found.context, self.alerts.update(found, evidence)
        transitions = [AlertTransition(context.segments.names[segment]) for segment in resolved]
        for segment, change in changes:
            scope = found.scope(segment, change, self.alerts.firing)
            own, cause = (self._account(found, one, loans_from(found, one)) for one in (segment, scope))
            message = (
                f"Loans are falling into arrears faster than expected in {context.place(segment)}, among "
                f"{own.loans:,} {context.loans_made} since {context.date(own.onset)}. {own.usual} The expected "
                "number allows for each loan's PD and age, so the outcomes changed, not just the population."
            )
            cause = replace(cause, evidence=float(evidence[segment]))
            details = AlertDetails(
                "warning", "outcomes", evidence[segment], 1.0, own.onset, own.loans or 0, message, cause
            )
            transitions.append(AlertTransition(context.segments.names[segment], details=details, change=change))
        return transitions

    def _account(self, found: DatedScan, segment: int, loans: int) -> Impact:
        context, seen, expected = found.context, found.scan.observed[segment], found.scan.expected[segment]
        if not self.alerts.firing[segment]:
            self.alerts.onsets.clear(segment)
        (onset, earliest), times = self.alerts.onsets.of(found, segment), seen / max(expected, 0.05)
        whose = "accounts" if context.settings.is_repeated else "new loans"
        return Impact(
            title=f"{whose} have fallen behind {times:.1f} times as fast as usual"
            + context.where_and_since(segment, onset),
            scope=context.segments.names[segment],
            onset=onset,
            earliest=earliest,
            usual=f"{seen:,.0f} have fallen behind where {expected:,.1f} were expected ({times:.2f} times as many).",
            size=times - 1,
            loans=loans,
        )
