"""The loans that are not yet mature, and the defaults that are reported among them."""

from dataclasses import dataclass

import numpy as np
from msgspec import field

from coverwatch_monitor.arrays import Bools, Floats, Ints, empty, padded
from coverwatch_monitor.data.loans import Loans
from coverwatch_monitor.data.open_loans import OpenLoans, month_of
from coverwatch_monitor.data.segments import ALL, SegmentMembership
from coverwatch_monitor.data.vintage_sums import VintageSums
from coverwatch_monitor.jit import kernel
from coverwatch_monitor.saved import SavedState
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.stats.default_slope import DefaultSlopes, residuals
from coverwatch_monitor.stats.default_timing import (
    AgeCurve,
    ReportTiming,
    ages_at_report,
    oldest_age,
    report_ages,
)
from coverwatch_monitor.stats.seasons import Seasons
from coverwatch_monitor.tracks.context import EvaluationContext
from coverwatch_monitor.tracks.early.accounts import AccountEvents, AccountLook

# The sums that are kept for each open vintage and segment. The last three are over its defaulters.
DEFAULTS, EXPECTED, RESIDUAL, VARIANCE, PD_SUM = range(5)
_MOST_VINTAGES = 56
# Seasons are not learned while one of these has an alert on the whole book.
_ON_DEFAULTS = ("early_defaults", "missing_defaults")


