"""Coverwatch's first matured signal beside one CUSUM that is told the size and the place of the rise."""

from dataclasses import replace
from functools import cache

import numpy as np
from numba import njit

from coverwatch.simulation.portfolio import Drift, simulate_book
from tests.benchmarks.detection.delays import BOOK, SCOPES, SIZES, in_scope, outcomes_between, relevant_alerts
from tests.support.simulations import Run

ONSET_DAY = 120
FOLLOWED_DAYS = 900
TARGETS = {None: 2, 0: 3}


@njit
def alarms(evidence, limit):
    """The loans at which a CUSUM crosses its limit, starting again from zero after each."""
    crossings, total = [], 0.0
    for loan in range(len(evidence)):
        total = max(0.0, total + evidence[loan])
        if total >= limit:
            crossings.append(loan)
            total = 0.0
    return np.array(crossings)


def evidence_of(loans, size):
    return loans.outcome * np.log(size) - np.log(1 - loans.pd + size * loans.pd)


@cache
def tuned_limits(seeds):
    """For each size and scope, the limit that gives one false alarm a year on healthy books of the same kind."""
    evidence = {(size, region): [] for size in SIZES for region in SCOPES.values()}
    for seed in seeds:
        healthy = replace(BOOK, seed=seed, days=3652)
        loans = simulate_book(healthy)
        for (size, region), parts in evidence.items():
            parts.append(evidence_of(loans, size)[in_scope(healthy, loans, region)])
    limits, years = {}, 10 * len(seeds)
    for key, parts in evidence.items():
        joined, low, high = np.concatenate(parts), 0.0, 30.0
        while high - low > 0.01:
            middle = (low + high) / 2
            low, high = (middle, high) if len(alarms(joined, middle)) > years else (low, middle)
        limits[key] = high
    return limits


def measure(size, region, limit, seed):
    """The drifted outcomes that each has seen when it alerts. Both learn of a day's outcomes together."""
    # The matured signals do not depend on the horizon, and a short one spares simulating the wait.
    drift = Drift(ONSET_DAY, size, region)
    scenario = replace(
        BOOK, seed=seed, days=ONSET_DAY + FOLLOWED_DAYS, horizon_days=1, first_default_day=1, drifts=(drift,)
    )
    run, ours = Run(scenario, grace="0d", features=()), np.inf
    for day in range(ONSET_DAY + 5, scenario.days, 5):
        found = [a.day - 1 for a in relevant_alerts(run.to_day(day), region, "calibration", "alpha_t")]
        if later := [at for at in found if at > ONSET_DAY]:
            ours = outcomes_between(run, region, ONSET_DAY, later[0])
            break
    watched = run.loans.take(in_scope(scenario, run.loans, region))
    days = np.floor(run.day(watched.scored_at[alarms(evidence_of(watched, size), limit).astype(int)])) + 1
    later = days[days > ONSET_DAY]
    return ours, outcomes_between(run, region, ONSET_DAY, later[0]) if len(later) else np.inf


def report(plan):
    rows, met, books = [], True, plan.scaled(100)
    limits, random = tuned_limits(plan.seeds(plan.scaled(20), group=1)), np.random.default_rng(0)
    for scope, region in SCOPES.items():
        for size in SIZES:
            cases = [(size, region, limits[size, region], seed) for seed in plan.seeds(books)]
            runs = np.array(plan.each(measure, cases))
            ours, theirs = np.median(runs, axis=0)
            resampled = np.median(runs[random.integers(books, size=(1000, books))], axis=1)
            low, high = np.percentile(resampled[:, 0] / resampled[:, 1], [5, 95])
            met &= ours / theirs <= TARGETS[region]
            rows.append(
                {
                    "Where": scope,
                    "Odds": f"+{size - 1:.0%}",
                    "Coverwatch": f"{ours:,.0f}",
                    "Yardstick": f"{theirs:,.0f}",
                    "Ratio (90% interval)": f"{ours / theirs:.2f} ({low:.1f} to {high:.1f})",
                    "Target": f"{TARGETS[region]}: {'met' if ours / theirs <= TARGETS[region] else 'missed'}",
                }
            )
    return rows, f"{books} books a row; median drifted outcomes until the alert", met
