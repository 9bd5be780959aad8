"""The table expects the right number of defaults for loans as they really are, and a known cause hides no new one."""

from dataclasses import replace

import numpy as np
import pytest

from coverwatch.simulation.failures import Failure
from coverwatch.simulation.outcomes import Outcomes
from coverwatch.simulation.portfolio import Scenario, simulate_book, simulate_reference
from coverwatch_monitor.data.acceptance import Acceptance, Accepted
from coverwatch_monitor.engine.reference import Reference
from coverwatch_monitor.times import BEGINNING, DAY, NEVER
from tests.support import loan_lives as lives
from tests.support.input_failures import tightened
from tests.support.outcome_failures import in_region, lost_ranking, new_loans, raised, recession, struck_run, winters
from tests.support.simulations import Run

pytestmark = pytest.mark.slow  # each test simulates years of loans

BOOK = Scenario(seed=4, days=640, loans_per_year=40_000, reference_rows=40_000, default_rate=0.08, regions=3)
STEADY = replace(BOOK, monthly_variation=0)
QUIET = {"period": "month", "features": (), "false_alerts_per_year": 0.2}
ON_OUTCOMES = ("early_defaults", "calibration", "ranking", "missing_defaults", "reference_gap")
SLOPED = Outcomes(log_odds=lives.with_slope(0.7, centre=-2.5))


def as_it_is(loans):
    return loans


def run_of(book=as_it_is, reference=as_it_is, outcomes=Outcomes(), scenario=STEADY, **settings):  # noqa: B008
    loans = book(outcomes.drawn(scenario, simulate_book(scenario)))
    earlier = reference(outcomes.drawn(scenario, simulate_reference(scenario), sample=1))
    return Run(scenario, loans, earlier, **QUIET | settings)


def tightening(loans):
    return Failure(tightened(0.6), from_day=100).strike(STEADY, loans)


HEALTHY = {
    "a slope, and then a lower cut-off": {"book": tightening, "outcomes": SLOPED},
    "never booked": {"book": lives.never_booked(0.45)},
    "sold": {"book": lives.sold(0.5, 200), "period": "week"},
    "sold in the reference too": {"book": lives.sold(0.5, 200), "reference": lives.sold(0.5, 200), "period": "week"},
    "indeterminate": {"book": lives.indeterminate(0.15), "reference": lives.indeterminate(0.15)},
    "short terms": {"book": lives.short_terms(0.7, 240, 0.677), "period": "week"},
    "short terms in the reference only": {"reference": lives.short_terms(0.7, 240, 0.677), "period": "week"},
    "a weighted reference": {"reference": lives.down_sampled(0.1)},
    "seasons": {"outcomes": Outcomes(hazard=winters(0.3))},
}


@pytest.mark.parametrize("habit", HEALTHY)
def test_a_healthy_book_brings_what_is_expected_while_open_and_once_matured(habit):
    run = run_of(**HEALTHY[habit]).to_day(BOOK.days)
    assert run.alerts(*ON_OUTCOMES) == []
    assert [one.title for one in run.incidents() if one.cause == "outcomes"] == []
    for table in ("early_cusums", "calibration_cusums"):
        actual, expected = (
            sum(np.ravel(row[name])[0] for row in run.rows(table)) for name in ("defaults", "expected_defaults")
        )
        # Both the book's defaults and the reference's 3,200 are a sample.
        assert actual / expected == pytest.approx(1, abs=3 * np.sqrt(1 / actual + 1 / 3200))


@pytest.mark.parametrize("period", ["week", "month"])
@pytest.mark.parametrize("feed", [lives.in_batches(1, skipped=[8], late=[4]), lives.in_batches(3, late=[3])])
def test_batches_that_are_late_skipped_or_doubled_raise_nothing(feed, period):
    assert run_of(feed, period=period).to_day(BOOK.days).alerts(*ON_OUTCOMES) == []


# In each reference a segment has five defaults where under 1.5 are due, so four times too many are expected of it.
UNLUCKY = {
    "many segments": Scenario(
        3021960110000, regions=199, loans_per_year=1_000_000, default_rate=0.005, reference_rows=50_000, grades=7
    ),
    "too few defaults to show their timing": Scenario(
        3021960080004, regions=10, loans_per_year=50_000, reference_rows=500, yearly_growth=1.5
    ),
}


@pytest.mark.parametrize("reference", UNLUCKY)
def test_a_segment_whose_few_reference_loans_were_unlucky_is_not_missing_defaults(reference):
    scenario = UNLUCKY[reference]
    assert Run(scenario, period="month", features=()).to_day(scenario.days).alerts("missing_defaults") == []


