"""Stray times, wall time, and a clock that goes back."""

from contextlib import closing
from datetime import UTC, datetime, timedelta

import pytest

from coverwatch.reporting.schedule import issue_due_report
from coverwatch_storage.db.connection import Database
from tests.support.books import day, label, on, score

CLOCK = "SELECT clock FROM models"
SCORES = [score(f"L{number}", number / 20, 0.05 + number % 7 / 20) for number in range(600)]
LABELS = [
    label(event["id"], int(number % 6 == 0), number / 20 + 7) | {"scored_at": event["scored_at"]}
    for number, event in enumerate(SCORES[:450])
]
TEST_LABEL = label("L500", 1, 700) | {"scored_at": SCORES[500]["scored_at"]}


@pytest.fixture(scope="module", params=["once", "repeated"])
def settings(request):
    timing = {"horizon": "7d", "grace": "1d", "period": "week"}
    return timing | {"scoring": request.param, "reference": {"until": "2021-01-10"}, "min_reference": 100}


@pytest.fixture(scope="module")
def clean(new_module_project, settings):
    project = new_module_project().configure(**settings)
    project.replay(SCORES, LABELS)
    assert project.value(CLOCK) == day(31)
    return results(project)


def results(project):
    return project.value(CLOCK), project.figures(), project.alerts()


@pytest.mark.slow
def test_strays_move_neither_the_clock_nor_the_start_whenever_they_come(project, settings, clean):
    old = [score("1999", -8000), score("last autumn", -90)]
    project.configure(**settings).replay(old, [TEST_LABEL])
    assert project.value(CLOCK) > day(700)  # as yet they are the whole book
    project.replay(SCORES, LABELS)
    assert results(project) == clean
    project.replay([score("2001", -7000), score("next year", 400)])
    assert results(project) == clean
    warnings = project.attempt("status").err
    assert "2, up to 2022-12-02" in warnings
    assert "3, from 1999-02-06" in warnings
    project.run("verify")


@pytest.mark.slow
def test_scores_stop_being_strays_when_their_neighbours_come(new_project, settings):
    earlier = [score(f"E{number}", number / 10 - 90) for number in range(30)]
    together, apart = (new_project().configure(**settings) for _ in range(2))
    together.replay(earlier + SCORES, LABELS)
    apart.replay(earlier[:3] + SCORES, LABELS)
    apart.replay(earlier)
    assert results(apart) == results(together)
    assert apart.value("SELECT sum(applicants) FROM estimates WHERE segment = 'all'") == 630


@pytest.mark.slow
def test_erasing_the_events_that_moved_the_clock_brings_it_back(project, settings, clean):
    tests = [score(f"T{number}", 400) for number in range(25)]
    project.configure(**settings).replay(SCORES + tests, LABELS)
    assert project.value(CLOCK) > day(400)
    project.run("erase", *(event["id"] for event in tests))
    assert results(project) == clean


@pytest.mark.slow
def test_a_clock_is_set_back_on_request_and_later_labels_wait_again(new_project, settings, clean):
    late = label("L1", 1, 40, 3) | {"scored_at": SCORES[1]["scored_at"]}
    project, straight = (new_project().configure(**settings) for _ in range(2))
    for each in (project, straight):
        each.replay(SCORES, [*LABELS, late], on(60))
    assert "--rewind" in project.attempt("replay", "--as-of", on(31)).err
    project.replay((), (), on(31), "--rewind")
    assert results(project) == clean
    assert project.value("SELECT count(*) FROM restatements WHERE finished_at IS NULL") == 0
    project.replay(as_of=on(60))
    assert results(project) == results(straight)


@pytest.mark.slow
@pytest.mark.parametrize("mended", [None, on(31)])
def test_a_mistyped_year_deletes_nothing_and_is_undone_by_the_next_replay(project, settings, clean, mended):
    project.configure(**settings, retention="60d").replay(SCORES[:500], LABELS, "2203-02-05")
    assert "in the future" in project.attempt("status").err
    project.replay(SCORES[500:], as_of=mended)
    assert results(project) == clean
    assert project.value("SELECT count(*) FROM loans") == len(SCORES)


def test_a_month_that_has_not_ended_stays_open_and_gets_no_report(project):
    now = datetime.now(UTC)
    newest = max(now - timedelta(minutes=1), now.replace(day=1, hour=0, minute=0, second=0, microsecond=0))
    project.configure(horizon="1y", period="month").replay([{"id": "a", "scored_at": newest.isoformat(), "pd": 0.1}])
    assert project.value(CLOCK) == newest
    assert project.rows("TABLE estimates") == []
    project.replay(as_of=(now.replace(day=1) + timedelta(days=33)).isoformat())
    with closing(Database(project.url)) as database:
        issue_due_report(database, "m")
    assert project.rows("TABLE reports") == []
    insert = "INSERT INTO coverwatch.reports (model_id, month, conclusions, html, xlsx) VALUES (1, %s, '{}', '', '')"
    for month in ("2021-01", f"{now:%Y-%m}"):  # the first release issued this month's
        project.rows(insert, month)
    project.replay()
    assert (project.value(CLOCK), project.value("SELECT array_agg(month) FROM reports")) == (newest, ["2021-01"])
