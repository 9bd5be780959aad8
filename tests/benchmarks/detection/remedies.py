"""Remedies: how often a proposal's 90% interval holds the true odds ratio."""

from dataclasses import replace

import numpy as np

from coverwatch_monitor.times import NEVER
from tests.benchmarks.detection.delays import BOOK
from tests.benchmarks.detection.tallies import how_many
from tests.support.outcome_failures import everyone, in_region, new_loans, struck_run
from tests.support.remedies import on_outcomes_since, proposed_ratio, to_incident, with_new_version

ONSET_DAY, LONGEST_DELAY, LATER = 120, 420, 91
RISES = {
    "New loans' odds rise by half": (1.5, everyone),
    "They double": (2, everyone),
    "They triple": (3, everyone),
    "They triple in one region": (3, in_region(0)),
}


def struck(seed, odds, among, **settings):
    onset = ONSET_DAY + seed % 30
    scenario = replace(BOOK, seed=seed, days=onset + LONGEST_DELAY + 365)
    run = struck_run(
        scenario,
        new_loans(odds, among),
        onset,
        feed=lambda loans: with_new_version(loans, NEVER, 1),
        **{"period": "week", "features": (), "version": "version"} | settings,
    )
    return run, to_incident(run, onset, onset + LONGEST_DELAY)


def propose(name, seed):
    """Return the proposals as the incident opens and a quarter later."""
    run, incident = struck(seed, *RISES[name])
    if incident is None:
        return [None, None]
    first = proposed_ratio(run, incident)
    run.to_day(run.day(run.engine.position) + LATER)
    still_open = [one for one in on_outcomes_since(run, incident) if one.resolution is None]
    return first, proposed_ratio(run, max(still_open, key=lambda one: one.excess_defaults or 0)) if still_open else None


def _proposals(plan, name, books):
    found, true = (
        plan.each(propose, [(name, seed) for seed in plan.seeds(books, list(RISES).index(name))]),
        RISES[name][0],
    )
    row, held = {"Case": name}, []
    for when, proposals in zip(("At once", "A quarter later"), zip(*found, strict=True), strict=True):
        held.append([bool(one) and one[0] <= true <= one[2] for one in proposals])
        low, centre, high = np.median([one for one in proposals if one], axis=0)
        row[when] = f"held in {how_many(held[-1])}: {centre:.2f} ({low:.2f} to {high:.2f})"
    return row, held


def report(plan):
    books = plan.scaled(40)
    rows, held = zip(*(_proposals(plan, name, books) for name in plan.chosen(RISES)), strict=True)
    shares = np.concatenate(held, axis=1).mean(axis=1)
    note = f"{books} books a row, with the median proposal. {shares[0]:.0%} held at once and {shares[1]:.0%} later"
    return list(rows), note, bool(np.all((shares >= 0.85) & (shares <= 0.95)))
