"""The cells that several parts of the detection benchmark share: on failures, and on healthy books."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from tests.benchmarks.incidents import Incident, critical_share, incidents_of

LEAST_RIGHT = 0.9
MOST_CRITICAL_DAYS = 0.02


@dataclass(frozen=True)
class Struck:
    """What followed a failure in one book."""

    days: float  # until an incident on it needed a person
    found: Incident | None
    is_right: bool
    others: list[Incident]  # every other one since the onset, whether or not the failure is its cause

    @property
    def is_only_one(self):
        return self.is_right and not any(incident.needs_person for incident in self.others)


def struck(run, onset, tells_of_it, is_right):
    """Return what followed the failure of a run."""
    at = run.scenario.at(onset)
    since = [one for one in incidents_of(run) if (one.needs_person_at if one.needs_person else one.opened_at) > at]
    telling = [one for one in since if one.needs_person and tells_of_it(one)]
    if not telling:
        return Struck(np.inf, None, False, since)
    found = min(telling, key=lambda one: one.needs_person_at)
    others = [one for one in since if one is not found]
    return Struck(run.day(found.needs_person_at) - onset, found, is_right(found), others)


def median_days(days, followed_days):
    return f"{np.median(days):g}" if np.median(days) < np.inf else f"over {followed_days}"


def how_many(answers):
    return f"{sum(answers)} of {len(answers)}"


def failure_cells(books, target_days, followed_days, quick):
    """Return the cells of one failure. A quick run has stopped too soon to tell whether an incident stays alone."""
    days, alone = [book.days for book in books], [book.is_only_one for book in books]
    others = [incident.needs_person for book in books for incident in book.others]
    met = np.median(days) <= (target_days or 0) and (quick or np.mean(alone) >= LEAST_RIGHT)
    cells = {"Days": median_days(days, followed_days), "Right incident": how_many([book.is_right for book in books])}
    if not quick:
        cells |= {"The only one": how_many(alone), "Others / notes": f"{sum(others)} / {len(others) - sum(others)}"}
    return cells | {"Target": "" if target_days is None else f"{target_days}: {'met' if met else 'missed'}"}


def failure_report(rows, books, quick):
    targets = [row["Target"] for row in rows if row["Target"]]
    missed = sum(target.endswith("missed") for target in targets)
    summary = f"{books} books a row; {missed} of {len(targets)} targets missed{', by delay alone' if quick else ''}"
    return rows, summary, not missed


@dataclass(frozen=True)
class Healthy:
    """The incidents of one healthy book. Notes count too."""

    years: float
    by_signal: Counter  # of each incident's first alert
    need_person: int
    critical_share: float


def healthy(run):
    """Return the incidents of a run that has come to its end."""
    incidents, scenario = incidents_of(run), run.scenario
    return Healthy(
        years=round(scenario.days / 365),
        by_signal=Counter(incident.alerts[0].signal for incident in incidents),
        need_person=sum(incident.needs_person for incident in incidents),
        critical_share=critical_share(incidents, scenario.at(0), scenario.at(scenario.days)),
    )


def yearly_rate(books):
    return sum(book.by_signal.total() for book in books) / sum(book.years for book in books)


def healthy_cells(books):
    by_signal = sum((book.by_signal for book in books), Counter())
    return {
        "Years": sum(book.years for book in books),
        "Incidents": ", ".join(f"{count} `{signal}`" for signal, count in by_signal.most_common()) or "none",
        "Need a person": sum(book.need_person for book in books),
        "A year": f"{yearly_rate(books):.2f}",
        "Critical days": f"{np.mean([book.critical_share for book in books]):.0%}",
    }


def healthy_summary(groups):
    """Return the summary of rows of healthy books, and whether they keep to the budget and are seldom critical."""
    books = [book for group in groups for book in group]
    highest, critical = max(map(yearly_rate, groups)), np.mean([book.critical_share for book in books])
    summary = (
        f"{sum(book.years for book in books)} model-years: {yearly_rate(books):.2f} incidents a year, and at most "
        f"{highest:.2f} in a row. A critical one is open on {critical:.1%} of days"
    )
    return summary, highest <= 1 and critical <= MOST_CRITICAL_DAYS
