"""Proofs: which fixes of doubled odds are proved within a year, and which are said to be off."""

import numpy as np

from tests.benchmarks.detection.remedies import struck
from tests.benchmarks.detection.tallies import how_many
from tests.support.outcome_failures import everyone
from tests.support.remedies import adjust, on_outcomes_since, with_new_version

# Each is an odds ratio, whether a new version brings it, and the share of books in which it should be proved.
FIXES = {
    "The right adjustment": (2, False, (0.9, 1)),
    "A third of it": (4 / 3, False, (0, 0.05)),
    "Far too much": (3, False, (0, 0.05)),
    "A right new version": (2, True, (0.9, 1)),
    "A version with a third of it": (4 / 3, True, (0, 0.05)),
}


def prove(seed):
    """Return for each fix the days until the incident was fixed, and those until it was said to be off."""
    run, incident = struck(seed, 2, everyone)
    now, found = run.engine.position, {}
    for name, (odds_ratio, is_version, _) in FIXES.items():
        fork = run.fork(with_new_version(run.loans, now, odds_ratio) if is_version else run.loans)
        if not is_version:
            adjust(fork, odds_ratio)
        since = on_outcomes_since(fork.to_day(run.day(now) + 365), incident)
        fixed = [one.resolved_at for one in since if one.resolution == "fixed"]
        off = [row["at"] for row in fork.rows("proofs") if row["verdict"] in ("falls_short", "too_high")]
        times = min(fixed, default=np.inf), min(off, default=np.inf)
        found[name] = [run.day(at) - run.day(now) for at in times]
    return found


def report(plan):
    rows, met, books = [], True, plan.scaled(40)
    found = plan.each(prove, [(seed,) for seed in plan.seeds(books, 1)])
    for name, (_, _, (fewest, most)) in FIXES.items():
        fixed, off = np.array([book[name] for book in found]).T
        rows.append({"Fix": name, "Fixed": _within_a_year(fixed), "Said to be off": _within_a_year(off)})
        met &= fewest <= np.mean(fixed < np.inf) <= most
    return rows, f"{books} books a row, with the median day", met


def _within_a_year(days):
    return how_many(days < np.inf) + (f", on day {np.median(days):.0f}" if np.median(days) < np.inf else "")
