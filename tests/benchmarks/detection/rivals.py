"""Coverwatch, Evidently and NannyML on the same simulated books, with the same columns, segments and counting."""

from dataclasses import dataclass, replace
from datetime import UTC, datetime

import numpy as np

from coverwatch.simulation.failures import Failure
from coverwatch.simulation.portfolio import Drift, simulate_book, simulate_reference
from coverwatch_monitor.times import DAY
from tests.benchmarks.detection import catalogue
from tests.benchmarks.detection.comparison import (
    COLUMNS,
    RIVALS,
    SCOPES,
    TARGET,
    VERSIONS,
    Job,
    burden,
    coverwatch_alarms,
    rival_alarms,
    rival_flags,
)
from tests.benchmarks.detection.plan import stops
from tests.benchmarks.incidents import incidents_of
from tests.support.input_failures import with_failures
from tests.support.simulations import Run, settings_for

# From this start the reference fills twelve calendar months; a stub of a month would widen NannyML's thresholds.
BOOK = replace(catalogue.BOOK, start=datetime(2022, 1, 1, tzinfo=UTC), days=730)
ONSET_DAY = 120  # the first of a month, so that a monthly look sees a whole month of the failure
WAIT = settings_for(BOOK).wait_micros
NUMBERS, CATEGORIES = list(BOOK.features[:-1]), ["purpose", "region"]
HEALTHY = "healthy"
BOOKS = 2


@dataclass(frozen=True)
class Case:
    failure: Failure | Drift
    followed_days: int = 31

    @property
    def on_outcomes(self):
        return isinstance(self.failure, Drift) and self.failure.odds_ratio != 1

    @property
    def last_day(self):
        return ONSET_DAY + self.followed_days


CASES = {
    "A feature is all missing": Case(catalogue.ROWS["A feature is all missing"].failure),
    "A feature is missing for 3%": Case(catalogue.ROWS["It is missing for 3%"].failure),
    "A feature is in cents for 5%": Case(catalogue.ROWS["It is in cents for 5%"].failure),
    "Every PD is one fallback value": Case(catalogue.ROWS["Every PD is one fallback value"].failure),
    "One region stops": Case(catalogue.ROWS["One region stops"].failure),
    "Approvals fall by half": Case(catalogue.ROWS["Approvals fall by half"].failure),
    "One region's applicants shift": Case(Drift(0, 1, 2, utilisation_shift=0.5), 61),
    "New loans' odds double": Case(Drift(0, 2), BOOK.days - ONSET_DAY),
    "They double in one region": Case(Drift(0, 2, 2), BOOK.days - ONSET_DAY),
}


def loans_of(name, seed):
    """The books of a seed are twins: they share their random numbers, so they differ by the failure alone."""
    scenario = replace(BOOK, seed=seed)
    if name == HEALTHY:
        return simulate_book(scenario)
    failure = replace(CASES[name].failure, from_day=ONSET_DAY)
    if isinstance(failure, Drift):
        return simulate_book(replace(scenario, drifts=(failure,)))
    return with_failures(scenario, simulate_book(scenario), [failure])


def table(loans, known_by):
    """Return the columns that Coverwatch reads, with the outcomes that are known by a time."""
    matured = loans.accepted & (loans.scored_at + WAIT <= known_by)
    return {
        "scored_at": loans.scored_at.astype("datetime64[us]").astype("datetime64[ns]"),
        "pd": loans.pd,
        "accepted": np.where(loans.accepted, "yes", "no"),
        TARGET: np.where(matured, loans.outcome, np.nan),
        **{name: loans.fields[name] for name in NUMBERS},
        **{name: np.array([loans.texts[code] for code in loans.fields[name]]) for name in CATEGORIES},
    }


