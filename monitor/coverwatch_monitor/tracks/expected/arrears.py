"""How many loans to expect in arrears, by chance and age, as learned from the reference and the book's own past."""

import numpy as np
from msgspec import field

from coverwatch_monitor.arrays import Floats, Ints, empty, padded
from coverwatch_monitor.data.loans import Loans
from coverwatch_monitor.data.segments import ALL, SegmentMembership
from coverwatch_monitor.saved import SavedState
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.stats.default_timing import ages_at, oldest_age
from coverwatch_monitor.stats.ranking_sums import LOANS, MASS, risk_sums, shortfalls
from coverwatch_monitor.stats.variation import monthly_variation
from coverwatch_monitor.times import MONTH
from coverwatch_monitor.tracks.context import EvaluationContext
from coverwatch_monitor.tracks.expected.open_loans import OpenLoans, month_of
from coverwatch_monitor.tracks.expected.tally import ACTUAL, EXPECTED, KINDS, NEW_LOANS, Doubts, Tally, vintage_width
from coverwatch_monitor.tracks.expected.vintage_sums import VintageSums

# An age counts once loans whose chances add up to this much have been seen at it, and the curve once it has so many.
_LEAST_EXPOSURE, _FEWEST_LEARNED = 50.0, 50
# A segment's rate is taken to be the book's, with the weight of this many loans in arrears.
_SEGMENT_PRIOR = 25.0
_LEAST_VARIATION = 0.02


