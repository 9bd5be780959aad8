"""Failures that begin while an older incident is open, beside the same failures alone."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from coverwatch.simulation.outcomes import Outcomes
from tests.benchmarks.detection.delays import BOOK
from tests.benchmarks.detection.plan import stops
from tests.benchmarks.detection.tallies import how_many, median_days
from tests.benchmarks.incidents import incidents_of
from tests.support.outcome_failures import everyone, in_region, lost_ranking, new_loans, raised, recession, struck_run

OLDER_DAY, ONSET_DAY, FOLLOWED_DAYS = 100, 600, 400


@dataclass(frozen=True)
class Row:
    older_odds: float  # of new loans, from `OLDER_DAY`
    older_among: Callable
    strike: Callable
    segment: str = "all"
    on_ranking: bool = False
    first_trace: int = BOOK.first_default_day  # the days until a report can show it


ROWS = {
    "The whole book runs at 1.3 times; one region's odds rise fivefold": Row(
        1.3, everyone, new_loans(5, in_region(2)), f"region={BOOK.region_name(2)}"
    ),
    "One region runs at 3 times; another's odds triple": Row(
        3, in_region(1), new_loans(3, in_region(2)), f"region={BOOK.region_name(2)}"
    ),
    "One region runs at 3 times; the whole book's odds double": Row(3, in_region(2), new_loans(2)),
    "One region runs at 3 times; all open loans default 1.5 times as fast": Row(
        3, in_region(2), recession(1.5), first_trace=0
    ),
    "The whole book runs at 1.5 times; Gini falls to zero": Row(1.5, everyone, lost_ranking(0), on_ranking=True),
}


@dataclass(frozen=True)
class Followed:
    days: float  # until an incident of the failure's own needed a person
    older_was_open: bool
    older_escalated: bool


def follow(name, seed, overlapping):
    row, scenario = ROWS[name], replace(BOOK, seed=seed, days=ONSET_DAY + FOLLOWED_DAYS)
    outcomes = raised(scenario, Outcomes(), row.older_odds if overlapping else 1, OLDER_DAY, row.older_among)
    run = struck_run(scenario, row.strike, ONSET_DAY, outcomes, period="week", features=())
    onset, trace = scenario.at(ONSET_DAY), scenario.at(ONSET_DAY + row.first_trace)
    for day in stops(ONSET_DAY + row.first_trace, scenario.days):
        incidents = [one for one in incidents_of(run.to_day(day)) if one.cause == "outcomes"]
        own = [
            run.day(one.needs_person_at) - ONSET_DAY
            for one in incidents
            if one.opened_at > trace
            and one.needs_person
            and (one.segment, "Gini" in one.title) == (row.segment, row.on_ranking)
        ]
        if own:
            break
    older = [one for one in incidents if one.opened_at <= onset < one.ended_at]
    escalated = any(at > trace for one in older for at in one.escalated_at)
    return Followed(min(own, default=np.inf), bool(older), escalated)


def report(plan):
    rows, seeds = [], plan.seeds(plan.scaled(10))
    for name in plan.chosen(ROWS):
        alone, after = (plan.each(follow, [(name, seed, older) for seed in seeds]) for older in (False, True))
        rows.append(
            {
                "Older cause; failure": name,
                "Alone: days": median_days([book.days for book in alone], FOLLOWED_DAYS),
                "Alone: own incident": how_many([book.days < np.inf for book in alone]),
                "Older one open": how_many([book.older_was_open for book in after]),
                "Days": median_days([book.days for book in after], FOLLOWED_DAYS),
                "Own incident": how_many([book.days < np.inf for book in after]),
                "Only an escalation": sum(book.days == np.inf and book.older_escalated for book in after),
            }
        )
    return rows, f"{len(seeds)} books a row; the older cause begins {ONSET_DAY - OLDER_DAY} days before", None