def job_for(seed):
    books = {HEALTHY: table(loans_of(HEALTHY, seed), BOOK.at(BOOK.days))}
    for name, case in CASES.items():
        # The rivals judge each day and month alone, so they need only the loans that can tell them of the failure.
        loans, end = loans_of(name, seed), BOOK.at(case.last_day)
        telling = (loans.scored_at >= BOOK.at(ONSET_DAY)) & (loans.scored_at < end - WAIT * case.on_outcomes)
        books[name] = table(loans.take(telling), end)
    return Job(
        reference=table(simulate_reference(replace(BOOK, seed=seed)), np.inf),
        books=books,
        numbers=["pd", *NUMBERS],
        categories=[*CATEGORIES, "accepted"],
        segments=["all", *(f"region={BOOK.region_name(region)}" for region in range(BOOK.regions))],
        daily=[name for name in books if name == HEALTHY or not CASES[name].on_outcomes],
    )


def delay(alarms, twin, case):
    """Return the days from the onset to the first alarm that the healthy twin does not have at the time."""
    onset, end = BOOK.at(ONSET_DAY), BOOK.at(case.last_day)
    for alarm in sorted(alarms, key=lambda alarm: alarm.start):
        # Only outcomes differ from the twin's in such a book, and its last month is cut short.
        if case.on_outcomes and not alarm.on_outcomes:
            continue
        if onset < alarm.start <= end and not any(other.is_on(alarm, alarm.start) for other in twin):
            return (alarm.start - onset) / DAY
    return np.inf


def measure_coverwatch(segmented, seed):
    """Return the healthy book's alarms, and the delay of each case."""

    settings = {"segments": ("region",) if segmented else (), "features": (*NUMBERS, *CATEGORIES)}
    before = Run(replace(BOOK, seed=seed), loans_of(HEALTHY, seed), **settings).to_day(ONSET_DAY)
    twin, delays = coverwatch_alarms(incidents_of(before.fork(before.loans).to_day(BOOK.days))), {}
    for name, case in CASES.items():
        run = before.fork(loans_of(name, seed))
        for day in stops(ONSET_DAY, case.last_day):
            delays[name] = delay(coverwatch_alarms(incidents_of(run.to_day(day))), twin, case)
            if delays[name] < np.inf:
                break
    return twin, delays


def flags_of(rival, seed):
    return rival_flags(rival, job_for(seed))


def measure_rival(flags, left_out, segmented):
    alarms = {name: rival_alarms(found, left_out, segmented, WAIT) for name, found in flags.items()}
    return alarms[HEALTHY], {name: delay(alarms[name], alarms[HEALTHY], case) for name, case in CASES.items()}


def column(books):
    """Return one tool's cells, from its healthy alarms and its delays on each book."""
    cells = {}
    for name in CASES:
        days = np.array([delays[name] for _, delays in books])
        found = days[days < np.inf]
        cells[name] = f"{np.median(found):g}" if len(found) else "missed"
        if 0 < len(found) < len(days):
            cells[name] += f" ({len(found)} of {len(days)})"
    healthy = burden([(alarms, BOOK.at(0), BOOK.at(BOOK.days)) for alarms, _ in books])
    return cells | {f"Healthy: {name.lower()}": cell for name, cell in healthy.items()}


def report(plan):
    seeds, rows = plan.seeds(plan.scaled(BOOKS)), []
    flags = {rival: plan.each(flags_of, [(rival, seed) for seed in seeds]) for rival in RIVALS}
    for scope, segmented in SCOPES.items():
        columns = {"Coverwatch": column(plan.each(measure_coverwatch, [(segmented, seed) for seed in seeds]))}
        for tool, (rival, left_out) in COLUMNS.items():
            columns[tool] = column([measure_rival(found, left_out, segmented) for found in flags[rival]])
        rows += [
            {"Watching": scope, "Case": name} | {tool: cells[name] for tool, cells in columns.items()}
            for name in columns["Coverwatch"]
        ]
    summary = f"{len(seeds)} books a row; {VERSIONS}. Median days from the onset, in the books where it was found"
    return rows, summary, None
