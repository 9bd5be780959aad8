"""Accounts that are scored every month: false incidents, and how soon a recession is one incident."""

from collections import Counter

import numpy as np

from coverwatch.simulation.panel import PanelScenario, Recession
from tests.benchmarks.detection.catalogue import first_alert
from tests.support.panels import DefaultsOnly, panel_run

MONTHS, ONSET_MONTH = 36, 15
BOOKS = {5_000: 20, 200_000: 5}


def healthy(accounts, seed):
    """Count a panel's incidents by the signal of their first alert."""
    period = "day" if seed % 4 == 3 else "month"
    run = panel_run(PanelScenario(seed=seed, accounts=accounts, months=MONTHS), period=period)
    incidents = run.to_day(run.scenario.days).incidents()
    return Counter(first_alert(one).key[0] for one in incidents)


def recession(accounts, seed):
    """Return the monthly reports until the first incident, and whether it stays the only one, on the whole book."""
    scenario = PanelScenario(seed=seed, accounts=accounts, months=ONSET_MONTH + 16, recession=Recession(ONSET_MONTH))
    run = panel_run(scenario, DefaultsOnly)
    onset = scenario.at(ONSET_MONTH + 1)
    found = [one for one in run.to_day(run.scenario.days).incidents() if one.opened_at > onset]
    if not found:
        return np.inf, False
    reports = run.settings.calendar.index(found[0].opened_at) - run.settings.calendar.index(onset)
    return reports, [(one.cause, one.segment) for one in found] == [("outcomes", "all")]


def report(each, scale):
    rows, met = [], True
    for accounts, books in BOOKS.items():
        seeds = range(60_000, 60_000 + (round(books * scale) or 1))
        false = sum(each(healthy, [(accounts, seed) for seed in seeds]), Counter())
        reports, right = zip(*each(recession, [(accounts, seed + 500) for seed in seeds]), strict=True)
        years = len(seeds) * MONTHS // 12
        met &= false.total() <= years and (accounts < max(BOOKS) or (max(reports) <= 2 and np.mean(right) >= 0.9))
        rows.append(
            {
                "Accounts": f"{accounts:,}",
                "Healthy years": years,
                "False incidents": ", ".join(f"{count} `{signal}`" for signal, count in false.most_common()) or "none",
                "A year": f"{false.total() / years:.2f}",
                "Recession: reports, median and most": f"{np.median(reports):g} and {max(reports):g}",
                "One right incident": f"{sum(right)} of {len(seeds)}",
            }
        )
    return rows, "A recession raises defaults by half, and is seen without arrears", met
