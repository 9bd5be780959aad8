"""The catalogue of failures: how soon each is an incident, and whether it is one incident that names its cause."""

from collections import Counter
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from coverwatch.simulation.failures import (
    Failure,
    approved,
    lost,
    overwritten,
    rescored,
    scaled,
    tightened,
    with_failures,
)
from coverwatch.simulation.portfolio import Drift, Scenario, simulate_book
from coverwatch_monitor.times import DAY
from tests.support.simulations import Run

BOOK = Scenario(loans_per_year=50_000, default_rate=0.04, reference_rows=50_000, regions=10, declined_share=0.2)
REGION = {"region": BOOK.region_name(2)}
BUREAU = ("debt_to_income", "income", "utilisation")
LEAST_RIGHT = 0.9


@dataclass(frozen=True)
class Row:
    """One failure and the incident that it should be. Its days are counted from the onset."""

    failure: Failure | Drift
    target_days: float | None  # None only reports the delay
    cause: str
    variables: tuple[str, ...] = ()  # the title must name all of these
    segment: str = "all"
    onset_day: int = 98
    followed_days: int = 90  # long enough for the slower signals to join in, or to open a second incident
    book: Scenario = BOOK


IN_REGION = f"region={REGION['region']}"
LABEL_FREE = {
    "A feature is all missing": Row(Failure(overwritten(income=None)), 1, "data", ("income",)),
    "It is missing for 3%": Row(Failure(overwritten(income=None), 0.03), 3, "data", ("income",)),
    "It is zero for 10%": Row(Failure(overwritten(income=0), 0.1), 2, "data", ("income",)),
    "It is in cents for 5%": Row(Failure(scaled("income", 100), 0.05), 3, "data", ("income",)),
    "Every PD is one fallback value": Row(Failure(overwritten(pd=0.05)), 1, "data", ("pd",)),
    "10% of the PDs are": Row(Failure(overwritten(pd=0.05), 0.1), 2, "data", ("pd",)),
    "Volume falls by 90%": Row(Failure(lost, 0.9), 7, "data"),
    "One region stops": Row(Failure(lost, 1, REGION), 5, "data", (), IN_REGION),
    "Approvals fall by half": Row(Failure(tightened(0.5)), 2, "policy"),
    "A feature is all missing, and the PDs follow": Row(
        Failure(rescored(overwritten(utilisation=None))), 1, "data", ("utilisation",)
    ),
    "It is zero for 10%, and the PDs follow": Row(
        Failure(rescored(overwritten(income=0)), 0.1), 2, "data", ("income",)
    ),
    "It is in cents for 5%, and the PDs follow": Row(
        Failure(rescored(scaled("income", 100)), 0.05), 3, "data", ("income",)
    ),
    "It is zero for half of one region, and the PDs follow": Row(
        Failure(rescored(overwritten(income=0)), 0.5, REGION), None, "data", ("income",), IN_REGION
    ),
    "A bureau outage: three features are missing for 40%, and the PDs follow": Row(
        Failure(rescored(overwritten(**dict.fromkeys(BUREAU))), 0.4), 1, "data", BUREAU
    ),
    "The cut-off is removed": Row(Failure(approved), None, "policy"),
}
ROWS = LABEL_FREE


def struck_book(row, seed):
    """Return the scenario, its loans and the day of the onset, which falls on each weekday in turn."""
    onset = row.onset_day + seed % 7
    scenario = replace(row.book, seed=seed, days=onset + row.followed_days)
    failure = replace(row.failure, from_day=onset)
    if isinstance(failure, Drift):
        scenario = replace(scenario, drifts=(failure,))
        return scenario, simulate_book(scenario), onset
    return scenario, with_failures(scenario, simulate_book(scenario), [failure]), onset


def names_it(incident, row):
    named = all(variable in incident.title for variable in row.variables)
    return named and (incident.cause, incident.segment) == (row.cause, row.segment)


def first_alert(incident):
    return min(incident.episodes, key=lambda episode: episode.fired_at)


@cache
def healthy_alerts(scenario):
    return Run(replace(scenario, drifts=())).to_day(scenario.days).episodes()


def is_false(incident, without_failure):
    """Return whether the same book opens it without the failure too. Such an incident is the budget's affair."""
    first = first_alert(incident)
    return any(one.key == first.key and abs(one.fired_at - first.fired_at) <= 7 * DAY for one in without_failure)


def measure(name, seed):
    """Return the days to the right incident, whether it is the only one, the incidents' causes, and their alerts."""
    row = ROWS[name]
    scenario, loans, onset = struck_book(row, seed)
    run = Run(scenario, loans).to_day(scenario.days)
    incidents = [incident for incident in run.incidents() if run.day(incident.opened_at) > onset]
    if len(incidents) > 1:
        incidents = [incident for incident in incidents if not is_false(incident, healthy_alerts(scenario))]
    days = [run.day(incident.opened_at) - onset for incident in incidents if names_it(incident, row)]
    alerts = sum(len(incident.episodes) for incident in incidents)
    return min(days, default=np.inf), len(days) == len(incidents) == 1, [one.cause for one in incidents], alerts


def report(each, scale):
    rows, books = [], round(20 * scale) or 1
    for name, row in ROWS.items():
        days, right, causes, alerts = zip(*each(measure, [(name, 70_000 + seed) for seed in range(books)]), strict=True)
        median, named = np.median(days), Counter(cause for found in causes for cause in found)
        met = median <= (row.target_days or 0) and np.mean(right) >= LEAST_RIGHT
        rows.append(
            {
                "Failure": name,
                "Days": f"{median:g}" if median < np.inf else f"over {row.followed_days}",
                "One right incident": f"{sum(right)} of {books}",
                "Cause named": named.most_common(1)[0][0] if named else "",
                "Alerts": f"{np.median(alerts):g}",
                "Target": "" if row.target_days is None else f"{row.target_days}: {'met' if met else 'missed'}",
            }
        )
    targets = [row["Target"] for row in rows if row["Target"]]
    missed = sum(target.endswith("missed") for target in targets)
    return rows, f"{books} books a row; {missed} of {len(targets)} targets missed", not missed
