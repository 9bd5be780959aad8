"""The catalogue's failures of outcomes: how soon each is an incident, and whether it is one that tells it rightly."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from coverwatch.simulation.outcomes import Outcomes
from coverwatch_monitor.data.segments import conditions_of, overlap
from tests.benchmarks.detection.catalogue import LEAST_RIGHT, first_alert, is_false
from tests.benchmarks.detection.delays import BOOK
from tests.support.outcome_failures import (
    in_region,
    lost_ranking,
    lost_reports,
    new_loans,
    recession,
    richest,
    safest_third,
    struck_run,
)

ONSET_DAY = 400
# Long enough for the matured signals to join in, or to open a second incident.
FOLLOWED_DAYS = 500


@dataclass(frozen=True)
class Row:
    strike: Callable
    target_days: float | None  # None only reports the delay
    title: tuple[str, ...]  # it must have one of these when the incident opens
    cause: str = "outcomes"
    segment: str = "all"
    first_trace: int = BOOK.first_default_day  # the days until a report can show it
    outcomes: Outcomes = field(default_factory=Outcomes)


NEW, EITHER = ("new loans",), ("new loans", "Gini")
ROWS = {
    "70% of default reports are lost": Row(lost_reports(0.7), 30, ("reports of defaults",), "data", first_trace=0),
    "All open loans default 1.5 times as fast": Row(recession(1.5), 31, ("whole open book",), first_trace=0),
    "New loans' odds rise by half": Row(new_loans(1.5), 180, NEW),
    "New loans' odds double": Row(new_loans(2), 150, NEW),
    "The same, with arrears from day 30": Row(
        new_loans(2), 115, NEW, first_trace=30, outcomes=Outcomes(cures_per_default=3)
    ),
    "They double in one region": Row(new_loans(2, in_region(2)), 230, NEW, segment=f"region={BOOK.region_name(2)}"),
    "Gini falls from 0.50 to 0.35": Row(lost_ranking(0.66), 210, ("Gini",)),
    "Gini falls to zero": Row(lost_ranking(0), 150, ("Gini",)),
    "The safest third's odds double": Row(new_loans(2, safest_third), None, EITHER),
    "The odds of the top 2% by income rise eightfold": Row(new_loans(8, richest), None, EITHER),
}


def may_be_its_effect(run, incident, row, onset):
    """Return whether an incident's first alert can rest on the failure. Any other is false, and the budget's affair."""
    first, families = first_alert(incident), run.settings.families
    matured = first.key[0] in ("calibration", "alpha_t")
    wait = (run.wait_days if row.first_trace else run.wait_days - run.scenario.horizon_days) if matured else 0
    return (
        incident.cause in (row.cause, "outcomes")
        and (row.title != ("Gini",) or first.key[0] in ("ranking", "alpha_t"))  # the default rate has not changed
        and run.day(first.fired_at) > onset + max(wait, row.first_trace)
        and overlap(conditions_of(first.key[1], families), conditions_of(row.segment, families))
    )


def run_of(name, seed):
    row, onset = ROWS[name], ONSET_DAY + 3 * (seed % 20)
    scenario = replace(BOOK, seed=seed, days=onset + FOLLOWED_DAYS)
    return struck_run(scenario, row.strike, onset, row.outcomes).to_day(scenario.days), onset


def measure(name, seed):
    """Return the days to the first incident, whether it ends as the one right incident, and how it first read."""
    row, (run, onset) = ROWS[name], run_of(name, seed)
    incidents = [incident for incident in run.incidents() if may_be_its_effect(run, incident, row, onset)]
    if len(incidents) > 1:
        healthy = struck_run(run.scenario, outcomes=row.outcomes).to_day(run.scenario.days).episodes()
        incidents = [incident for incident in incidents if not is_false(incident, healthy)]
    if not incidents:
        return np.inf, False, False, np.nan
    first = incidents[0]
    opening = first_alert(first).reports[0].impact
    right = len(incidents) == 1 and (first.cause, first.segment) == (row.cause, row.segment)
    told = any(words in opening.title for words in row.title)
    return run.day(first.opened_at) - onset, right, told, abs(run.day(first.onset_at) - onset)


def report(each, scale):
    rows, books = [], round(20 * scale) or 1
    for name, row in ROWS.items():
        days, right, told, error = zip(*each(measure, [(name, 70_000 + seed) for seed in range(books)]), strict=True)
        median = np.median(days)
        met = median <= (row.target_days or 0) and np.mean(right) >= LEAST_RIGHT
        rows.append(
            {
                "Failure": name,
                "Days": f"{median:g}" if median < np.inf else f"over {FOLLOWED_DAYS}",
                "One right incident": f"{sum(right)} of {books}",
                "Right kind at once": f"{sum(told)} of {books}",
                "Onset off by, days": f"{np.nanmedian(error):.0f}",
                "Target": "" if row.target_days is None else f"{row.target_days}: {'met' if met else 'missed'}",
            }
        )
    targets = [row["Target"] for row in rows if row["Target"]]
    missed = sum(target.endswith("missed") for target in targets)
    return rows, f"{books} books a row; {missed} of {len(targets)} targets missed", not missed
