"""Expected defaults for loans that are scored once: each one's chance, spread over the ages at which defaults come."""

from bisect import bisect_left
from dataclasses import replace
from typing import ClassVar

import numpy as np
from msgspec import field
from scipy.special import expit

from coverwatch_monitor.arrays import Bools, Floats, Ints, empty
from coverwatch_monitor.data.loans import Loans
from coverwatch_monitor.data.segments import ALL
from coverwatch_monitor.jit import kernel
from coverwatch_monitor.saved import SavedState
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.stats.default_timing import (
    AgeCurve,
    ReportTiming,
    ages_at,
    dated_defaults,
    oldest_age,
    periods_of,
    terms,
)
from coverwatch_monitor.stats.ranking_sums import (
    FIRST_MOMENT,
    LOANS,
    MASS,
    crowding,
    log_odds,
    risk_sums,
    shortfalls,
)
from coverwatch_monitor.stats.variation import in_defaults, monthly_variation
from coverwatch_monitor.times import MONTH, NEVER
from coverwatch_monitor.tracks.context import EvaluationContext
from coverwatch_monitor.tracks.expected.arrears import LoanArrears
from coverwatch_monitor.tracks.expected.book import Book, Members
from coverwatch_monitor.tracks.expected.chances import Chances
from coverwatch_monitor.tracks.expected.history import age_count, step_months, step_of
from coverwatch_monitor.tracks.expected.open_loans import month_of
from coverwatch_monitor.tracks.expected.open_months import OpenMonths
from coverwatch_monitor.tracks.expected.projections import Future
from coverwatch_monitor.tracks.expected.tally import (
    ACTUAL,
    EXPECTED,
    KINDS,
    NEW_LOANS,
    SHORTFALL,
    VARIANCE,
    Axis,
    Doubts,
    Tally,
    vintage_width,
)
from coverwatch_monitor.tracks.expected.vintage_sums import VintageSums


class Ending(SavedState):
    """Loans of one cohort whose contracts end before their horizon does."""

    cohort: int
    sums: Floats


