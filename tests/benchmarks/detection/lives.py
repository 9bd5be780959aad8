"""Loans as they really are: healthy books that could pass for ill, and rises that could go unseen."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from datetime import date

import numpy as np

from coverwatch.simulation.failures import Failure
from coverwatch.simulation.outcomes import Outcomes
from coverwatch.simulation.portfolio import Scenario, simulate_book, simulate_reference
from tests.benchmarks.detection.plan import stops
from tests.benchmarks.detection.tallies import how_many, median_days
from tests.benchmarks.incidents import critical_share, incidents_of
from tests.support import loan_lives as lives
from tests.support.input_failures import lost, tightened
from tests.support.outcome_failures import raised, winters
from tests.support.simulations import Run

BOOK = Scenario(days=730, loans_per_year=50_000, regions=10, reference_rows=50_000)
ONSET_DAY, FOLLOWED_DAYS = 400, 400
# The share of the simulator's defaults that are reported within 240 days.
KNOWN_BY_240 = 0.677


def unchanged(loans):
    return loans


@dataclass(frozen=True)
class Habit:
    book: Callable = unchanged
    reference: Callable = unchanged
    outcomes: Outcomes = field(default_factory=Outcomes)
    failure: Failure | None = None  # a change that is no failure of the outcomes
    settings: dict = field(default_factory=dict)
    scenario: dict = field(default_factory=dict)


PLAIN = "Nothing unusual"
HEALTHY = {
    PLAIN: Habit(),
    "True log odds have the slope 0.7, and then the cut-off tightens": Habit(
        outcomes=Outcomes(log_odds=lives.with_slope(0.7)), failure=Failure(tightened(0.6), from_day=200)
    ),
    "Labels come monthly, one batch late and one skipped": Habit(lives.in_batches(1, skipped=[9], late=[5])),
    "Labels come quarterly": Habit(lives.in_batches(3)),
    "From day 200, half of the contracts end after 240 days": Habit(
        lives.short_terms(0.5, 240, KNOWN_BY_240, since=BOOK.at(200)), lives.short_terms(0, 240, 1)
    ),
    "15% of approved loans are never booked": Habit(lives.never_booked(0.15)),
    "9% are indeterminate": Habit(lives.indeterminate(0.09), lives.indeterminate(0.09)),
    "Half are sold after 200 days": Habit(lives.sold(0.5, 200)),
    "The lender closes for seven days": Habit(
        failure=Failure(lost, from_day=500, until_day=507),
        settings={"closed_days": ((date(2022, 5, 16), date(2022, 5, 22)),)},
    ),
    "Months vary by 0.15": Habit(scenario={"monthly_variation": 0.15}),
    "Reports swing by 30% with the season": Habit(outcomes=Outcomes(hazard=winters(0.3))),
}
# The odds of the rise, the book, and a plain book that it should be no slower than.
RISES = {
    "55% of offers are taken up": (
        1.75,
        Habit(lives.never_booked(0.45)),
        Habit(scenario={"loans_per_year": round(0.55 * BOOK.loans_per_year)}),
    ),
    "The reference keeps one good loan in ten": (2.5, Habit(reference=lives.down_sampled(0.1)), Habit()),
}


def run_of(habit, seed, period, odds=1, days=BOOK.days):
    scenario = replace(BOOK, seed=seed, days=days, **habit.scenario)
    loans = simulate_book(scenario)
    loans = habit.failure.strike(scenario, loans) if habit.failure else loans
    loans = habit.book(raised(scenario, habit.outcomes, odds, ONSET_DAY).drawn(scenario, loans))
    reference = habit.reference(habit.outcomes.drawn(scenario, simulate_reference(scenario), sample=1))
    return Run(scenario, loans, reference, period=period, features=(), **habit.settings)


def count(name, seed, period):
    """Return a healthy book's incidents, how many of those need a person, and its share of critical days.

    A change of policy is left out, as a cut-off that tightens is rightly reported.
    """
    run = run_of(HEALTHY[name], seed, period).to_day(BOOK.days)
    incidents = [incident for incident in incidents_of(run) if incident.cause != "policy"]
    critical = critical_share(incidents, BOOK.at(0), BOOK.at(BOOK.days))
    return len(incidents), sum(incident.needs_person for incident in incidents), critical


def delay(name, is_plain, seed):
    odds, habit, plain = RISES[name]
    run = run_of(plain if is_plain else habit, seed, "week", odds, ONSET_DAY + FOLLOWED_DAYS)
    for day in stops(ONSET_DAY + BOOK.first_default_day, run.scenario.days):
        days = [run.day(one.needs_person_at) - ONSET_DAY for one in incidents_of(run.to_day(day)) if one.needs_person]
        if found := [one for one in days if one > BOOK.first_default_day]:
            return min(found)
    return np.inf


def report(plan):
    rows, seeds, met = [], plan.seeds(plan.scaled(10)), True
    for name in plan.chosen(HEALTHY | RISES):
        row = {"Book": name, "No incident": "", "None for a person": "", "Critical days": "", "Days": "", "Plain": ""}
        if name in HEALTHY:
            books = [(name, seed, ("week", "month", "week", "day", "week")[seed % 5]) for seed in seeds]
            incidents, need_person, critical = np.array(plan.each(count, books)).T
            row["No incident"], row["None for a person"] = how_many(incidents == 0), how_many(need_person == 0)
            row["Critical days"] = f"{critical.mean():.1%}"
            met &= (need_person == 0).mean() >= 0.9
        else:
            days, plain = (plan.each(delay, [(name, is_plain, seed) for seed in seeds]) for is_plain in (False, True))
            row["Days"], row["Plain"] = median_days(days, FOLLOWED_DAYS), median_days(plain, FOLLOWED_DAYS)
            met &= np.median(days) <= 1.1 * np.median(plain)
        rows.append(row)
    return rows, f"{len(seeds)} books a row; the healthy ones last two years", met
