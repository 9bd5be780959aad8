"""The benchmarks count what they say they count."""

from dataclasses import replace

import pytest

from coverwatch.simulation.outcomes import Outcomes
from coverwatch.simulation.portfolio import Scenario, simulate_book
from coverwatch_monitor.times import DAY, NEVER
from tests.benchmarks.books.known import micros
from tests.benchmarks.detection.comparison import burden, coverwatch_alarms, newly_raised, rival_alarms
from tests.benchmarks.detection.plan import SEEDS, Plan
from tests.benchmarks.incidents import Alert, Incident, critical_share
from tests.support.outcome_failures import new_loans, recession, struck_run

NOTE = Incident(
    title="",
    cause="population",
    segment="all",
    variables=(),
    onset_at=0,
    opened_at=10,
    ended_at=NEVER,
    resolution=None,
    severities=((10, "info"),),
    alerts=(Alert("psi", "all", "income", "population", 10, NEVER),),
)


def test_an_incident_needs_a_person_from_when_it_is_more_than_a_note():
    grown = replace(NOTE, severities=((10, "info"), (30, "warning"), (50, "info")))
    assert (NOTE.needs_person, grown.needs_person_at) == (False, 30)
    assert [alarm.start for alarm in coverwatch_alarms([NOTE, grown])] == [30]


def test_a_day_with_two_critical_incidents_counts_once():
    first = replace(NOTE, severities=((10, "warning"), (20, "critical")), ended_at=50)
    second = replace(NOTE, severities=((40, "critical"), (60, "warning"), (90, "critical")))
    assert critical_share([NOTE, first, second], 0, 100) == 0.5


def test_a_rivals_flags_on_any_checks_and_segments_are_one_episode_while_they_follow_each_other():
    flags = [
        ("all", "drift", "income", "2022-01"),
        ("all", "drift", "income", "2022-02"),
        ("region=north", "range", "pd", "2022-03-31"),
        ("region=north", "range", "pd", "2022-06-01"),
    ]
    start = micros("2022-01-01")
    with_segments, whole = (rival_alarms(flags, None, segmented, 0) for segmented in (True, False))
    assert burden([(with_segments, start, start + 365 * DAY)]) == {"Episodes a year": "2.0", "Days in alarm": "17%"}
    assert [alarm.start for alarm in newly_raised(whole)] == [micros("2022-02-01")]


def test_no_two_runs_or_groups_share_a_book_and_none_has_a_tests_seed():
    plans = [Plan(seed, map) for seed in (*SEEDS[:2], SEEDS[-1])]
    seeds = [seed for plan in plans for group in (0, 1, 30) for seed in plan.seeds(500, group)]
    assert len(set(seeds)) == len(seeds)
    assert min(seeds) > 2**32


@pytest.mark.slow
@pytest.mark.parametrize("strike", [new_loans(3), recession(2)])
def test_a_run_forked_at_the_onset_equals_one_from_the_start(strike):
    book, settings = Scenario(days=250, regions=2, first_default_day=30, horizon_days=120), {"period": "week"}
    before = struck_run(book, **settings).to_day(100)
    before.fork(before.loans).to_day(150)  # which must leave the original as it was
    forked = before.fork(strike(book, simulate_book(book), 100, Outcomes())).to_day(book.days)
    whole = struck_run(book, strike, 100, **settings).to_day(book.days)
    assert forked.incidents() == whole.incidents() != []
