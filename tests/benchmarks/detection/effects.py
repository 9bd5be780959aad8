"""Vintage or economy: whether an incident gives the right cause, and how often the effects' intervals hold."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, logit

from coverwatch.simulation.outcomes import Outcomes
from coverwatch_monitor.times import NEVER
from tests.benchmarks.detection.delays import BOOK
from tests.benchmarks.detection.tallies import how_many
from tests.support.outcome_failures import raised, recession, struck_run

ONSET_DAY, FOLLOWED_DAYS = 400, 540
ODDS, HAZARD = 2, 1.5
# An incident names a cause if it gives it this share of the rise. The lending's share is near if it is this close.
NAMED_FROM, WITHIN = 0.25, 0.2


@dataclass(frozen=True)
class Book:
    """The days after the onset in which new loans' odds are doubled, and in which all default half as fast again."""

    bad_lending: tuple[float, float] = (0, 0)
    recession: tuple[float, float] = (0, 0)

    def strike(self, scenario, loans, onset, outcomes):
        lending = raised(scenario, outcomes, ODDS, onset + self.bad_lending[0], days=np.ptp(self.bad_lending))
        return recession(HAZARD, np.ptp(self.recession))(scenario, loans, onset + self.recession[0], lending)


BOOKS = {
    "A bad half year": Book(bad_lending=(0, 182)),
    "A recession": Book(recession=(0, 9999)),
    "Both, the recession from the fourth month": Book(bad_lending=(0, 182), recession=(91, 9999)),
    "A recession, and a recovery after nine months": Book(recession=(0, 273)),
}


class Truth:
    """The true factors of one simulated book."""

    def __init__(self, run, book, onset):
        self.run, self.book, self.onset, loans = run, book, onset, run.loans
        # Each month's own variation is part of its vintage.
        month = loans.scored_at.astype("datetime64[us]").astype("datetime64[M]").astype(np.int64) % 1200
        variation = Outcomes().monthly_variation(run.scenario)[month]
        is_bad = self.within(book.bad_lending, loans.scored_at)
        self.vintage = expit(logit(loans.pd) + variation + np.log(ODDS) * is_bad) / loans.pd

    def within(self, days, times):
        return (self.run.day(times) >= self.onset + days[0]) & (self.run.day(times) < self.onset + days[1])

    def calendar(self, times):
        return np.where(self.within(self.book.recession, times), HAZARD, 1)

    def of_month(self, effect, month, until):
        settings, loans = self.run.settings, self.run.loans
        start, end = (min(settings.calendar.boundary_from(settings.months.start(m)), until) for m in (month, month + 1))
        if effect == "calendar":
            return self.calendar(np.linspace(start, end, 30, endpoint=False)).mean()
        own = slice(*np.searchsorted(loans.scored_at, [start, end]))
        return np.average(self.vintage[own], weights=loans.pd[own]) if own.stop > own.start else np.nan

    def vintage_share(self, impact, until):
        """Return the lending's share of the rise in the defaults that an impact counts."""
        loans = self.run.loans
        dated = loans.reported_at if impact.by_report else loans.scored_at
        own = (loans.reported_at < until) & (dated >= impact.onset) & (dated < (impact.ended_at or NEVER))
        logs = np.log([self.vintage[own], self.calendar(loans.reported_at[own])])
        # Each default stands for this many expected ones, times the logarithmic mean of 1 and its factor.
        total = logs.sum(axis=0) + 1e-12
        parts = np.maximum(logs @ (-np.expm1(-total) / total), 0)
        return parts[0] / max(parts.sum(), 1e-12)


def measure(name, seed):
    """Return whether the cause was right at first and at last, whether its share was near, and which intervals held."""
    onset = ONSET_DAY + seed % 30
    scenario = replace(BOOK, seed=seed, days=onset + FOLLOWED_DAYS)
    run = struck_run(scenario, BOOKS[name].strike, onset, period="week", features=()).to_day(scenario.days)
    truth, months, held = Truth(run, BOOKS[name], onset), run.settings.months, {"vintage": [], "calendar": []}
    for row in run.rows("default_effects"):
        if run.day(row["at"]) > onset and months.index(row["at"] - run.settings.calendar.length) < months.index(
            row["at"]
        ):
            for month, (low, high) in enumerate(
                zip(row["low"], row["high"], strict=True), months.index(row["month_start"])
            ):
                if np.isfinite(true := truth.of_month(row["effect"], month, row["at"])):
                    held[row["effect"]].append(low <= true <= high)
    incidents = [one for one in run.incidents() if one.vintage_share is not None and run.day(one.measured_at) > onset]
    if not incidents:
        return False, False, False, held
    reports = [
        one for one in max(incidents, key=lambda one: one.excess_defaults).episodes[0].reports if one.impact.split
    ]
    first, last = next((one for one in reports if run.day(one.at) > onset), reports[-1]), reports[-1]
    shares = [(one.impact.split, truth.vintage_share(one.impact, one.at)) for one in (first, last)]
    is_right = [
        [split.vintage.centre >= NAMED_FROM, split.calendar.centre >= NAMED_FROM]
        == [true >= NAMED_FROM, 1 - true >= NAMED_FROM]
        for split, true in shares
    ]
    return *is_right, abs(shares[1][0].vintage.centre - shares[1][1]) < WITHIN, held


def report(plan):
    rows, met, books = [], [], plan.scaled(20)
    for name in plan.chosen(BOOKS):
        found = plan.each(measure, [(name, seed) for seed in plan.seeds(books)])
        first, last, near, held = zip(*found, strict=True)
        vintage, calendar = (np.concatenate([book[effect] for book in held]) for effect in ("vintage", "calendar"))
        both = np.concatenate([vintage, calendar]).mean()
        met.append(np.mean(last) >= 0.9 and 0.85 <= both <= 0.95)
        rows.append(
            {
                "Book": name,
                "Right cause: at first": how_many(first),
                "At last": how_many(last),
                "Share within 20 points": how_many(near),
                "Intervals held": f"{both:.0%}",
                "Vintage / calendar": f"{vintage.mean():.0%} / {calendar.mean():.0%}",
            }
        )
    return rows, f"{books} books a row", all(met)
