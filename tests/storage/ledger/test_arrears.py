"""Arrears, from labels and tapes to the signal."""

import random
from contextlib import closing
from functools import cache

import pandas
import pytest
from kafka import KafkaProducer
from scipy.special import logit

from coverwatch import Monitor
from coverwatch.simulation.events import (
    arrears_events,
    label_events,
    produce,
    reference_events,
    score_events,
    write_csv,
)
from coverwatch.simulation.outcomes import Outcomes
from coverwatch.simulation.portfolio import Scenario, simulate_book, simulate_reference
from tests.support.books import label, on, score
from tests.support.ledger import reports_by_day

SETTINGS = {"horizon": "20d", "grace": "5d"}


def behind(loan, arrears, observed=None, **more):
    return {"id": loan, "arrears_at": on(arrears), "observed_at": on(observed), **more}


@pytest.mark.parametrize("feed", ["outcomes", "defaults_only"])
def test_arrears_count_once_when_first_known_and_are_no_outcome(project, feed):
    labels = [
        behind("dated", 3),
        behind("observed", 3, 6),
        *(behind("twice", 4, seen) for seen in (4, 9)),
        behind("defaulted", 5) | {"default": 1, "defaulted_at": on(12)},
        behind("repaid", 2, 20, default=0),
        behind("open", 7, default="Current"),
        behind("declined", 3),
        behind("too late", 26),
        behind("long before", -40, 8),
    ]
    ids = dict.fromkeys(event["id"] for event in labels)
    project.configure(**SETTINGS, label_feed=feed, segments=["name"], input={"open_values": ["Current"]})
    project.replay([score(loan, accepted=loan != "declined", name=loan) for loan in ids], labels, on(30))
    expected = [(3, "dated"), (4, "twice"), (5, "defaulted"), (6, "observed"), (7, "open"), (20, "repaid")]
    assert reports_by_day(project, "fell_behind", 30) == expected
    silence = 0 if feed == "defaults_only" else None
    outcomes = dict.fromkeys(ids, silence) | {"defaulted": 1, "repaid": 0, "declined": None}
    assert {row["id"]: row["outcome"] for row in project.rows("TABLE loans")} == outcomes
    assert project.rows("TABLE conflicts") == []
    project.run("erase", "dated")
    assert reports_by_day(project, "fell_behind", 30) == expected[1:]


@pytest.mark.parametrize(
    ("reading", "expected"),
    [
        ({"default_days_past_due": 90}, [(10, "slow"), (15, "sudden")]),
        ({"arrears_days_past_due": 10}, [(5, "slow"), (15, "sudden")]),
        ({"default_days_past_due": 30}, []),
    ],
)
def test_a_tape_gives_arrears_by_days_past_due(project, reading, expected):
    days = {"slow": (29, 30, 60), "sudden": (0, 0, 90), "prompt": (0, None, 9)}
    rows = [
        {"id": loan, "observed_at": on(5 * month), "days_past_due": late, "default": 0}
        for loan, history in days.items()
        for month, late in enumerate(history, 1)
    ]
    project.configure(**SETTINGS, label_feed="tape", segments=["name"], input=reading)
    project.replay([score(loan, name=loan) for loan in days], rows, on(30))
    assert reports_by_day(project, "fell_behind", 30) == expected


def test_a_feature_called_arrears_at_stays_a_feature(project):
    project.configure(**SETTINGS, features=["arrears_at"])
    project.replay([score("a", arrears_at="never")], [label("a", 0, 20) | {"arrears_at": "never"}], on(30))
    assert project.rows("SELECT outcome, fields FROM loans") == [{"outcome": 0, "fields": {"arrears_at": "never"}}]


@cache
def worsening_book():
    """From day 70, new loans have four times the odds of their PDs."""
    timing = {"horizon_days": 180, "first_default_day": 90}
    scenario = Scenario(days=210, loans_per_year=12_000, reference_rows=6000, default_rate=0.06, **timing)
    outcomes = Outcomes(lambda loans, days: logit(loans.pd) + 1.4 * (days > 70), cures_per_default=1)
    loans, end = outcomes.drawn(scenario, simulate_book(scenario)), scenario.at(scenario.days)
    return {
        "reference": list(reference_events(outcomes.drawn(scenario, simulate_reference(scenario), 1), (), 180)),
        "scores": list(score_events(loans, ())),
        "labels": list(label_events(loans, 180, end)),
        "arrears": list(arrears_events(loans, end)),
    }


BOOK_SETTINGS = {"horizon": "180d", "grace": "0d", "period": "week", "reference": "reference.csv"}


def configured(project, **more):
    for name, events in worsening_book().items():
        write_csv(project.folder / f"{name}.csv", events)
    return project.configure(**BOOK_SETTINGS | more)


@pytest.fixture(scope="module")
def clean(new_module_project):
    project = configured(new_module_project())
    files = [project.folder / f"{name}.csv" for name in ("scores", "labels", "arrears")]
    project.replay(*files[:2], on(210), "--labels", files[2])
    return project


def test_arrears_open_the_incident_before_any_default_shows_it(clean, new_project):
    blind = configured(new_project())
    blind.replay(blind.folder / "scores.csv", blind.folder / "labels.csv", on(210))
    (incident,), (without_arrears,) = clean.incidents(), blind.incidents()
    assert clean.value("SELECT signal FROM alerts ORDER BY fired_at") == "early_arrears"
    assert on(70) < incident["opened_at"].isoformat() < on(70 + 90)
    assert (without_arrears["opened_at"] - incident["opened_at"]).days >= 42
    assert clean.value("SELECT count(*) FROM rejected_events") == 0


@pytest.mark.slow
def test_late_arrears_restate_to_the_clean_figures(clean, new_project):
    book, project = worsening_book(), configured(new_project())
    late = random.Random(0).sample(book["arrears"], len(book["arrears"]))
    repeated = [event | {"observed_at": on(200)} for event in late[:50] if event["arrears_at"] < on(200)]
    project.replay(book["scores"], book["labels"] + late[100:] + repeated, on(150))
    project.replay(labels=late[1:100], as_of=on(210))
    project.replay(labels=late[:1], as_of=on(210))
    assert (project.figures(), project.alerts()) == (clean.figures(), clean.alerts())
    assert "all match" in project.run("verify")
    project.run("reset", "--feed", "scores", "--yes")
    project.replay(book["scores"], as_of=on(100))
    project.replay(as_of=on(210))
    assert project.figures() == clean.figures()


def test_frames_give_the_same_figures(clean, new_project):
    book, project = worsening_book(), configured(new_project())
    with Monitor(project.config) as monitor:
        labels = pandas.DataFrame(book["labels"] + book["arrears"])
        monitor.replay(scores=pandas.DataFrame(book["scores"]), labels=labels, as_of=on(210))
    assert project.figures() == clean.figures()


def test_topics_give_the_same_figures(clean, new_project, kafka, new_topic):
    book, topics = worsening_book(), {"scores_topic": new_topic(2), "labels_topic": new_topic(2)}
    project = configured(new_project(), kafka=kafka, **topics)
    with closing(KafkaProducer(bootstrap_servers=kafka, linger_ms=5)) as producer:
        produce(producer, topics["scores_topic"], book["scores"])
        produce(producer, topics["labels_topic"], book["labels"] + book["arrears"])
    daemon = project.start_daemon()
    project.wait_for_figures(on(209), sum(len(book[feed]) for feed in ("scores", "labels", "arrears")))
    daemon.stop()
    project.replay(as_of=on(210))
    assert project.figures() == clean.figures()
