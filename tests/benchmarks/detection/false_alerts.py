"""How often Coverwatch opens an incident on books that do not drift."""

from dataclasses import replace

from coverwatch.simulation.portfolio import Scenario
from tests.benchmarks.detection.tallies import healthy, healthy_cells, healthy_summary, yearly_rate
from tests.support.simulations import Run

YEARS_PER_BOOK = 3


def _setting(segments, loans, rate, reference, period, **more):
    scenario = Scenario(
        days=YEARS_PER_BOOK * 365,
        regions=max(1, segments - 1),
        loans_per_year=loans,
        default_rate=rate,
        reference_rows=reference,
        **more,
    )
    return scenario, period


SETTINGS = [
    _setting(1, 2_000, 0.04, 500, "day"),
    _setting(1, 1_000_000, 0.04, 500, "day", yearly_growth=1.2),
    _setting(11, 50_000, 0.04, 50_000, "day", declined_share=0.2),
    _setting(11, 20_000, 0.2, 5_000, "day", grades=7, seasonality=0.4),
    _setting(11, 50_000, 0.005, 20_000, "day", yearly_growth=1.5),
    _setting(200, 100_000, 0.04, 50_000, "day", seasonality=0.4),
    _setting(1, 2_000, 0.2, 500, "month", grades=7),
    _setting(5, 2_000, 0.005, 2_000, "month", seasonality=0.4),
    _setting(11, 50_000, 0.04, 500, "month", yearly_growth=1.5),
    _setting(11, 50_000, 0.04, 20_000, "month", grades=7, declined_share=0.2),
    _setting(21, 1_000_000, 0.2, 50_000, "month", seasonality=0.4),
    _setting(200, 1_000_000, 0.005, 50_000, "month", grades=7, yearly_growth=1.2),
]


def count(scenario, period, seed):
    """One book's incidents, until its last loan has matured."""
    return healthy(Run(replace(scenario, seed=seed), period=period, protected=("gender",)).to_maturity())


def report(plan):
    rows, groups = [], []
    for number, (scenario, period) in enumerate(SETTINGS):
        books = plan.scaled(7 if period == "day" or scenario.loans_per_year > 100_000 else 30)
        groups.append(plan.each(count, [(scenario, period, seed) for seed in plan.seeds(books, group=number)]))
        volume = "growing" if scenario.yearly_growth > 1 else "seasonal" if scenario.seasonality else "steady"
        rows.append(
            {
                "Segments": scenario.regions + (scenario.regions > 1),
                "Loans a year": f"{scenario.loans_per_year:,}, {volume}",
                "Defaults": f"{scenario.default_rate:.1%}",
                "PDs": "7 grades" if scenario.grades else "continuous",
                "Reference": f"{scenario.reference_rows:,}",
                "Period": period,
                **healthy_cells(groups[-1]),
            }
        )
    summary, met = healthy_summary(groups)
    return rows, summary, met and sum(map(yearly_rate, groups)) / len(groups) >= 0.1