class LoanArrears(SavedState):
    """A Nelson-Aalen curve of first arrears for each unit of a loan's weight, with a factor for each segment."""

    events: Floats = empty(np.float64)  # by age in periods
    exposure: Floats = empty(np.float64)
    by_segment: Floats = empty(np.float64, 2)  # loans in arrears, and those expected at the book's rate
    # The book's loans and their chances; then the shortfalls of the loans in arrears, and their variances.
    risk: Floats = field(default_factory=lambda: np.zeros(4))
    older: Floats = field(default_factory=lambda: np.zeros(2))  # the older loans' latest arrears, and those expected
    months: VintageSums = field(default_factory=VintageSums)  # the book's arrears and those expected, when all was calm
    next_period: int | None = None
    expected_to: int = 0  # the period through which arrears have been expected

    def add_reference(self, settings: ModelSettings, loans: Loans, members: SegmentMembership, chance: Floats) -> None:
        """Learn from a reference's loans. `chance` has an entry for each pair in `members`."""
        if loans.arrears_at is None:
            return
        ages = ages_at(settings, loans, loans.arrears_at)[members.loan]
        behind = ages <= oldest_age(settings)
        if not (own := behind & (members.segment == ALL)).any():
            return
        weight = loans.weights[members.loan]
        weight = weight * weight[own].sum() / (weight[own] @ weight[own])
        sums = risk_sums(members.segment, members.segment_count, chance, weight)
        self._learn_risk(sums[ALL], chance[own], sums[np.full(own.sum(), ALL)], weight[own])
        weights, seen = self._weights(sums), members.sum(weight * behind)
        self._learn_ages(ages[own].astype(np.int64), np.full(oldest_age(settings) + 1, weights[ALL]), weight[own])
        self._learn_segments(seen, weights * seen[ALL] / weights[ALL])

    def rescale(self, factor: float) -> None:
        """Allow for chances that have all changed by a factor."""
        self.exposure *= factor
        self.risk[MASS] *= factor

    def follow(
        self, context: EvaluationContext, open_loans: OpenLoans, behind: tuple[Ints, Ints, Floats], is_alerted: bool
    ) -> Tally | None:
        """Take in a period's first arrears, each with its segment, its cohort and its chance of default."""
        settings, period, count = context.settings, context.period, len(context.segments)
        since, self.next_period = self.next_period, period + 1
        # A feed that reports in batches is, just after one, half a gap ahead of the average.
        before = self.expected_to
        self.expected_to = period if since is None else max(before, period + (period + 1 - since) // 2)
        if since is None or not open_loans.cohorts:  # the first report may hold all that came before it
            return None
        cohorts, table = np.array(open_loans.cohorts, np.int64), open_loans.table(count)
        is_open, position = open_loans.find(behind[1])
        segment, chance, age = behind[0][is_open], behind[2][is_open], period - cohorts[position]
        weights, (curve, known_ages) = self._weights(table), self._curve(settings)
        reached, now = (curve[np.clip(at + 1 - cohorts, 0, len(curve) - 1)] for at in (before, self.expected_to))
        actual, expected = np.zeros(weights.shape), weights * (now - reached)[:, None]
        np.add.at(actual, (position, segment), age < known_ages)
        factor, doubt = self._factors(count)
        is_older = reached >= curve[-1] / 2
        swing = self._swing(context, since, actual[is_older, ALL].sum(), expected[is_older, ALL].sum())

        width, cells = vintage_width(settings), VintageSums()
        sums = cells.cover(cohorts[0] // width, cohorts[-1] // width, count, KINDS)
        new_loans = table[..., LOANS] * (cohorts >= since)[:, None]
        for kind, values in ((NEW_LOANS, new_loans), (ACTUAL, actual), (EXPECTED, expected * factor * swing)):
            np.add.at(sums[kind], cohorts // width - cells.first, values)
        share = curve[1:] / max(curve[-1], 1e-9)
        # The arrears that will cure need not change when the defaults do.
        dilution, by_age = 1 / max(curve[-1], 1), 1 / (self.events.sum() * share + 1)
        doubts = Doubts(
            doubt, doubt, self._variation(context, dilution) ** 2, by_age, dilution=float(np.sqrt(dilution))
        )
        if not is_alerted:
            own, ages = segment == ALL, np.clip([since - cohorts, period + 1 - cohorts], 0, len(curve) - 1)
            entered, left = (np.bincount(age, weights[:, ALL], len(curve)) for age in ages)
            self._learn_ages(age[own & (age < len(curve) - 1)], np.cumsum(entered - left)[:-1])
            self._learn_risk(table[:, ALL].mean(axis=0), chance[own], table[position[own], ALL], np.ones(own.sum()))
            self._learn_segments(actual.sum(axis=0), expected.sum(axis=0))
            month = month_of(settings, cohorts)
            self.months.cover(int(month[0]), int(month[-1]), 1, 2)
            for kind, values in enumerate((actual, expected * swing)):
                self.months.add(kind, month, np.zeros_like(month), values[:, ALL])
        vintages = (cells.first + np.arange(sums.shape[1])) * width
        return Tally(since, period, vintages, sums, table[..., LOANS].sum(axis=0), doubts, ("vintage",))

    def _weights(self, sums: Floats) -> Floats:
        """Return the weight of loans with these `risk_sums`: their chances, mixed with their number.

        Most arrears cure, and those follow the PD less than defaults do. The mix is how much less.
        """
        loans, mass, shortfall, variance = self.risk
        flat = np.clip(shortfall / (variance + 1), 0, 1)
        return (1 - flat) * sums[..., MASS] + flat * sums[..., LOANS] * mass / max(loans, 1)  # type: ignore[no-any-return]

    def _curve(self, settings: ModelSettings) -> tuple[Floats, int]:
        """Return the arrears expected by each age, from that of a loan not made yet, and the first age not known."""
        events, exposure = (padded(known, oldest_age(settings) + 1) for known in (self.events, self.exposure))
        known = int(np.append(exposure >= _LEAST_EXPOSURE, False).argmin()) if events.sum() >= _FEWEST_LEARNED else 0
        # One more event, spread over the ages, keeps one at which none was seen from counting as impossible.
        rates = (events + 1 / len(events)) / np.maximum(exposure, 1) * (np.arange(len(events)) < known)
        return np.append(0, np.cumsum(rates)), known

    def _factors(self, count: int) -> tuple[Floats, Floats]:
        """Return each segment's rate over the book's, and the relative variance of that."""
        seen, expected = padded(self.by_segment, count).T
        level = (seen[ALL] + 1) / (expected[ALL] + 1)
        factor, variance = (seen + _SEGMENT_PRIOR) / (expected * level + _SEGMENT_PRIOR), 1 / (seen + _SEGMENT_PRIOR)
        factor[ALL], variance[ALL] = 1, 0
        return factor, variance

    def _swing(self, context: EvaluationContext, since: int, seen: float, expected: float) -> float:
        """Return the factor by which the older loans' arrears of the last month are clearly up too, as in a season."""
        kept = np.exp(-(context.period + 1 - since) * context.settings.calendar.length / MONTH)
        self.older = self.older * kept + np.array([seen, expected])
        seen, expected = self.older
        return float(seen / (expected + 1)) if seen > expected + 2 * np.sqrt(expected / 2 + 1) else 1.0

    def _variation(self, context: EvaluationContext, dilution: float) -> float:
        """Return the variation between months. Until they show it, it is that of the defaults among the arrears."""
        usual = max(context.settings.variation * dilution, _LEAST_VARIATION)
        # The younger months may hold the very change that is looked for.
        older = self.months.sums[:, : self.months.sums.shape[1] * 2 // 3]
        return monthly_variation(older[0, :, ALL], older[1, :, ALL], usual) if older.size else usual

    def _learn_ages(self, ages: Ints, exposure: Floats, weight: Floats | None = None) -> None:
        self.events = padded(self.events, len(exposure)) + np.bincount(ages, weight, len(exposure))
        self.exposure = padded(self.exposure, len(exposure)) + exposure

    def _learn_segments(self, seen: Floats, expected: Floats) -> None:
        self.by_segment = padded(self.by_segment, len(seen)) + np.column_stack([seen, expected])

    def _learn_risk(self, book: Floats, chance: Floats, cohorts: Floats, weight: Floats) -> None:
        """Learn from the `risk_sums` of the book, and the chances of the loans in arrears with their cohorts' sums."""
        self.risk = self.risk + np.array([*book[: MASS + 1], *(weight @ part for part in shortfalls(chance, cohorts))])
