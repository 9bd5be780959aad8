"""Accepting an incident: in the command, the routes, the page and the Python API, and through what comes later."""

import html

import pytest

from coverwatch import Monitor
from coverwatch_monitor.errors import UsageError
from coverwatch_storage.alerting.operational_alerts import OperationalAlert, fire
from tests.streaming.delivery.test_notes import CHAT, Outbox
from tests.support.books import day, on, score

REASON = "<b>The bureau's new feed</b>"


def applicants(when, income=0, age=0, count=400):
    """Each field is missing for that percentage."""
    values = [
        {"income": None if n % 100 < income else 10 + n % 7, "age": None if n % 100 >= 100 - age else 30 + n % 9}
        for n in range(count)
    ]
    return [score(f"{when}-{n}", when, region="ab"[n // 100 % 2], **fields) for n, fields in enumerate(values)]


def days(first, last, **missing):
    return [event for when in range(first, last) for event in applicants(when, **missing)]


def configure(project, **more):
    reference = [event | {"scored_at": None, "default": n % 10 == 0} for n, event in enumerate(applicants(0) * 5)]
    project.write("reference.jsonl", reference)
    settings = {"horizon": "365d", "features": ["income", "age", "region"], "stability_window": "1d"}
    return project.configure(reference="reference.jsonl", **settings | more)


def states(project):
    query = (
        "SELECT id, variables[1] AS name, coalesce(resolution, state) AS state FROM incidents WHERE variables <> '{}'"
    )
    return [tuple(row.values()) for row in project.rows(f"{query} ORDER BY id")]


@pytest.fixture
def two(project):
    """Two open incidents, on income and on age."""
    configure(project).replay(days(0, 2) + days(2, 6, income=30) + days(6, 8, income=30, age=60), (), on(8))
    assert states(project) == [(1, "income", "firing"), (2, "age", "firing")]
    return project


@pytest.mark.slow
def test_accepting_ends_that_incident_alone_and_can_be_undone(two):
    outbox = Outbox(two, {"pager": (CHAT.format("pager"),)})
    assert outbox.sent() == {"pager": "opened opened"}
    before, stability = two.incidents(), two.figures(["stability"])
    assert two.run("accept", "--incident", 1, "--reason", REASON).startswith("Accepted: incident 1.")
    assert (states(two), outbox.sent()) == ([(1, "income", "accepted"), (2, "age", "firing")], {"pager": "resolved"})
    assert (two.value("SELECT resolved_at FROM incidents WHERE id = 1"), two.figures(["stability"])) == (
        day(8),
        stability,
    )
    assert two.rows("SELECT DISTINCT resolution FROM alerts WHERE incident_id = 1") == [{"resolution": "accepted"}]
    two.run("verify")

    assert two.run("accept", "--incident", 1, "--undo") == "Open again: incident 1.\n"
    assert (states(two)[0], two.incidents(), outbox.sent()) == ((1, "income", "firing"), before, {"pager": "opened"})
    (record,) = two.rows("TABLE acceptances")
    assert (record["incident_id"], record["reason"], record["valid_from"]) == (1, REASON, day(8))
    assert record["accepted_by"] == record["undone_by"]
    assert record["accepted_at"] < record["undone_at"]
    done = two.rows("SELECT action, note FROM activity WHERE incident_id = 1 AND alert_id IS NULL ORDER BY at")
    assert done == [{"action": "accepted", "note": REASON}, {"action": "unaccepted", "note": None}]
    two.run("verify")

    two.run("accept", "--incident", 1, "--reason", "After all")
    assert (states(two)[0], outbox.sent()) == ((1, "income", "accepted"), {"pager": "resolved"})


@pytest.mark.slow
def test_it_holds_through_late_events_and_new_settings_and_a_further_change_is_a_new_incident(two):
    two.run("accept", "--incident", 1, "--reason", REASON)
    accepted = [(1, "income", "accepted"), (2, "age", "firing")]
    two.replay(days(8, 12, income=30, age=60), (), on(12))
    assert states(two) == accepted
    two.replay(applicants(1, income=30, count=1200)[400:])
    assert states(two) == accepted
    configure(two, segments=["region"]).replay(days(0, 1), (), on(12))
    configure(two, psi_limit=0.3).replay(days(0, 1), (), on(12))
    assert states(two) == accepted
    two.run("verify")
    two.replay(days(12, 15, income=100, age=60), (), on(15))
    assert [state[1:] for state in states(two)] == [("income", "accepted"), ("age", "firing"), ("income", "firing")]
    two.run("verify")


@pytest.mark.slow
def test_an_incident_that_late_events_reopen_can_be_accepted_again_before_the_clock_moves(two):
    two.run("accept", "--incident", 1, "--reason", "The gaps")
    late = [event for when in range(2, 8) for event in applicants(when, 30, 60 * (when > 5), count=1200)[400:]]
    two.replay([event | {"income": event["income"] and 0} for event in late], (), on(8))
    assert states(two) == [(1, "income", "firing"), (2, "age", "firing")]
    two.run("accept", "--incident", 1, "--reason", "The zeros")
    assert states(two) == [(1, "income", "accepted"), (2, "age", "firing")]
    records = two.rows("SELECT valid_from, reason FROM acceptances ORDER BY id")
    assert [tuple(record.values()) for record in records] == [(day(8), "The gaps"), (day(8), "The zeros")]
    two.run("verify")
    two.run("accept", "--incident", 1, "--undo")
    assert (states(two)[0], two.rows("SELECT 1 FROM acceptances WHERE undone_at IS NULL")) == (
        (1, "income", "firing"),
        [],
    )


@pytest.mark.slow
def test_it_outlasts_retention_and_a_state_that_is_rebuilt_afterwards(project):
    settings = {"horizon": "7d", "grace": "0s", "retention": "10d", "period": "week", "stability_window": "7d"}
    weekly = [event for week in range(30) for event in applicants(7 * week, income=30 * (week > 1))]
    labels = [
        {"id": event["id"], "default": n % 10 == 0, "observed_at": on(7 * (n // 400) + 1)}
        for n, event in enumerate(weekly)
    ]
    configure(project, **settings).replay(weekly[: 400 * 5], labels[: 400 * 5], on(35))
    (number,) = (number for number, *_ in states(project))
    project.run("accept", "--incident", number, "--reason", REASON)
    project.replay(weekly[400 * 5 : 400 * 27], labels[400 * 5 : 400 * 27], on(7 * 27))
    assert project.value("SELECT pruned_before FROM models") > day(140)
    configure(project, **settings, segments=["region"]).replay(weekly[400 * 27 :], labels[400 * 27 :], on(7 * 30))
    assert [state for state in states(project) if state[2] != "accepted"] == []
    project.run("verify")
    refused = project.attempt("accept", "--incident", number, "--undo")
    assert (refused.status, "retention has frozen" in refused.err) == (2, True)
    assert project.value("SELECT undone_at FROM acceptances") is None


def test_what_cannot_be_accepted_gets_a_clear_answer_and_leaves_no_record(two):
    outbox = Outbox(two, {})
    outbox.do(lambda connection: fire(connection, 1, "lag", "scores", OperationalAlert("warning", "Behind")))
    two.replay(days(8, 11, age=60), (), on(11))
    for arguments, words in (
        ([2], "needs a reason"),
        ([2, "--reason", " "], "needs a reason"),
        ([2, "--reason", "x" * 2001], "longer than"),
        ([2, "--undo"], "no acceptance to undo"),
        ([1, "--reason", "x"], "already ended (recovered)"),
        ([3, "--reason", "x"], "acknowledge or silence it"),
        ([9, "--reason", "x"], "no incident 9"),
    ):
        outcome = two.attempt("accept", "--incident", *arguments)
        assert (outcome.status, words in " ".join(outcome.err.split())) == (2, True), outcome
    assert two.rows("TABLE acceptances") == []


@pytest.mark.slow
def test_the_routes_the_page_and_the_python_api(two):
    with two.serving() as site:
        assert site.post("/api/v1/incidents/1/accept", json={"reason": "Meant"}).json()["resolution"] == "accepted"
        assert "already ended" in site.post("/api/v1/incidents/1/accept", json={"reason": "Again"}).json()["error"]
        assert site.delete("/api/v1/incidents/1/accept").json()["state"] == "firing"
        assert 'action="/incidents/2/accept"' in site.get("/incidents/2").text
        page = site.post("/incidents/2/accept", data={"reason": REASON}, follow_redirects=True).text
        assert (REASON in page, REASON in html.unescape(page), ">Undo<" in page) == (False, True, True)
        site.post("/incidents/2/accept", data={"undo": "1"})
    assert states(two) == [(1, "income", "firing"), (2, "age", "firing")]
    with Monitor(two.config) as monitor:
        monitor.accept(2, "Meant")
        assert states(two) == [(1, "income", "firing"), (2, "age", "accepted")]
        with pytest.raises(UsageError, match="needs a reason"):
            monitor.accept(1)
        monitor.accept(2, undo=True)
        assert monitor.view("acceptances").undone_at.notna().tolist() == [True] * 3
