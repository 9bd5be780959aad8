"""False incidents on healthy books whose defaults follow the seasons or the credit cycle, or are reported unevenly."""

from dataclasses import replace
from itertools import cycle, product

from coverwatch.simulation.outcomes import Outcomes
from coverwatch.simulation.portfolio import Scenario
from tests.benchmarks.detection.tallies import healthy, healthy_cells, healthy_summary
from tests.support.outcome_failures import paused_over_christmas, reported_monthly, struck_run, winters

YEARS_PER_BOOK = 4
BOOK = Scenario(days=YEARS_PER_BOOK * 365, regions=10, reference_rows=50_000)
HABITS = {
    "Months vary by 0.07": {},
    "Months vary by 0.15": {"monthly_variation": 0.15},
    "Reports swing by 15% with the season": {"outcomes": Outcomes(hazard=winters(0.15))},
    "They swing by 25%, with arrears": {"outcomes": Outcomes(hazard=winters(0.25), cures_per_default=3)},
    "Vintages are correlated: AR(1) 0.8, sd 0.07": {"outcomes": Outcomes(correlation=0.8)},
    "Defaults and arrears are reported monthly": {"outcomes": Outcomes(cures_per_default=3), "feed": reported_monthly},
    "Risky loans default earlier, and reports pause at Christmas": {
        "outcomes": Outcomes(risky_loans_earlier=0.3),
        "feed": paused_over_christmas,
    },
}
# The loans a year, and the period of each book in a row.
SIZES = {
    2_000: ("day", "week", "month", "month", "month", "month"),
    50_000: ("day", "week", "week", "month", "month", "month"),
    1_000_000: ("day", "week", "month", "month"),
}
ROWS = {f"{habit}, {size:,} loans a year": (habit, size) for habit, size in product(HABITS, SIZES)}


def count(habit, loans_per_year, period, seed):
    habits = dict(HABITS[habit])
    variation = habits.pop("monthly_variation", BOOK.monthly_variation)
    scenario = replace(BOOK, seed=seed, loans_per_year=loans_per_year, monthly_variation=variation)
    return healthy(struck_run(scenario, **habits, period=period, features=()).to_day(scenario.days))


def report(plan):
    rows, groups = [], []
    for name in plan.chosen(ROWS):
        habit, size = ROWS[name]
        seeds = plan.seeds(plan.scaled(len(SIZES[size])), group=list(ROWS).index(name))
        periods = cycle(reversed(SIZES[size]))  # a small run takes the cheap ones
        groups.append(plan.each(count, [(habit, size, next(periods), seed) for seed in seeds]))
        rows.append({"Habit": habit, "Loans a year": f"{size:,}"} | healthy_cells(groups[-1]))
    return rows, *healthy_summary(groups)
