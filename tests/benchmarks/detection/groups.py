"""Groups that nobody declared: how soon each is an incident, and whether that names the right features."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from coverwatch_monitor.signals.registry import SPECS
from tests.benchmarks.detection.delays import BOOK
from tests.benchmarks.detection.plan import stops
from tests.benchmarks.detection.tallies import how_many, median_days, struck
from tests.support.outcome_failures import (
    brokers_with_short_tenure,
    highest,
    new_loans,
    richest,
    safest_third,
    struck_run,
    with_channels,
)

ONSET_DAY, FOLLOWED_DAYS = 400, 450
LEAST_NAMED, HEALTHY_YEARS = 0.8, 3
FEATURES = (*BOOK.features, "channel", "tenure")


@dataclass(frozen=True)
class Row:
    strike: object
    target_days: float
    features: tuple[str, ...]


ROWS = {
    "8 times, in the top 2% by income": Row(new_loans(8, richest), 240, ("income",)),
    "3 times, in the top 10% by debt": Row(new_loans(3, highest("debt_to_income", 0.1)), 240, ("debt_to_income",)),
    "3 times, in the top 10% by tenure": Row(new_loans(3, highest("tenure", 0.1)), 240, ("tenure",)),
    "4 times, in one channel with short tenure (4%)": Row(
        new_loans(4, brokers_with_short_tenure), 270, ("channel", "tenure")
    ),
    "2 times, in the safest third": Row(new_loans(2, safest_third), 270, ("pd",)),
}


def measure(name, seed, quick):
    """Return what follows one failure in one book, and the days until an incident named the right features."""
    row, onset = ROWS[name], ONSET_DAY + 3 * (seed % 20)
    scenario = replace(BOOK, seed=seed, days=onset + FOLLOWED_DAYS)
    run = struck_run(scenario, row.strike, onset, fields=partial(with_channels, scenario), features=FEATURES)
    for day in stops(onset, scenario.days) if quick else [scenario.days]:
        found = struck(run.to_day(day), onset, is_a_group, lambda one: one.variables == row.features)
        if found.is_right:
            break
    spots = [alert.day for alert in run.alerts("weak_spot") if alert.day > onset]
    return found, max(found.days, min(spots, default=np.inf) - onset)


def false_alerts(seed):
    """Return the weak spots of a healthy book, with weekly periods."""
    scenario = replace(BOOK, seed=seed, days=HEALTHY_YEARS * 365)
    run = struck_run(scenario, fields=partial(with_channels, scenario), features=FEATURES, period="week")
    return len(run.to_day(scenario.days).alerts("weak_spot"))


def is_a_group(incident):
    return any(alert.signal == "weak_spot" for alert in incident.alerts)


def report(plan):
    rows, met, books = [], [], plan.scaled(20)
    for name in plan.chosen(ROWS):
        found, days = zip(*plan.each(measure, [(name, seed, plan.quick) for seed in plan.seeds(books)]), strict=True)
        named, target = [book.is_right for book in found], ROWS[name].target_days
        met.append(np.median(days) <= target and np.mean(named) >= LEAST_NAMED)
        others = [incident.needs_person for book in found for incident in book.others]
        rows.append(
            {
                "New loans' odds": name,
                "Days to an incident": median_days([book.days for book in found], FOLLOWED_DAYS),
                "To its group": median_days(days, FOLLOWED_DAYS),
                "Right features": how_many(named),
                "Others / notes": f"{sum(others)} / {len(others) - sum(others)}",
                "Target": f"{target}: {'met' if met[-1] else 'missed'}",
            }
        )
    false = sum(plan.each(false_alerts, [(seed,) for seed in plan.seeds(books, group=1)]))
    summary = f"{books} books a row. In {books * HEALTHY_YEARS} healthy years, `weak_spot` fired {false} times"
    return rows, summary, all(met) and false <= SPECS["weak_spot"].share * books * HEALTHY_YEARS
