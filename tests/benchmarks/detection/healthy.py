"""False incidents on healthy books whose applicants have habits that look like failures."""

from dataclasses import replace
from itertools import cycle, product

from coverwatch.simulation.portfolio import Scenario, simulate_book, simulate_reference
from tests.benchmarks.detection.tallies import healthy, healthy_cells, healthy_summary
from tests.support.input_failures import in_monthly_batches, with_quiet_days, with_restless_incomes, without_dates
from tests.support.simulations import Run

YEARS_PER_BOOK = 2
BOOK = Scenario(days=YEARS_PER_BOOK * 365, regions=10, declined_share=0.2)
# Each habit, and the yearly growth that goes with it.
HABITS = {
    "Quiet weekends, holidays and growth": (with_quiet_days, 1.5),
    "One batch at the month's end": (in_monthly_batches, 1),
    "Rising incomes, with a varying share missing": (with_restless_incomes, 1),
}
SIZES = (2_000, 50_000, 1_000_000)
# A row has a book for each: the period, the reference's rows, and whether it has dates. The largest
# books take every third, for time.
SETUPS = list(product(("day", "week", "month"), (50_000, 1_000), (True, False)))
ROWS = {f"{habit}, {size:,} loans a year": (habit, size) for habit, size in product(HABITS, SIZES)}


def healthy_run(habit, loans_per_year, setup, seed, days=BOOK.days):
    (change, growth), (period, rows, dated) = HABITS[habit], setup
    scenario = replace(
        BOOK, seed=seed, days=days, loans_per_year=loans_per_year, reference_rows=rows, yearly_growth=growth
    )
    reference = change(scenario, simulate_reference(scenario))
    loans = change(scenario, simulate_book(scenario))
    return Run(scenario, loans, reference if dated else without_dates(reference), period=period).to_day(days)


def count(*book):
    return healthy(healthy_run(*book))


def report(plan):
    rows, groups = [], []
    for name in plan.chosen(ROWS):
        habit, size = ROWS[name]
        setups = SETUPS[:: 3 if size == max(SIZES) else 1]
        seeds = plan.seeds(plan.scaled(len(setups)), group=list(ROWS).index(name))
        groups.append(plan.each(count, [(habit, size, *book) for book in zip(cycle(setups), seeds)]))
        rows.append({"Habit": habit, "Loans a year": f"{size:,}"} | healthy_cells(groups[-1]))
    return rows, *healthy_summary(groups)
