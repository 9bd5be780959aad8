"""The catalogue of failures: how soon each is an incident, and whether it is one incident that names its cause."""

from dataclasses import dataclass, replace
from functools import partial

from coverwatch.simulation.failures import Failure, overwritten, rescored
from coverwatch.simulation.portfolio import Scenario
from tests.benchmarks.detection.plan import stops
from tests.benchmarks.detection.tallies import failure_cells, failure_report, struck
from tests.support.input_failures import approved, lost, scaled, tightened, with_failures
from tests.support.simulations import Run

BOOK = Scenario(loans_per_year=50_000, default_rate=0.04, reference_rows=50_000, regions=10, declined_share=0.2)
REGION = {"region": BOOK.region_name(2)}
BUREAU = ("debt_to_income", "income", "utilisation")
ONSET_DAY = 98
# Long enough for the slower signals to join in, or to open a second incident.
FOLLOWED_DAYS = 90


@dataclass(frozen=True)
class Row:
    """One failure and the incident that it should be. Its days are counted from the onset."""

    failure: Failure
    target_days: float | None  # None only reports the delay
    cause: str
    variables: tuple[str, ...] = ()  # the title must name all of these
    segment: str = "all"


IN_REGION = f"region={REGION['region']}"
ROWS = {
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


def names_it(row, incident):
    named = all(variable in incident.title for variable in row.variables)
    return named and (incident.cause, incident.segment) == (row.cause, row.segment)


def measure(names, seed, quick):
    """Return what follows each failure in one book. The onset falls on each weekday in turn."""
    onset = ONSET_DAY + seed % 7
    scenario = replace(BOOK, seed=seed, days=onset + FOLLOWED_DAYS)
    before, found = Run(scenario).to_day(onset), {}
    for name in names:
        row = ROWS[name]
        run = before.fork(with_failures(scenario, before.loans, [replace(row.failure, from_day=onset)]))
        is_right = partial(names_it, row)
        for day in stops(onset, scenario.days) if quick else [scenario.days]:
            found[name] = struck(run.to_day(day), onset, is_right, is_right)
            if found[name].is_right:
                break
    return found


def report(plan):
    names, rows = plan.chosen(ROWS), []
    books = plan.each(measure, [(names, seed, plan.quick) for seed in plan.seeds(plan.scaled(20))])
    for name in names:
        cells = failure_cells([book[name] for book in books], ROWS[name].target_days, FOLLOWED_DAYS, plan.quick)
        rows.append({"Failure": name, "Cause": ROWS[name].cause} | cells)
    return failure_report(rows, len(books), plan.quick)
