"""Accounts that are scored every month: false incidents, and how soon a recession is one incident."""

import numpy as np

from coverwatch.simulation.panel import PanelScenario, Recession
from tests.benchmarks.detection.tallies import LEAST_RIGHT, healthy, healthy_cells, how_many, yearly_rate
from tests.benchmarks.incidents import incidents_of
from tests.support.panels import DefaultsOnly, panel_run

MONTHS, ONSET_MONTH = 36, 15
BOOKS = {5_000: 20, 200_000: 5}


def count(accounts, seed):
    period = "day" if seed % 4 == 3 else "month"
    run = panel_run(PanelScenario(seed=seed, accounts=accounts, months=MONTHS), period=period)
    return healthy(run.to_day(run.scenario.days))


def recession(accounts, seed):
    """Return the monthly reports until the first incident, and whether it stays the only one, on the whole book."""
    scenario = PanelScenario(seed=seed, accounts=accounts, months=ONSET_MONTH + 16, recession=Recession(ONSET_MONTH))
    run = panel_run(scenario, DefaultsOnly)
    onset = scenario.at(ONSET_MONTH + 1)
    found = [
        one for one in incidents_of(run.to_day(run.scenario.days)) if one.needs_person and one.needs_person_at > onset
    ]
    if not found:
        return np.inf, False
    reports = run.settings.calendar.index(min(one.needs_person_at for one in found)) - run.settings.calendar.index(
        onset
    )
    return reports, [(one.cause, one.segment) for one in found] == [("outcomes", "all")]


def report(plan):
    rows, met = [], True
    for accounts, books in BOOKS.items():
        false = plan.each(count, [(accounts, seed) for seed in plan.seeds(plan.scaled(books))])
        seeds = plan.seeds(plan.scaled(books), group=1)
        reports, right = zip(*plan.each(recession, [(accounts, seed) for seed in seeds]), strict=True)
        in_time = max(reports) <= 2 and np.mean(right) >= LEAST_RIGHT
        met &= yearly_rate(false) <= 1 and (accounts < max(BOOKS) or in_time)
        rows.append(
            {
                "Accounts": f"{accounts:,}",
                **healthy_cells(false),
                "Recession: reports, median and most": f"{np.median(reports):g} and {max(reports):g}",
                "One right incident": how_many(right),
            }
        )
    return rows, "A recession raises defaults by half, and is seen without arrears", met
