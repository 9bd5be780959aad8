"""The catalogue's failures of outcomes: how soon each is an incident, and whether it is one that tells it rightly."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, partial

import numpy as np

from coverwatch.simulation.outcomes import Outcomes
from coverwatch.simulation.portfolio import simulate_book
from coverwatch_monitor.data.segments import conditions_of, overlap
from coverwatch_monitor.times import DAY
from tests.benchmarks.detection.delays import BOOK
from tests.benchmarks.detection.plan import stops
from tests.benchmarks.detection.tallies import failure_cells, failure_report, how_many, struck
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


def may_be_its_effect(run, row, onset, incident):
    """Return whether an incident can rest on the failure. No other counts as finding it."""
    first, families = incident.alerts[0], run.settings.families
    matured = first.signal in ("calibration", "alpha_t")
    wait = (run.wait_days if row.first_trace else run.wait_days - run.scenario.horizon_days) if matured else 0
    return (
        incident.cause in (row.cause, "outcomes")
        and (row.title != ("Gini",) or first.signal in ("ranking", "alpha_t"))  # the default rate has not changed
        and run.day(incident.needs_person_at) > onset + max(wait, row.first_trace)
        and overlap(conditions_of(first.segment, families), conditions_of(row.segment, families))
    )


def names_it(row, incident):
    return (incident.cause, incident.segment) == (row.cause, row.segment)


def measure(names, seed, quick):
    """Return what follows each failure in one book."""
    onset = ONSET_DAY + 3 * (seed % 20)
    scenario = replace(BOOK, seed=seed, days=onset + FOLLOWED_DAYS)
    loans, found = simulate_book(scenario), {}
    before = cache(lambda outcomes: struck_run(scenario, outcomes=outcomes).to_day(onset))
    for name in names:
        row = ROWS[name]
        run = before(row.outcomes).fork(row.strike(scenario, loans, onset, row.outcomes))
        tests = partial(may_be_its_effect, run, row, onset), partial(names_it, row)
        for day in stops(onset, scenario.days) if quick else [scenario.days]:
            found[name] = struck(run.to_day(day), onset, *tests)
            if found[name].found:
                break
    return scenario.at(onset), found


def wording_cells(row, books):
    """Return how well the incident read. Each book is its onset and the incident, if there was one."""
    told = [bool(found) and any(words in found.first_title for words in row.title) for _, found in books]
    errors = [abs(found.onset_at - onset) / DAY for onset, found in books if found]
    return {"Right kind at once": how_many(told), "Onset off by, days": f"{np.median(errors):.0f}" if errors else ""}


def report(plan):
    names, rows = plan.chosen(ROWS), []
    books = plan.each(measure, [(names, seed, plan.quick) for seed in plan.seeds(plan.scaled(20))])
    for name in names:
        cells = failure_cells([found[name] for _, found in books], ROWS[name].target_days, FOLLOWED_DAYS, plan.quick)
        wording = wording_cells(ROWS[name], [(onset, found[name].found) for onset, found in books])
        rows.append({"Failure": name} | cells | wording)
    return failure_report(rows, len(books), plan.quick)
