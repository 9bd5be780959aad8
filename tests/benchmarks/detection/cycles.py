"""False incidents on healthy books whose defaults follow the seasons or the credit cycle, or are reported unevenly."""

from collections import Counter
from dataclasses import replace
from itertools import product

from coverwatch.simulation.outcomes import Outcomes
from coverwatch.simulation.portfolio import Scenario
from tests.benchmarks.detection.catalogue import first_alert
from tests.support.outcome_failures import paused_over_christmas, reported_monthly, struck_run, winters

YEARS_PER_BOOK = 4
BOOK = Scenario(days=YEARS_PER_BOOK * 365, regions=10, reference_rows=50_000)
HABITS = {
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
SIGNALS = ("calibration", "early_defaults", "early_arrears", "ranking", "missing_defaults", "alpha_t")


def count(habit, loans_per_year, period, seed):
    """Count one book's incidents by the signal of their first alert."""
    scenario = replace(BOOK, seed=seed, loans_per_year=loans_per_year)
    run = struck_run(scenario, **HABITS[habit], period=period, features=()).to_day(scenario.days)
    return Counter(first_alert(one).key[0] for one in run.incidents())


def report(each, scale):
    rows, rates = [], []
    for number, (habit, size) in enumerate(product(HABITS, SIZES)):
        periods = SIZES[size] * (round(scale) or 1)
        books = [(habit, size, period, 90_000 + 1000 * number + seed) for seed, period in enumerate(periods)]
        found, years = sum(each(count, books), Counter()), len(books) * YEARS_PER_BOOK
        rates.append(found.total() / years)
        rows.append(
            {
                "Habit": habit,
                "Loans a year": f"{size:,}",
                "Years": years,
                "Incidents by signal": " / ".join(str(found[signal]) for signal in SIGNALS),
                "A year": f"{rates[-1]:.2f}",
            }
        )
    years = sum(row["Years"] for row in rows)
    return (
        rows,
        f"{years} model-years: highest {max(rates):.2f} a year. By signal is {' / '.join(SIGNALS)}",
        max(rates) <= 1,
    )
