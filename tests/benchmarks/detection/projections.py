"""How often a projection's 90% interval holds the default rate that the month's loans end with."""

from dataclasses import replace

import numpy as np

from tests.benchmarks.detection.delays import BOOK
from tests.benchmarks.detection.effects import BOOKS
from tests.support.outcome_failures import healthy, in_region, new_loans, recession, struck_run

ONSET_DAY, LAST_DAY = 400, 900
CASES = {
    "Healthy": (healthy, "all"),
    "Healthy, one region": (healthy, f"region={BOOK.region_name(2)}"),
    "New loans' odds double": (new_loans(2), "all"),
    "They double in one region": (new_loans(2, in_region(2)), f"region={BOOK.region_name(2)}"),
    "All open loans default 1.5 times as fast": (recession(1.5), "all"),
    **{name: (book.strike, "all") for name, book in BOOKS.items() if name != "A recession"},
}


def measure(name, seed):
    """Return for each projection whether the final rate lies below its interval or above it, and its relative width.

    After a failure, they count from its incident on: nothing can foresee it.
    """
    (strike, segment), scenario = CASES[name], replace(BOOK, seed=seed, days=LAST_DAY + 31)
    run = struck_run(scenario, strike, ONSET_DAY + seed % 30, period="week", features=()).to_day(LAST_DAY)
    alerted = [alert.day for alert in run.alerts("early_defaults") if alert.day > ONSET_DAY + seed % 30]
    first_day = 200 if strike is healthy else min(alerted, default=np.inf)
    loans = run.loans.take(np.ones(len(run.loans), bool) if segment == "all" else in_region(2)(scenario, run.loans))
    calendar, found = run.settings.calendar, []
    cohort = calendar.start(calendar.index(scenario.at(0))) + calendar.length * (
        (loans.scored_at - calendar.start(calendar.index(scenario.at(0)))) // calendar.length
    )
    month = cohort.astype("datetime64[us]").astype("datetime64[M]").astype("datetime64[us]").astype(np.int64)
    for row in run.rows("projections", segment):
        own = np.flatnonzero(month == row["month_start"])[: row["n"]]
        if run.day(row["at"]) >= first_day and row["defaults"] < 0.9 * row["projected"] * row["n"]:
            final = loans.outcome[own].mean()
            found.append(
                (final < row["low"] - 1e-9, final > row["high"] + 1e-9, (row["high"] - row["low"]) / row["projected"])
            )
    return np.array(found).reshape(-1, 3)


def report(plan):
    rows, held, books = [], [], plan.scaled(20)
    for name in plan.chosen(CASES):
        below, above, width = np.concatenate(plan.each(measure, [(name, seed) for seed in plan.seeds(books)])).T
        held.append(1 - below.mean() - above.mean())
        rows.append(
            {
                "Book": name,
                "Projections": f"{len(width):,}",
                "Held": f"{held[-1]:.0%}",
                "Below / above": f"{below.mean():.0%} / {above.mean():.0%}",
                "Median width": f"±{np.median(width) / 2:.0%}",
            }
        )
    return rows, f"{books} books a row", 0.85 <= min(held) <= max(held) <= 0.95
