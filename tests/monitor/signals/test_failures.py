"""Failures in forms that the benchmark's catalogue does not list: each cause is one incident, with a true title."""

import re
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from coverwatch.simulation.failures import Failure, overwritten, rescored
from coverwatch.simulation.portfolio import Drift, Scenario, simulate_book, simulate_reference
from coverwatch_monitor.engine.engine import Engine
from coverwatch_monitor.engine.reference import Reference
from coverwatch_monitor.times import BEGINNING
from tests.support.input_failures import (
    approved,
    in_monthly_batches,
    lost,
    scaled,
    tightened,
    with_failures,
    with_quiet_days,
    with_restless_incomes,
    without_dates,
)
from tests.support.simulations import Run

pytestmark = pytest.mark.slow  # each test simulates a book

ONSET = 70  # 12 March 2021
BOOK = Scenario(seed=1, days=135, loans_per_year=50_000, regions=10, products=3, declined_share=0.2)
SOUTH, EAST = {"region": "r002"}, {"region": "r005"}
NO_INCOME = overwritten(income=None)
CROSSED = {"segments": ("region", "product", ("region", "product"))}


def failure(change, share=1, where=None, after=0, until=np.inf):
    return Failure(change, share, where or {}, ONSET + after, ONSET + until)


@cache
def before_the_onset(book, habit, **settings):
    """The healthy weeks, which are the same whatever fails afterwards."""
    return Run(book, habit(book, simulate_book(book)), habit(book, simulate_reference(book)), **settings).to_day(ONSET)


def incidents(*failures, book=BOOK, habit=lambda scenario, loans: loans, **settings):
    assert all(one.from_day >= ONSET for one in failures)
    healthy = before_the_onset(book, habit, **settings)
    return healthy.fork(with_failures(book, healthy.loans, failures)).to_day(book.days).incidents()


def day(at):
    return (at - BOOK.at(ONSET)) / (BOOK.at(1) - BOOK.at(0))


@pytest.mark.parametrize(
    ("broken", "cause", "title"),
    [
        (failure(overwritten(debt_to_income=-999), 0.06), "data", r"debt_to_income has been -999 for (5|6)\.\d% of"),
        (failure(rescored(overwritten(income=9999999)), 0.04), "data", "income has been 9,999,999 for"),
        (failure(overwritten(income="N/A"), 0.05), "data", "income has been missing"),
        (failure(overwritten(income="error"), 0.05), "data", "income has been 'error'"),
        (failure(rescored(overwritten(income=44400)), 0.1), "data", "income has been 44,400 for"),
        (failure(rescored(scaled("income", 0.001))), "data", r"income has been far below .* around \d\d, for 100%"),
        (failure(overwritten(purpose="CAR"), 1, {"purpose": "car"}), "data", r"purpose has been 'CAR' .* for 2\d%"),
        (failure(overwritten(purpose="other")), "data", "purpose has been 'other' for 100%"),
        (failure(overwritten(region="South"), 1, SOUTH), "data", "no applicants in region=r002 .* region=South has"),
        (failure(overwritten(region=None), 0.3), "data", r"(29|30|31)% of applicants, .* in region=\(missing\)"),
        (failure(approved, 1, SOUTH), "policy", r"rate has been 100% instead of about 8\d% in region=r002"),
        (failure(lost, until=20), "data", "there were no applicants from 12 March 2021 until . April"),
    ],
)
def test_a_failure_is_one_incident_within_days(broken, cause, title):
    (incident,) = incidents(broken)
    assert incident.cause == cause
    assert re.search(title, incident.title)
    assert 0 < day(incident.opened_at) <= (14 if cause == "policy" else 7)  # a region declines three a day
    assert abs(day(incident.onset_at)) <= 1


@pytest.mark.parametrize(("value", "usual_share"), [(None, 0.05), (0, 0.02)])
def test_a_field_that_always_had_some_suspect_values_alerts_when_it_has_more(value, usual_share):
    def habit(scenario, loans):
        return overwritten(income=value)(scenario, loans, loans.draw < usual_share)

    (incident,) = incidents(failure(overwritten(income=value), 0.1), habit=habit)
    assert (incident.cause, incident.variables) == ("data", ["income"])
    assert 0 < day(incident.opened_at) <= 7


@pytest.mark.parametrize(
    ("broken", "segment"),
    [
        (failure(rescored(overwritten(income=0)), 1, SOUTH | {"product": 2}), "region=r002,product=2"),
        (failure(rescored(overwritten(income=0)), 0.5, {"product": 2}), "product=2"),
        (failure(lost, 1, SOUTH), "region=r002"),
    ],
)
def test_it_names_the_narrowest_segment(broken, segment):
    assert [incident.segment for incident in incidents(broken, **CROSSED)] == [segment]


@pytest.mark.parametrize("regions", [2, 3])
def test_a_large_segment_that_stops_is_not_the_book_falling_or_the_others_surging(regions):
    book = replace(BOOK, seed=0, regions=regions, days=ONSET + 170, loans_per_year=30_000)
    (incident,) = incidents(failure(lost, 1, {"region": "north"}), book=book)
    assert incident.title.startswith("there were no applicants in region=north from 12 March 2021")  # it has expired
    assert not incident.escalations


