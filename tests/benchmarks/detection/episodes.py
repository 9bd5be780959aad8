"""Whether one cause gives one alert that ends with it, also when PDs are steadily off."""

from dataclasses import replace
from datetime import UTC, datetime

import numpy as np

from coverwatch.simulation.portfolio import Drift, Scenario, simulate_reference
from coverwatch_monitor.engine.reference import Reference
from tests.support.simulations import Run

BOOK = Scenario(start=datetime(2021, 1, 4, tzinfo=UTC), loans_per_year=50_000, reference_rows=50_000, regions=5)
FACTORS = (0.5, 0.75, 1.0, 1.25, 1.5)
ONSET_DAY = 182
OUTCOME_SIGNALS = ("calibration", "early_defaults", "alpha_t")


def _alerts_on_north(run, *signals):
    return run.alerts(*signals, segment=f"region={run.scenario.region_name(0)}")


def lasting(seed, size=2.0):
    """The most alerts that any one signal raises on a segment whose odds stay raised for three years."""
    run = Run(replace(BOOK, seed=seed, days=ONSET_DAY + 1092, drifts=(Drift(ONSET_DAY, size, 0),)), period="week")
    run.to_day(run.scenario.days)
    return max(len([a for a in _alerts_on_north(run, signal) if a.day > ONSET_DAY]) for signal in OUTCOME_SIGNALS)


def passing(seed):
    """After half a year of doubled odds: the days from its last loan's maturity until all alerts have resolved."""
    drift = Drift(ONSET_DAY, 2, 0, until_day=2 * ONSET_DAY, utilisation_shift=0.8)
    run = Run(replace(BOOK, seed=seed, days=1274, drifts=(drift,)), period="week").to_day(1274)
    matured = drift.until_day + run.wait_days
    caused = [alert for alert in _alerts_on_north(run) if ONSET_DAY < alert.day <= matured + 7]
    return max((alert.resolved_day or np.inf for alert in caused), default=np.inf) - matured


def rebaselined(seed):
    """The segment's alerts that fire before a rebaseline on a lasting drift, and those that fire a year after."""
    drift = Drift(ONSET_DAY, 2, 0, utilisation_shift=0.8)
    scenario = replace(BOOK, seed=seed, days=1274, drifts=(drift,))
    # A fresh sample of the drifted book, as a validator would draw to accept the shift.
    accepted = simulate_reference(replace(scenario, drifts=(replace(drift, from_day=-np.inf),)), sample=2)
    run = Run(scenario, later_references=[Reference(scenario.at(700), accepted)], period="week").to_day(1274)
    alerts = _alerts_on_north(run)
    return [sum(a.day <= day < (a.resolved_day or np.inf) for a in alerts) for day in (699, 700, 1274)]


def steadily_off(seed):
    """Alerts from the standing gaps alone, and the delay of a rise by half where the PDs are most conservative."""
    scenario = replace(BOOK, seed=seed, days=1456, pd_factors=FACTORS, drifts=(Drift(728, 1.5, 0),))
    run = Run(scenario, period="week").to_day(scenario.days + 400)
    earliest = {"early_defaults": 728 + scenario.first_default_day, "psi": np.inf}
    false = [alert for alert in run.alerts() if alert.day <= earliest.get(alert.signal, 728 + run.wait_days)]
    caught = [alert.day - 728 for alert in _alerts_on_north(run, *OUTCOME_SIGNALS) if alert not in false]
    return len(false), min(caught, default=np.inf)


def report(plan):
    seeds = [(seed,) for seed in plan.seeds(plan.scaled(20))]
    doubled, by_half = (np.array(plan.each(lasting, [(*seed, size) for seed in seeds])) for size in (2.0, 1.5))
    ended = np.array(plan.each(passing, seeds))
    before, after, later = np.array(plan.each(rebaselined, seeds)).T
    false, caught = np.array(plan.each(steadily_off, seeds)).T
    results = {
        "A lasting doubling: books with one alert a signal": f"{(doubled == 1).sum()}",
        "A lasting rise by half: the same": f"{(by_half == 1).sum()}",
        "A passing doubling: books whose alerts all resolved": f"{(ended < np.inf).sum()}",
        "Median days to that, from the maturity of its last loan": f"{np.median(ended):.0f}",
        "A rebaseline: alerts firing the day before, and that day": f"{before.sum()} and {after.sum()}",
        "Alerts firing 19 months later, with the drift still there": f"{later.sum()}",
        "PDs off by 0.5 to 1.5: alerts a year before any drift": f"{false.mean() / 2:.2f}",
        "Then a rise by half in the segment at 0.5: books in which it is caught": f"{(caught < np.inf).sum()}",
        "Median days to that": f"{np.median(caught):.0f}",
    }
    shares = [(doubled == 1).mean(), (ended < np.inf).mean(), (caught < np.inf).mean()]
    met = min(shares) >= 0.9 and after.sum() == 0 < before.sum() and false.mean() / 2 <= 1
    return [{"Case": case, "Result": result} for case, result in results.items()], f"{len(seeds)} books a case", met