class LoanBook(Book, tag="loans"):
    """Follows each cohort from its scoring until it is judged."""

    axes: ClassVar[tuple[Axis, ...]] = ("vintage", "calendar")

    timing: ReportTiming = field(default_factory=ReportTiming)
    months: OpenMonths = field(default_factory=OpenMonths)
    arrears: LoanArrears = field(default_factory=LoanArrears)
    next_period: int | None = None  # the first whose expected defaults have not been counted
    uncounted: Floats = empty(np.float64, 4)  # defaults that wait for that: segment, cohort, PD and term
    endings: dict[int, list[Ending]] = {}  # by the last period in which those loans can default
    reference_months: dict[int, tuple[float, float]] = {}  # the defaults of the ledger's reference, and its PDs

    def learn_timing(self, settings: ModelSettings, labelled: Loans) -> None:
        if not len(self.timing.reference):
            self.timing = ReportTiming(dated_defaults(settings, labelled))

    def learn_reference(self, context: EvaluationContext, reference: Members, chances: Chances) -> None:
        settings, (loans, members) = context.settings, reference
        self.arrears.add_reference(settings, loans, members, chances.of(loans.pd[members.loan], members.segment))
        own = loans.take(members.loan[members.segment == ALL])
        chance = chances.of(own.pd, np.full(len(own), ALL))
        self.seasons.add_reference(own, chance)
        if (dated := own.scored_at < NEVER).any():
            month = own.scored_at[dated].astype("datetime64[us]").astype("datetime64[M]")
            starts, position = np.unique(month.astype("datetime64[us]").astype(np.int64), return_inverse=True)
            counts = (np.bincount(position, (in_defaults(own) * x)[dated]) for x in (own.outcome, chance))
            actual, expected = (count.astype(np.float64) for count in counts)
            season = [self.season_of(settings, (start + settings.months.length // 2)) for start in starts.tolist()]
            self.variation = monthly_variation(actual, expected * season, settings.variation)

    def dated_defaults(self) -> tuple[Floats, Floats]:
        return self.timing.reference, self.timing.history

    def inherit(self, dated_defaults: tuple[Floats, Floats]) -> None:
        self.timing = ReportTiming(*dated_defaults)

    def learn_matured(self, context: EvaluationContext, loans: Loans, *, in_reference: bool) -> None:
        # The first cohorts' ages all fall in the same seasons, which must not pass for the shape of the curve.
        weight = 1 / self.seasons.factor(loans.reported_at) if len(self.seasons.waves) else None
        self.timing.learn(context.settings, replace(loans, weight=weight))
        self.history.learn_matured(context, loans)
        if in_reference:
            month, labelled = context.settings.months.index(context.start), loans.take(loans.outcome >= 0)
            actual, expected = self.reference_months.get(month, (0, 0))
            self.reference_months[month] = actual + float(labelled.outcome.sum()), expected + float(labelled.pd.sum())
            actuals, pds = np.array(list(self.reference_months.values())).T
            self.variation = monthly_variation(actuals, pds, context.settings.variation)

    def add(self, context: EvaluationContext, scored: Members, chances: Chances, *, in_reference: bool) -> None:
        if not in_reference:
            loans, members = scored
            sums, chance = self._schedule(context, context.period, scored, chances, 1)
            self.open_loans.add(context.period, sums)
            self.months.add(context, context.period, members.counts, members.sum(loans.pd[members.loan]), chance)

    def remove(self, context: EvaluationContext, left: Members, chances: Chances) -> None:
        (loans, members), curve = left, self.timing.curve(context.settings)
        of_pair = periods_of(context.settings, loans.scored_at)[members.loan]
        cohorts = np.unique(of_pair)
        for cohort in cohorts[self.open_loans.find(cohorts)[0]].tolist():
            own = members.where(of_pair == cohort)
            sums, chance = self._schedule(context, cohort, (loans, own), chances, -1)
            self.open_loans.subtract(cohort, sums)
            due = 0 if curve is None else curve.known(np.array(context.period - cohort))
            remaining = np.clip(chance - sums[:, MASS] * due, 0, sums[:, MASS])
            self.months.add(context, cohort, -own.counts, -own.sum(loans.pd[own.loan]), -remaining)

    def recalibrate(self, chances: Chances) -> None:
        count = max(map(len, self.open_loans.totals), default=0)
        before = self.open_loans.table(count)[..., MASS].sum(axis=0)
        super().recalibrate(chances)
        for ending in (ending for endings in self.endings.values() for ending in endings):
            sign = np.sign(ending.sums[:, LOANS, None])
            ending.sums = sign * chances.of_sums(sign * ending.sums)
        if before.any():
            factor = (self.open_loans.table(count)[..., MASS].sum(axis=0) + 1e-12) / (before + 1e-12)
            self.months.rescale(factor)
            self.arrears.rescale(float(factor[ALL]))

    def why_unusable(self, context: EvaluationContext) -> str:
        return self.timing.why_unusable(context.settings)

    def follow(
        self, context: EvaluationContext, defaults: Members, chances: Chances, piled: VintageSums | None, alerted: Bools
    ) -> int | None:
        settings, (loans, members) = context.settings, defaults
        columns = periods_of(settings, loans.scored_at), loans.pd, terms(settings, loans)
        reported: Floats = np.column_stack([members.segment, *(column[members.loan] for column in columns)])
        reported, curve = np.concatenate([self.uncounted, reported]), self.timing.curve(settings)
        first = self.next_period
        if piled is None or curve is None or not self.open_loans.cohorts:
            self._close_period(context)
            self.uncounted = reported[self.open_loans.find(reported[:, 1].astype(np.int64))[0]]
            return None
        # The first look takes in all that the open loans have brought so far.
        first = max(first or 0, self.open_loans.cohorts[0])
        self._count(context, curve, chances, first, reported, piled)
        self.next_period, self.uncounted = context.period + 1, reported[:0]
        self._close_period(context)
        return first

    def follow_arrears(
        self, context: EvaluationContext, behind: Members, chances: Chances, alerted: Bools
    ) -> Tally | None:
        loans, members = behind
        chance = chances.of(loans.pd[members.loan], members.segment)
        cohort = periods_of(context.settings, loans.scored_at)[members.loan]
        return self.arrears.follow(context, self.open_loans, (members.segment, cohort, chance), bool(alerted.any()))

    def caught_up(self, context: EvaluationContext) -> None:
        self.history.commit(context, age_count(context.settings))

    def watched(self, context: EvaluationContext) -> Floats:
        return self.months.loans(len(context.segments))

    def doubts(self, context: EvaluationContext, chances: Chances) -> Doubts:
        count, monthly, curve = len(context.segments), self.monthly(context), self.timing.curve(context.settings)
        level, slope = chances.level_doubts(count, monthly) + self.seasons.doubt, chances.slope_doubts(count)
        if curve is None:
            return Doubts(level, slope, monthly)
        age = context.period - np.array(self.open_loans.cohorts, np.int64)
        by_calendar = curve.doubt_of_flow(age, self.open_loans.table(count)[:, ALL, MASS])
        return Doubts(level, slope, monthly, curve.doubt_by_age, by_calendar)

    def future(self, context: EvaluationContext) -> Future | None:
        settings, count = context.settings, len(context.segments)
        if (curve := self.timing.curve(settings)) is None or not self.open_loans.cohorts:
            return None
        calendar, width, ages = settings.calendar, step_months(settings), np.arange(age_count(settings) + 1)
        now, cohorts = calendar.index(context.out.at - 1), np.array(self.open_loans.cohorts, np.int64)
        steps = step_of(settings, settings.months.index(context.out.at - 1)) + ages[1:]
        ends = np.array([now, *(calendar.index(settings.months.start(step * width) - 1) for step in steps.tolist())])
        due = np.diff(curve.known(ends - cohorts[:, None])) * self.open_loans.table(count)[:, ALL, MASS, None]
        # A month whose last cohort has been judged has nothing to project.
        month, open_months = month_of(settings, cohorts), self.months.months
        first = max(open_months.first, int(month_of(settings, np.array([settings.first_unjudged(context.out.at)]))[0]))
        sums = self.months.from_month(first, count)
        timing = (month == first + np.arange(sums.shape[1])[:, None]) @ due + 1e-12 * (ages[:-1] == 0)
        # A vintage's loans are on average half a step old when it ends.
        age_shares = np.diff(curve.known(np.floor((ages - 0.5) * width * MONTH / calendar.length).astype(np.int64)))
        timing, age_shares = (shares / shares.sum(axis=-1, keepdims=True) for shares in (timing, age_shares))
        return Future(first, sums, timing, age_shares, curve.defaults)

    def lowest_share(self, context: EvaluationContext, first: int, delay: int) -> float:
        if (curve := self.timing.curve(context.settings)) is None or not delay:
            return 1.0
        cohorts = np.array(self.open_loans.cohorts, np.int64)
        mass = self.open_loans.table(len(context.segments))[:, ALL, MASS]
        on_time, late = (
            float(mass @ (curve.known(context.period - lag - cohorts) - curve.known(first - 1 - lag - cohorts)))
            for lag in (0, delay)
        )
        return min(1, late / max(on_time, 1e-12))

    def known_share(self, settings: ModelSettings, age: Floats) -> Floats:
        if (curve := self.timing.curve(settings)) is None:
            return super().known_share(settings, age)
        return curve.known(np.minimum(age, curve.oldest).astype(np.int64))

    def watched_share(self, settings: ModelSettings, excluded: Loans) -> Floats:
        if (curve := self.timing.curve(settings)) is None or excluded.exit_at is None:
            return super().watched_share(settings, excluded)
        age = ages_at(settings, excluded, np.maximum(excluded.exit_at, excluded.scored_at))
        return np.where(np.isnan(age), 1, curve.known(np.nan_to_num(age).astype(np.int64)))

    def season_of(self, settings: ModelSettings, scored_at: int) -> float:
        if not len(self.seasons.waves) or (curve := self.timing.curve(settings)) is None:
            return 1.0
        age = np.arange(curve.oldest + 1)
        reported_at = scored_at + ((age + 0.5) * settings.calendar.length).astype(np.int64)
        return float(np.average(self.seasons.factor(reported_at), weights=curve.known(age) - curve.known(age - 1)))

    def _schedule(
        self, context: EvaluationContext, cohort: int, some: Members, chances: Chances, sign: int
    ) -> tuple[Floats, Floats]:
        """Note when the contracts of some loans of a cohort end, or with a negative sign take that back.

        Returns the `risk_sums` of those that can still default, and each segment's sum of chances.
        """
        (loans, members), count = some, len(context.segments)
        chance = chances.of(loans.pd[members.loan], members.segment)
        if loans.ends_at is None:
            return (sums := risk_sums(members.segment, count, chance)), sums[:, MASS]
        scaled, last_age = self._over_horizon(context.settings, chance, terms(context.settings, loans)[members.loan])
        running = cohort + last_age >= context.period
        for age in np.unique(last_age[running & (last_age < oldest_age(context.settings))]).tolist():
            sums = risk_sums(members.segment[last_age == age], count, scaled[last_age == age])
            self.endings.setdefault(cohort + age, []).append(Ending(cohort, sign * sums))
        return risk_sums(members.segment[running], count, scaled[running]), members.sum(chance)

    def _over_horizon(self, settings: ModelSettings, chance: Floats, term: Floats) -> tuple[Floats, Ints]:
        """Return the chances that loans would have if they ran for the whole horizon, and their real last ages."""
        if not np.isfinite(term).any() or (curve := self.timing.curve(settings)) is None:
            return chance, np.full(len(chance), oldest_age(settings))
        last_age = curve.last_ages(term, vintage_width(settings))
        return chance * curve.known(np.array(curve.oldest)) / curve.known(last_age), last_age

    def _count(
        self,
        context: EvaluationContext,
        curve: AgeCurve,
        chances: Chances,
        first: int,
        reported: Floats,
        piled: VintageSums,
    ) -> None:
        """Add what was expected from the period `first` on, and the defaults that were reported."""
        settings, period, count = context.settings, context.period, len(context.segments)
        cohorts, table = np.array(self.open_loans.cohorts, np.int64), self.open_loans.table(count)
        vintage, month = cohorts // vintage_width(settings), month_of(settings, cohorts)
        sums = piled.reach(int(vintage[0]), int(vintage[-1]), count, KINDS)
        new = slice(bisect_left(self.open_loans.cohorts, first), None)
        np.add.at(sums[NEW_LOANS], vintage[new] - piled.first, table[new, :, LOANS])

        before, now = curve.known(first - 1 - cohorts), curve.known(period - cohorts)
        season = self.seasons.mean_factor(settings.calendar.start(first), context.end)
        centre = curve.tilt and float(log_odds(chances.of(expit(np.array([curve.mean_risk])), np.array([ALL])))[0])
        by_vintage, by_month = _fall_due(table, before, now, curve.tilt, centre, vintage - vintage[0], month - month[0])
        rows = slice(vintage[0] - piled.first, vintage[-1] + 1 - piled.first)
        sums[EXPECTED, rows] += season * by_vintage

        is_open, position = self.open_loans.find(reported[:, 1].astype(np.int64))
        segment, (pd, term) = reported[is_open, 0].astype(np.int64), reported[is_open, 2:].T
        seen = np.zeros_like(by_month)
        np.add.at(seen, (month[position] - month[0], segment), 1)
        self.months.count(int(month[0]), seen, by_month, season)
        self.history.pile(context, first, int(month[0]), np.array([seen, season * by_month]))
        chance, _ = self._over_horizon(settings, chances.of(pd, segment), term)
        shortfall, variance = shortfalls(chance, table[position, segment])
        # A straight line overstates the slope at its steeper end, which would read as lost ranking.
        lean = curve.tilt * ((before + now)[position] / 2 - 0.5)
        shortfall += np.minimum(lean, lean / 2) * variance
        shortfall -= crowding(table[position, segment]) * self.months.excess_share(month[position], segment)
        for kind, values in ((ACTUAL, 1.0), (SHORTFALL, shortfall), (VARIANCE, variance)):
            piled.add(kind, vintage[position], segment, values)

    def _close_period(self, context: EvaluationContext) -> None:
        """Let go of the loans that can have no further default reported."""
        for period in [period for period in self.endings if period <= context.period]:
            for ending in self.endings.pop(period):
                self.open_loans.subtract(ending.cohort, ending.sums)
        self.open_loans.forget(context.period + 1 - oldest_age(context.settings))
        self.months.forget(context)


@kernel
def _fall_due(
    table: Floats, before: Floats, now: Floats, tilt: float, centre: float, vintage: Ints, month: Ints
) -> tuple[Floats, Floats]:
    """Return the defaults that fall due as each cohort's known share goes from `before` to `now`, by vintage and month.

    With a negative `tilt`, loans whose log odds lie above `centre` default earlier.
    """
    by_vintage, by_month = np.zeros((vintage[-1] + 1, table.shape[1])), np.zeros((month[-1] + 1, table.shape[1]))
    for c in range(len(table)):
        # The tilt moves a share u of the curve by a multiple of u (1 - u), to the first order.
        plain, tilted = now[c] - before[c], now[c] * (1 - now[c]) - before[c] * (1 - before[c])
        for s in range(table.shape[1]):
            mass = table[c, s, MASS]
            lean = min(max(tilt * (centre * mass - table[c, s, FIRST_MOMENT]) / 2, -mass), mass)
            by_vintage[vintage[c], s] += mass * plain + lean * tilted
            by_month[month[c], s] += mass * plain + lean * tilted
    return by_vintage, by_month
