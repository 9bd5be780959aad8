"""Late events restate what they change, and no more."""

from datetime import datetime, timedelta

import pytest

from coverwatch.simulation.events import label_events, reference_events, score_events
from coverwatch.simulation.portfolio import Scenario, simulate_book, simulate_reference
from tests.support.books import day, label, on, small_book

SETTINGS = {"horizon": "14d", "grace": "0d", "period": "week", "calibration_window": "14d", "fairness_window": "14d"}


@pytest.fixture
def loaded(replayed_book):
    return replayed_book(180)


def early_good_loan():
    return next(event["id"] for event in small_book().labels if event["default"] == 0)


def test_news_that_changes_no_outcome_restates_nothing(loaded):
    book, before = small_book(), loaded.figures()
    a_default = next(event for event in book.labels if event["default"])
    news = [label(early_good_loan(), 1, 170, 100), label(early_good_loan(), 0, 160), label("no such loan", 1, 20)]
    loaded.replay(book.scores[:500], [*book.labels[:500], *news, a_default | {"observed_at": on(150)}])
    assert loaded.rows("TABLE restatements") == []
    assert loaded.figures() == before


@pytest.mark.slow
def test_a_correction_restates_its_cohort_and_is_logged(loaded):
    query = "SELECT defaults, judged_at FROM coverage WHERE segment = 'all' ORDER BY cohort_start LIMIT 1"
    (before,) = loaded.rows(query)
    loaded.replay(labels=[label(early_good_loan(), 1, 170)])
    assert loaded.value(query) == before["defaults"] + 1
    (logged,) = loaded.rows("TABLE restatements")
    assert (logged["causes"], logged["restated_from"]) == (["late or corrected labels"], before["judged_at"])
    assert logged["changed_rows"] > 0
    assert logged["finished_at"] is not None
    loaded.run("verify")


@pytest.mark.slow
def test_recomputing_stops_once_the_state_has_rejoined(project):
    scenario = Scenario(
        days=700,
        loans_per_year=6000,
        reference_rows=2000,
        regions=1,
        horizon_days=14,
        first_default_day=14,
        default_rate=0.2,
    )
    loans = simulate_book(scenario)
    reference = project.write("reference.jsonl", reference_events(simulate_reference(scenario), (), 14))
    labels = list(label_events(loans, 14))
    project.configure(**SETTINGS, reference=reference).replay(list(score_events(loans, ())), labels)
    corrected = next(event for event in labels if event["default"] and event["observed_at"] > on(400))
    a_second_sooner = (datetime.fromisoformat(corrected["observed_at"]) - timedelta(seconds=1)).isoformat()
    project.replay(labels=[corrected | {"observed_at": a_second_sooner, "defaulted_at": a_second_sooner}])
    (logged,) = project.rows("TABLE restatements")
    assert day(400 - 32) < logged["restated_from"] < logged["restated_to"] < day(400 + 100)
    project.run("verify")


@pytest.mark.slow
def test_an_incomplete_cohort_moves_nothing_and_alerts_until_its_labels_come(project, new_project):
    book = small_book()
    week = {event["id"] for event in book.scores if on(17) <= event["scored_at"] < on(24)}
    withheld = [event for event in book.labels if event["id"] in week and not event["default"]]
    book.configure(project).replay(book.scores, [event for event in book.labels if event not in withheld], on(56))
    previous, incomplete = project.rows("SELECT * FROM coverage WHERE segment = 'all' ORDER BY cohort_start")[-2:]
    assert (incomplete["status"], incomplete["aci_coverage"]) == ("incomplete", None)
    assert incomplete["alpha_t"] == previous["alpha_t"]
    assert [(alert["signal"], alert["segment"]) for alert in project.alerts()] == [("missing_labels", "all")]

    project.replay(labels=withheld, as_of=on(56))
    clean = book.configure(new_project())
    clean.replay(book.scores, book.labels, on(56))
    assert project.figures() == clean.figures()
    assert project.alerts() == []


@pytest.mark.parametrize("change", [{"alpha": 0.2}, {"period": "month", "horizon": "20d"}, {"segments": ["purpose"]}])
@pytest.mark.slow
def test_changed_settings_give_the_figures_of_a_fresh_start(loaded, new_project, change):
    book = small_book()
    book.configure(loaded, **change).replay()
    fresh = book.configure(new_project(), **change)
    fresh.replay(book.scores, book.labels, on(180))
    assert loaded.figures() == fresh.figures()
    assert loaded.alerts() == fresh.alerts()
    assert loaded.value("SELECT causes FROM restatements")[-1].startswith("changed settings")


@pytest.mark.slow
def test_a_changed_reference_restates_and_a_missing_file_does_not(loaded):
    loaded.write("reference.jsonl", small_book().reference[:1500])
    loaded.replay()
    assert loaded.value("SELECT max(reference_n) FROM stability") == 1500
    (loaded.folder / "reference.jsonl").unlink()
    loaded.replay()
    assert [row["causes"] for row in loaded.rows("TABLE restatements")] == [["a changed reference"]]
    loaded.run("verify")