@pytest.mark.parametrize("period", ["week", "month"])
@pytest.mark.parametrize(("change", "share"), [(rescored(overwritten(income=0)), 0.3), (tightened(0.5), 1)])
def test_a_long_period_dates_the_onset_to_its_day(period, change, share):
    (incident,) = incidents(failure(change, share, after=5), period=period)
    assert day(incident.onset_at) == 5
    assert not incident.escalations  # as there would be, had the healthy days watered down the first size


@pytest.mark.parametrize("learn_until", [BOOK.at(40), None])
def test_it_needs_no_reference_file(learn_until):
    run = Run(BOOK, failure(overwritten(income=0), 0.1).strike(BOOK, simulate_book(BOOK)))
    run.engine = Engine(run.settings, [Reference(BEGINNING, None, learn_until)])
    (incident,) = run.to_day(ONSET + 3).incidents()
    assert incident.title.startswith("income has been zero")


@pytest.mark.parametrize(
    ("first", "second", "title"),
    [
        (failure(NO_INCOME, 0.2), failure(overwritten(income=0), 0.2, after=30), "income has been zero"),
        (failure(rescored(NO_INCOME), 0.5), failure(rescored(overwritten(utilisation=0)), 0.5, after=15), "utilis"),
        (failure(overwritten(pd=0.05), 0.1), failure(tightened(0.5), after=30), "the approval rate"),
        (failure(NO_INCOME, 0.5), failure(lost, 1, SOUTH, after=10), "there have been no applicants"),
        (failure(NO_INCOME, 0.5), failure(rescored(scaled("debt_to_income", 1.4)), after=20), "the mean of debt"),
        (failure(NO_INCOME, until=10), failure(NO_INCOME, after=20), "income has been missing"),
    ],
)
def test_a_second_cause_is_a_second_incident(first, second, title):
    _, later = incidents(first, second)
    assert later.title.startswith(title)
    assert later.opened_at > BOOK.at(second.from_day)


@pytest.mark.parametrize(
    ("first", "then", "reason"),
    [
        (failure(NO_INCOME, 0.05), failure(NO_INCOME, 0.3, after=20), "its size has doubled"),
        (failure(NO_INCOME, 0.3, SOUTH), failure(NO_INCOME, 0.3, after=20), "it has spread beyond region=r002"),
        (failure(NO_INCOME, 0.3, SOUTH), failure(NO_INCOME, 0.3, EAST, after=20), "it has spread beyond region=r002"),
    ],
)
def test_a_break_that_grows_or_spreads_escalates_its_incident(first, then, reason):
    (incident,) = incidents(first, then)
    assert incident.segment == "all"
    assert [reason in one.reason for one in incident.escalations if 20 < day(one.at) <= 24][:1] == [True]


def test_a_mended_break_says_so_while_psi_still_shows_it_and_then_resolves():
    broken = failure(rescored(NO_INCOME), until=10)
    (trailing,) = incidents(broken, book=replace(BOOK, days=ONSET + 20))
    (ended,) = incidents(broken)
    assert trailing.resolution is None
    past = "income was missing for 100% of applicants from 12 March 2021 until 22 March 2021"
    assert re.fullmatch(f"{past}; related alerts are still open", trailing.title)
    assert re.search("the main one says: .*income has", trailing.summary)
    assert re.fullmatch(past, ended.title)
    assert ended.resolution == "recovered"


@pytest.mark.parametrize(
    "changes",
    [
        {"drifts": (Drift(ONSET, 1, utilisation_shift=2),)},
        {"drifts": (Drift(ONSET, 1, 2, utilisation_shift=-1.5),)},
        {"drifts": (Drift(ONSET, 1, utilisation_shift=1),), "grades": 7},
    ],
)
def test_a_shift_in_the_population_is_no_break(changes):
    (incident,) = incidents(book=replace(BOOK, **changes))
    assert (incident.cause, incident.variables) == ("population", ["pd", "utilisation"])


def test_a_shift_that_thins_out_a_segment_is_still_a_shift():
    shifted = replace(BOOK, drifts=(Drift(ONSET, 1, utilisation_shift=1),))
    (incident,) = incidents(failure(lost, 0.85, SOUTH), book=shifted)
    assert {episode.key[0] for episode in incident.episodes} == {"psi", "volume"}
    assert incident.cause == "population"


@pytest.mark.parametrize("habit", [with_quiet_days, in_monthly_batches, with_restless_incomes])
def test_a_healthy_book_with_habits_has_no_incident(habit):
    assert incidents(book=replace(BOOK, days=200, yearly_growth=1.5), habit=habit) == []


def test_a_segment_whose_small_reference_happens_to_lack_missing_values_is_not_broken():
    book = replace(BOOK, days=15, loans_per_year=1_000_000, reference_rows=1_000)
    reference = with_restless_incomes(book, simulate_reference(book))
    lucky = np.isnan(reference.fields["income"]) & (reference.fields["region"] == reference.fields["region"][0])
    run = Run(book, with_restless_incomes(book, simulate_book(book)), without_dates(reference.take(~lucky)))
    assert run.to_day(book.days).alerts("data_quality") == []