def vintage_width(settings: ModelSettings) -> int:
    """Return the cohorts that make up a vintage: a week's, with daily periods and a horizon of a year."""
    return max(1, oldest_age(settings) // _MOST_VINTAGES)


@dataclass(frozen=True)
class Flow:
    """Each segment's defaults of one period, beside those that its open loans' PDs give."""

    first_period: int  # earlier than the period itself after a time without any events
    defaults: Floats
    expected: Floats  # without the season
    season: tuple[float, float]  # the factors from which to watch for a fall and for a rise


@dataclass(frozen=True)
class Reports:
    """The open book at the close of a period with reported defaults."""

    members: SegmentMembership  # of those that belong to an open cohort
    first_period: int  # the first since the last one with a report
    book: "OpenBook"
    curve: AgeCurve
    margin: Floats  # for each vintage and segment: expected defaults that may have been reported ahead of the curve


@dataclass(frozen=True)
class AccountReports:
    """A book of accounts at the close of a period with reported defaults, each counted once."""

    first_period: int  # the first since the last one with a report
    look: AccountLook
    expected: Floats  # since `first_period`
    by_period: VintageSums  # the sums that are otherwise kept by vintage


class OpenBook(SavedState):
    """Follows the open cohorts' defaults, and learns when and on which loans defaults are reported."""

    timing: ReportTiming = field(default_factory=ReportTiming)
    slopes: DefaultSlopes = field(default_factory=DefaultSlopes)
    seasons: Seasons = field(default_factory=Seasons)
    open_loans: OpenLoans = field(default_factory=OpenLoans)
    vintages: VintageSums = field(default_factory=VintageSums)
    months: VintageSums = field(default_factory=VintageSums)  # defaults and those expected, by month of scoring
    followed_from: int | None = None  # the period from which those sums are complete
    next_period: int | None = None
    unreported_from: int | None = None  # the first period since the last one with a reported default
    accounts: AccountEvents = field(default_factory=AccountEvents)
    unreported: Floats = empty(np.float64)  # the defaults that accounts should have had since then

    def add_reference(
        self, settings: ModelSettings, loans: Loans, members: SegmentMembership, usable: Bools, overlap: float
    ) -> None:
        if not len(self.timing.reference):
            self.timing.reference = report_ages(settings, loans.take(usable))
        if settings.has_pd:
            self.learn_slopes(settings, loans, members.where(usable[members.loan]), overlap)
        if settings.has_pd and not settings.is_repeated:
            self.seasons.add_reference(loans.take(usable))

    def learn_slopes(self, settings: ModelSettings, loans: Loans, labelled: SegmentMembership, overlap: float) -> None:
        ages = ages_at_report(settings, loans)
        self.slopes.learn(loans, labelled, ages, overlap)

    def close(
        self, context: EvaluationContext, defaults: Loans, members: SegmentMembership, first_cohort: int, off: bool
    ) -> tuple[Flow | None, Reports | None]:
        """Take in a period's reported defaults. Returns nothing while watching is `off`, and no reports without any.

        Waiting for a report keeps a feed that sends its defaults once a month from looking like a surge.
        """
        settings, period = context.settings, context.period
        first_period = period if self.unreported_from is None else self.unreported_from
        self.unreported_from = period + 1 if off or len(defaults) else first_period
        self.open_loans.forget(first_period - oldest_age(settings))
        since, self.next_period = period if self.next_period is None else self.next_period, period + 1
        if off:
            return None, None
        self.followed_from = since if self.followed_from is None else self.followed_from
        curve = self.timing.curve(settings)
        flow, margin = self._follow(
            context, curve, (since, first_period), *self.open_loans.find(settings, defaults, members), defaults
        )
        if not len(defaults):
            return flow, None
        oldest_cohort = max(first_cohort, period + 1 - int(curve.edges[-1]))
        followed = defaults.scored_at >= settings.calendar.start(oldest_cohort)
        return flow, Reports(members.where(followed[members.loan]), first_period, self, curve, margin)

    def close_accounts(
        self, context: EvaluationContext, defaults: Loans, members: SegmentMembership
    ) -> tuple[Flow | None, AccountReports | None]:
        """Do as `close` does, for accounts that are scored again and again."""
        settings, period, count = context.settings, context.period, len(context.segments)
        self.open_loans.forget(period - oldest_age(settings))
        alerted = np.any([context.firing(signal) for signal in (*_ON_DEFAULTS, "ranking")], axis=0)
        if (look := self.accounts.close(context, self.open_loans, defaults, members, alerted)) is None:
            return None, None
        middle = (settings.calendar.start(look.first_period) + settings.calendar.end(period)) // 2
        flow = Flow(look.first_period, look.events, look.expected, self.seasons.bounds(middle))
        self._learn_season(context, middle, look.events[ALL], look.expected[ALL])
        width = vintage_width(settings)
        sums = self.vintages.cover((period - oldest_age(settings)) // width, period // width, count, 5)
        sums[:, -1] += np.array([look.events, look.expected, *look.ranking])

        first_period = look.first_period if self.unreported_from is None else self.unreported_from
        expected = padded(self.unreported, count) + look.expected * flow.season[1]
        if not len(defaults):
            self.unreported_from, self.unreported = first_period, expected
            return flow, None
        self.unreported_from, self.unreported = None, np.zeros(0)
        return flow, AccountReports(first_period, look, expected, self.vintages)

    def season_of_cohort(self, settings: ModelSettings, cohort: int) -> float:
        """Return the factor by which the seasons may have raised a cohort's defaults."""
        if not len(self.seasons.waves) or settings.is_repeated or self.timing.why_unusable(settings):
            return 1.0
        shares = np.diff(self.timing.curve(settings).known)
        reported_at = settings.calendar.start(cohort) + (
            (np.arange(len(shares)) + 0.5) * settings.calendar.length
        ).astype(np.int64)
        return max(1.0, float(np.average(self.seasons.factor(reported_at), weights=shares)))

    def _follow(
        self,
        context: EvaluationContext,
        curve: AgeCurve,
        since: tuple[int, int],
        members: SegmentMembership,
        position: Ints,
        defaults: Loans,
    ) -> tuple[Flow, Floats]:
        """Add to the sums what was expected from the period `since[0]` on, and the defaults that were reported."""
        settings, period, count = context.settings, context.period, len(context.segments)
        cohorts = np.array(self.open_loans.cohorts, np.int64)
        table = self.open_loans.table(count)
        width = vintage_width(settings)
        oldest = int(cohorts[0]) if len(cohorts) else period
        month, vintage = month_of(settings, cohorts), cohorts // width
        sums = self.vintages.cover(oldest // width, period // width, count, 5)
        first_month, last_month = month_of(settings, np.array([oldest, period])).tolist()
        by_month = self.months.cover(first_month, last_month, count, 2)

        middle = (settings.calendar.start(since[0]) + settings.calendar.end(period)) // 2
        season = self.seasons.bounds(middle)
        # A feed that sends its reports in batches is, just after one, half a gap ahead of the average.
        ages = period - cohorts + np.array([[since[0] - period], [1], [1 + (period - since[1] + 1) // 2]])
        known = curve.known[np.clip(ages, 0, len(curve.known) - 1)]
        tilt = self.slopes.by_age, self.slopes.mean_log_odds
        rows = vintage - self.vintages.first, month - self.months.first
        expected, margin = _expect(
            table, known, *tilt, *rows, sums[EXPECTED], by_month[EXPECTED], season[1], 1 / curve.defaults
        )

        pd, segment = defaults.pd[members.loan], members.segment
        residual, variance = residuals(pd, table[position, segment])
        # A straight line overstates the slope at its steeper end, which would read as lost ranking.
        lean = tilt[0] * ((known[0] + known[1])[position] / 2 - 0.5)
        slope = self.slopes.of_segments(count)[0][segment] + np.minimum(lean, lean / 2)
        for kind, values in (
            (DEFAULTS, 1.0),
            (RESIDUAL, residual - slope * variance),
            (VARIANCE, variance),
            (PD_SUM, pd),
        ):
            self.vintages.add(kind, vintage[position], segment, values)
        self.months.add(DEFAULTS, month[position], segment, 1.0)

        flow = Flow(since[0], members.counts.astype(np.float64), expected, season)
        self._learn_season(context, middle, flow.defaults[ALL], expected[ALL])
        return flow, margin

    def _learn_season(self, context: EvaluationContext, at: int, defaults: float, expected: float) -> None:
        if any(signal in _ON_DEFAULTS and name == "all" for signal, name, *_ in context.open_alerts):
            self.seasons.pause(at)
        else:
            self.seasons.add(at, defaults, expected)


@kernel
def _expect(
    table: Floats,
    known: Floats,
    tilt: float,
    centre: float,
    vintage: Ints,
    month: Ints,
    by_vintage: Floats,
    by_month: Floats,
    season: float,
    unseen: float,
) -> tuple[Floats, Floats]:
    """Add each cohort's expected defaults to its vintage and month. Returns their totals, and the margins.

    `known` has each cohort's share of defaults known before the look, after it, and half a gap later. With a negative
    `tilt`, loans riskier than `centre` default earlier. `unseen` allows for an age at which none has been seen yet.
    """
    total, margin = np.zeros(table.shape[1]), np.zeros(by_vintage.shape)
    for c in range(len(table)):
        before, now, ahead = known[0, c], known[1, c], known[2, c]
        for s in range(table.shape[1]):
            mass = table[c, s, 1]
            # The tilt moves a share u of the curve by a multiple of u (1 - u), to the first order.
            lean = min(max(tilt * (centre * mass - table[c, s, 2]) / 2, -mass), mass) if table[c, s, 3] else 0.0
            reached = mass * now + lean * now * (1 - now)
            expected = reached - mass * before - lean * before * (1 - before)
            total[s] += expected
            by_vintage[vintage[c], s] += expected * season
            by_month[month[c], s] += expected * season
            margin[vintage[c], s] += mass * (ahead + unseen) + lean * ahead * (1 - ahead) - reached
    return total, margin
