"""An open alert never hides a new cause, and never resolves without evidence."""

from dataclasses import replace

import numpy as np
import pytest

from coverwatch.simulation.failures import Failure
from coverwatch.simulation.portfolio import Drift, Scenario, simulate_book
from coverwatch_monitor.data.loans import encode_column
from tests.support.books import make_loans
from tests.support.input_failures import lost, with_failures
from tests.support.simulations import Run

pytestmark = pytest.mark.slow  # each test simulates years of loans

BOOK = Scenario(seed=1, days=900, loans_per_year=40_000, regions=2, horizon_days=60, first_default_day=60)
QUIET = {"period": "week", "false_alerts_per_year": 0.1}
NORTH = "region=north"


def episodes(run, signal, segment="all"):
    return [episode for episode in run.episodes() if episode.key[:2] == (signal, segment)]


def channels(*months):
    """A model by month whose reference is half web. Each month is its applicants and their share on the web."""
    random, scenario = np.random.default_rng(0), Scenario(regions=1)
    times = np.concatenate([np.full(count, scenario.at(30.5 * month + 2)) for month, (count, _) in enumerate(months)])
    web = np.concatenate([random.random(count) < share for count, share in months])
    loans = make_loans(np.full(len(web), 0.1), scored_at=times, channel=np.where(web, "web", "branch"))
    reference = make_loans(np.full(2000, 0.1), channel=["web", "branch"] * 1000)
    run = Run(scenario, loans, reference, period="month", features=("channel",))
    return episodes(run.to_day(30.5 * len(months) + 1), "psi")


@pytest.mark.parametrize("thin", [1, 3, 10])
def test_a_thin_month_is_no_evidence_of_recovery(thin):
    assert [episode.resolution for episode in channels((1000, 0.9), (thin, 1))] == [None]
    assert [episode.resolution for episode in channels((1000, 0.9), (thin, 1), (1000, 0.5))] == ["recovered"]


def test_a_thin_month_that_looks_normal_is_none_either():
    assert [episode.resolution for episode in channels((1000, 0.9), (4, 0.5))] == [None]


def test_a_slow_drift_on_a_hundred_loans_a_month_is_one_alert():
    small = Scenario(
        days=1800, loans_per_year=1200, regions=1, drifts=(Drift(100, 1, ramp_days=1500, utilisation_shift=0.9),)
    )
    for seed in range(4):
        alerts = Run(replace(small, seed=seed), period="month").to_day(1800).alerts("psi")
        assert [alert.variable for alert in alerts].count("utilisation") == 1


def test_a_shift_that_turns_round_is_a_new_incident():
    drifts = Drift(60, 1, until_day=200, utilisation_shift=0.8), Drift(200, 1, utilisation_shift=-0.8)
    run = Run(replace(BOOK, days=300, horizon_days=365, drifts=drifts), **QUIET).to_day(300)
    up, down = run.incidents()
    assert (up.resolution is not None, down.resolution) == (True, None)
    assert 200 < run.day(down.opened_at) < 245


def test_a_repricing_is_sized_in_the_mean_pd():
    scenario, random = Scenario(regions=1), np.random.default_rng(0)
    loans = make_loans(random.normal(0.0746, 0.0005, 3000), scored_at=scenario.at(1))
    reference = make_loans(random.normal(0.0755, 0.0005, 3000))
    (incident,) = Run(scenario, loans, reference, period="month", features=()).to_day(31).incidents()
    assert "The mean PD has gone from 7.55% to 7.46%." in incident.summary


def test_a_note_above_the_band_does_not_hide_a_fall_below_it():
    drifts = Drift(0, 1, until_day=300, utilisation_shift=-2.5), Drift(300, 6)
    run = Run(replace(BOOK, days=500, drifts=drifts), **QUIET).to_day(500)
    above, below = episodes(run, "alpha_t")
    assert (above.reports[0].severity, below.reports[0].severity) == ("info", "critical")
    assert above.resolved_at <= below.fired_at < BOOK.at(300 + run.wait_days + 21)
    assert not any(above in found.episodes and below in found.episodes for found in run.incidents())


def test_a_brief_rise_in_defaults_does_not_mask_a_lasting_one():
    small = replace(BOOK, loans_per_year=4000, regions=1, drifts=(Drift(100, 4, until_day=128), Drift(220, 4)))
    run = Run(small, **QUIET).to_day(500)
    blip, lasting = episodes(run, "calibration")
    assert (blip.resolved_at <= lasting.fired_at, lasting.resolution) == (True, None)
    first, second = (run.day(incident.onset_at) for incident in run.incidents())
    assert first < 128
    assert second == pytest.approx(220, abs=21)


def test_a_rise_that_grows_escalates_its_incident():
    run = Run(replace(BOOK, regions=1, drifts=(Drift(100, 1.4), Drift(500, 2.5))), **QUIET).to_day(800)
    (incident,) = run.incidents()
    (doubled,) = (escalation for escalation in incident.escalations if escalation.reason == "its size has doubled")
    assert 500 < run.day(doubled.at) - run.wait_days < 560
    assert "and lately 3." in incident.title


def test_the_alerts_of_a_segment_without_loans_expire_and_fire_again_when_it_returns():
    loans = simulate_book(replace(BOOK, drifts=(Drift(30, 4, region=0, utilisation_shift=1),)))
    north = loans.fields["region"] == encode_column(["north"], {})[0]
    closed = north & (loans.scored_at >= BOOK.at(200)) & (loans.scored_at < BOOK.at(600))
    run = Run(BOOK, loans.take(~closed), **QUIET).to_day(900)
    for signal, lag in (("psi", 0), ("calibration", run.wait_days), ("alpha_t", run.wait_days)):
        first, again = (found for found in episodes(run, signal, NORTH) if found.key[2] in ("", "utilisation"))
        assert first.resolution == "expired"
        assert again.fired_at > BOOK.at(600)
        assert 310 < run.day(first.resolved_at) - lag < 335


def test_a_book_that_stops_is_not_hidden_by_a_segment_that_dwindled_months_before():
    book = replace(BOOK, days=200, regions=4, horizon_days=365)
    run = Run(book, with_failures(book, simulate_book(book), [Failure(lost, 0.9, {"region": "north"}, 60, 200)]))
    dwindled, stopped = run.to_day(230).incidents()
    assert [(one.segment, run.day(one.onset_at)) for one in (dwindled, stopped)] == [
        (NORTH, pytest.approx(60, abs=3)),
        ("all", pytest.approx(200, abs=3)),
    ]
