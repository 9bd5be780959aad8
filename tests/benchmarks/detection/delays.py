"""How long each signal takes to notice a rise in the odds of default."""

from dataclasses import replace

import numpy as np

from coverwatch.simulation.portfolio import Drift, Scenario
from coverwatch_monitor.data.loans import encode_column
from tests.support.simulations import Run

BOOK = Scenario(loans_per_year=50_000, default_rate=0.04, reference_rows=50_000, regions=10)
ONSET_DAY = 364
FOLLOWED_DAYS = 728
RAMP_DAYS = 364
SIZES = (1.25, 1.5, 2.0)
SCOPES = {"whole book": None, "one segment of ten": 0}
# The days within which alpha_t must fire, by region, ramp and size.
ALPHA_TARGETS = {(None, 0, 1.5): 600, (0, 0, 2.0): 728}
SIGNALS = ("early_defaults", "calibration", "alpha_t")


def in_scope(scenario, loans, region):
    if region is None:
        return np.ones(len(loans), bool)
    return loans.fields["region"] == encode_column([scenario.region_name(region)], {})[0]


def relevant_alerts(run, region, *signals):
    """For a rise in one segment, only alerts on that segment or on the whole book count."""
    names = None if region is None else ("all", f"region={run.scenario.region_name(region)}")
    return [alert for alert in run.alerts(*signals) if names is None or alert.segment in names]


def outcomes_between(run, region, first_day, last_day):
    scored_at = run.loans.scored_at[in_scope(run.scenario, run.loans, region)]
    return int(((scored_at >= run.scenario.at(first_day)) & (scored_at < run.scenario.at(last_day))).sum())


def measure(size, ramp_days, region, seed):
    """For each signal, the days from the onset to its alert, and the drifted outcomes matured by then."""
    drift = Drift(ONSET_DAY, size, region, ramp_days)
    scenario = replace(
        BOOK, seed=seed, start=BOOK.start.replace(day=4), days=ONSET_DAY + FOLLOWED_DAYS, drifts=(drift,)
    )
    run, found = Run(scenario, period="week").to_day(scenario.days), {}
    for signal in SIGNALS:
        # An alert that came before any drifted loan could be part of its evidence is a false one.
        earliest = ONSET_DAY + (scenario.first_default_day if signal == "early_defaults" else run.wait_days)
        day = min((a.day for a in relevant_alerts(run, region, signal) if a.day > earliest), default=np.inf)
        outcomes = outcomes_between(run, region, ONSET_DAY, day - run.wait_days) if day < np.inf else np.inf
        found[signal] = day - ONSET_DAY, outcomes
    return found


def report(plan):
    rows, books, lead, alpha_days = [], plan.scaled(20), None, {}
    for scope, region in SCOPES.items():
        for shape, ramp_days in (("abrupt", 0), ("ramp", RAMP_DAYS)):
            for size in SIZES:
                runs = plan.each(measure, [(size, ramp_days, region, seed) for seed in plan.seeds(books)])
                row = {"Where": scope, "Shape": shape, "Odds": f"+{size - 1:.0%}"}
                for signal in SIGNALS:
                    days, outcomes = np.median([run[signal] for run in runs], axis=0)
                    row[f"`{signal}`"] = f"{days:.0f} / {outcomes:,.0f}" if days < np.inf else f"over {FOLLOWED_DAYS}"
                rows.append(row)
                alpha_days[region, ramp_days, size] = np.median([run["alpha_t"][0] for run in runs])
                if (region, ramp_days, size) == (None, 0, 2.0):
                    lead = np.array([lead_days(run) for run in runs])
    summary = (
        f"{books} books a row. After an abrupt doubling, early_defaults leads the first matured signal by a median of "
        f"{np.median(lead):.0f} days (least {lead.min():.0f})"
    )
    in_time = all(alpha_days[case] <= days for case, days in ALPHA_TARGETS.items())
    return rows, summary, np.median(lead) >= 183 and in_time


def lead_days(found):
    return min(found["calibration"][0], found["alpha_t"][0]) - found["early_defaults"][0]
