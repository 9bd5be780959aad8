"""Failures of outcomes are told apart before their loans mature, and a feed's habits are none."""

import re
from dataclasses import replace

import pytest

from coverwatch.simulation.outcomes import Outcomes
from coverwatch.simulation.portfolio import Drift, Scenario
from coverwatch_monitor.data.impact import Impact
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.wording import sentences
from tests.support.outcome_failures import (
    in_region,
    lost_ranking,
    lost_reports,
    new_loans,
    paused_over_christmas,
    recession,
    reported_monthly,
    struck_run,
)
from tests.support.simulations import Run

ONSET = 210
BOOK = Scenario(
    days=ONSET + 150, loans_per_year=40_000, default_rate=0.08, reference_rows=30_000, regions=3, first_default_day=30
)


def incidents(*failure, book=BOOK, **habits):
    run = struck_run(book, *failure, **{"period": "week", "features": ()} | habits).to_day(book.days)
    return run, run.incidents()


@pytest.mark.parametrize(
    ("strike", "cause", "segment", "title", "size"),
    [
        (new_loans(3), "outcomes", "all", r"new loans have defaulted ([\d.]+) times", 2.4),
        (new_loans(3, in_region(0)), "outcomes", "region=north", r"new loans have defaulted ([\d.]+) times", 2.4),
        (recession(1.6), "outcomes", "all", r"the whole open book has defaulted ([\d.]+) times", 1.6),
        (lost_reports(0.7), "data", "all", r"reports of defaults have been down by (\d+)%", 70),
        (lost_ranking(0), "outcomes", "all", r"Gini has fallen from ([\d.]+) to about 0.[01]", 0.5),
    ],
)
def test_a_failure_is_one_incident_of_its_kind_size_and_onset(strike, cause, segment, title, size):
    run, (incident,) = incidents(strike, ONSET)
    assert (incident.cause, incident.segment) == (cause, segment)
    assert float(re.match(title, incident.title)[1]) == pytest.approx(size, rel=0.25)
    assert run.day(incident.onset_at) == pytest.approx(ONSET, abs=30)


@pytest.mark.slow
def test_a_regions_few_defaults_never_turn_a_recession_into_bad_new_lending():
    book = Scenario(seed=70_005, days=915, loans_per_year=50_000, default_rate=0.04, reference_rows=50_000, regions=10)
    run = struck_run(book, recession(1.5), 415, features=()).to_day(500)
    impacts = [
        one.impact for episode in run.episodes() for one in episode.reports if episode.key[0] == "early_defaults"
    ]
    assert {impact.by_report for impact in impacts if impact.scope == "all"} == {True}


@pytest.mark.slow
def test_an_alert_that_fades_is_not_dated_afresh_by_a_later_ripple():
    book = replace(BOOK, days=700, loans_per_year=2000, reference_rows=3000, regions=1, horizon_days=180)
    for seed in range(6):
        scenario = replace(book, seed=seed, drifts=(Drift(60, 5, until_day=130),))
        run = Run(scenario, period="week", features=()).to_day(book.days)
        episode = next(one for one in run.episodes() if one.key[0] == "early_defaults")
        assert all(one.impact.onset < episode.fired_at and one.impact.excess_defaults > 0 for one in episode.reports)


def test_arrears_tell_of_bad_lending_before_its_defaults_and_share_their_incident():
    book = replace(BOOK, first_default_day=90, days=ONSET + 180)
    run, (incident,) = incidents(new_loans(3), ONSET, Outcomes(cures_per_default=2), book=book)
    behind, defaulted = (min(alert.day for alert in run.alerts(name)) for name in ("early_arrears", "early_defaults"))
    assert ONSET < behind < defaulted - 20
    assert "heading for a default rate" in incident.summary


@pytest.mark.parametrize("period", ["week", "month"])
@pytest.mark.parametrize("feed", [reported_monthly, paused_over_christmas])
def test_a_feed_that_pauses_has_lost_nothing(feed, period):
    run, _ = incidents(book=replace(BOOK, days=600), feed=feed, period=period)
    assert run.alerts("missing_defaults", "early_defaults") == []


def test_a_monthly_feed_that_loses_most_reports_is_seen():
    run, _ = incidents(lost_reports(0.7), ONSET, feed=reported_monthly)
    assert ONSET < run.alerts("missing_defaults", segment="all")[0].day < ONSET + 100


@pytest.mark.parametrize(
    ("now", "words"),
    [(0.508, "Gini seemed to fall, but is still about 0.51,"), (0.4, "Gini fell from 0.51 to about 0.40")],
)
def test_a_fall_in_gini_that_was_chance_is_not_told_as_a_fall(now, words):
    impact = Impact(kind="ranking", scope="all", onset=BOOK.at(0), earliest=BOOK.at(0), before=0.51, now=now)
    told = sentences.title(impact, "", ModelSettings(horizon="365d"), past=True)
    assert told == f"{words} among loans made from 1 January 2021"