@pytest.mark.parametrize("months", [1, 3])
def test_a_feed_of_batches_that_stops_is_reported_within_one_and_a_half_intervals_of_the_missing_one(months):
    def stopping(loans):
        loans = lives.in_batches(months)(loans)
        return replace(loans, reported_at=np.where(loans.reported_at < BOOK.at(600), loans.reported_at, NEVER))

    run = run_of(stopping, scenario=replace(STEADY, days=850), period="week").to_day(850)
    due = run.day(run.loans.reported_at[run.loans.reported_at < NEVER].max()) + 30.5 * months
    (alert,) = run.alerts("missing_defaults", segment="all")
    assert due + 30.5 * months < alert.day <= due + 1.5 * 31 * months + 7


def test_loans_scored_before_a_reference_from_the_ledger_has_matured_count_in_full():
    scenario = replace(STEADY, days=700)
    loans = lives.with_pds_times(0.5)(new_loans(2.5)(scenario, simulate_book(scenario), 300, Outcomes()))
    run = Run(scenario, loans, **QUIET)
    run.engine.references = [Reference(BEGINNING, learn_until=scenario.at(181))]
    rise = next(one for one in run.to_day(700).incidents() if one.title.startswith("new loans"))
    since = loans.take(loans.scored_at >= rise.onset_at)
    assert rise.defaults == (since.reported_at < rise.measured_at).sum()
    assert run.day(rise.onset_at) == pytest.approx(300, abs=31)
    assert rise.defaults / rise.expected_defaults == pytest.approx(2.05, rel=0.1)  # odds of 2.5, at these PDs


@pytest.mark.parametrize(("varies_by", "setting"), [(0.02, None), (0.25, None), (0.25, 0.07)])
def test_the_variation_between_months_is_the_references_unless_it_is_set(varies_by, setting):
    run = run_of(scenario=replace(BOOK, days=40, monthly_variation=varies_by), normal_variation=setting).to_day(40)
    used = np.sqrt(run.engine.state.outcomes[0].expected.book.monthly(run.engine.context(0, run.figures)))
    # Twelve months fix a standard deviation to about a fifth, and sampling noise hides one under 0.06.
    assert used == pytest.approx(setting or varies_by, rel=0.45, abs=0.04)


def test_a_reference_with_far_more_defaults_than_its_pds_is_one_incident_from_the_start():
    too_low = lives.with_pds_times(0.5)
    run = run_of(too_low, too_low).to_day(BOOK.days)
    (incident,) = run.incidents()
    assert (incident.severity, run.day(incident.opened_at)) == ("critical", 31)
    assert incident.title == "the reference's own loans defaulted 1.8 times as often as their PDs say"


MILD = raised(BOOK, Outcomes(), 1.4, 60)
IN_THE_EAST = raised(BOOK, Outcomes(), 3, 60, in_region(1))


@pytest.mark.parametrize(
    ("older", "strike", "segment", "words"),
    [
        (MILD, new_loans(5, in_region(0)), "region=north", "new loans"),
        (IN_THE_EAST, new_loans(2.5), "all", "new loans"),
        (IN_THE_EAST, recession(1.8), "all", "the whole open book"),
        (MILD, lost_ranking(0), "all", "Gini"),
    ],
    ids=["narrower", "wider", "wider, by the calendar", "of another kind"],
)
def test_a_new_cause_opens_its_own_incident_beside_an_older_one(older, strike, segment, words):
    run = struck_run(replace(BOOK, days=700), strike, 500, older, **QUIET).to_day(700)
    first, second = (one for one in run.incidents() if one.cause == "outcomes")
    assert (run.day(first.opened_at) < 500 < run.day(second.opened_at), first.resolution) == (True, None)
    assert (second.segment, second.title[: len(words)]) == (segment, words)


def test_an_accepted_rise_is_the_new_level_and_a_further_one_is_news():
    run = struck_run(replace(BOOK, days=1100), new_loans(3), 900, raised(BOOK, Outcomes(), 2, 60), **QUIET)
    (incident,) = run.to_day(300).incidents()
    alerts = tuple(Accepted(episode.key, episode.reports[-1].impact) for episode in incident.episodes)
    run.engine.acceptances = [Acceptance(BOOK.at(300) + DAY, alerts)]
    accepted, further = (one for one in run.to_day(1100).incidents() if one.defaults)
    assert (accepted.resolution, further.resolution) == ("accepted", None)
    assert run.day(further.opened_at) > 900 + BOOK.first_default_day
    assert run.alerts("calibration") == []


def test_a_rise_that_ends_is_told_with_the_dates_of_its_loans():
    run = struck_run(replace(BOOK, days=900), new_loans(2.5, days=122), 90, **QUIET).to_day(900)
    (incident,) = run.incidents()
    assert incident.resolution == "recovered"
    assert incident.title.endswith("as fast as expected from 1 April 2021 until 1 August 2021")
    made = run.loans.take((run.loans.scored_at >= BOOK.at(90)) & (run.loans.scored_at < BOOK.at(212)))
    assert (incident.loans, incident.defaults) == (len(made), (made.reported_at < incident.measured_at).sum())
