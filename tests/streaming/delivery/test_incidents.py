"""Incidents from storage to a subscriber, on a fake wall clock. Each step states all that is sent."""

from contextlib import closing, contextmanager

import pytest

from coverwatch_monitor.errors import NotFound, UsageError
from coverwatch_monitor.times import DAY, to_micros
from coverwatch_storage.alerting.acknowledgements import acknowledge, acknowledge_incident
from coverwatch_storage.alerting.audit import AuditContext
from coverwatch_storage.alerting.operational_alerts import OperationalAlert, fire, resolve
from coverwatch_storage.alerting.silences import add_silence
from coverwatch_storage.db.connection import Database
from coverwatch_streaming.delivery.dispatcher import OutboxDispatcher
from coverwatch_streaming.delivery.enqueue import enqueue_notifications
from coverwatch_streaming.delivery.sender import Sender
from tests.support.books import on, score


def applicants(day, income=0, age=0):
    """Four hundred, with each field missing for that percentage."""
    values = [
        {"income": None if n % 100 < income else 10 + n % 7, "age": None if n % 100 >= 100 - age else 30 + n % 9}
        for n in range(400)
    ]
    return [score(f"{day}-{n}", day, **fields) for n, fields in enumerate(values)]


class Timeline:
    def __init__(self, project, receiver, *options, **settings):
        self.project, self.receiver, self._seen, self._day = project, receiver, 0, 0
        project.write("reference.jsonl", [event | {"scored_at": None, "default": 0} for event in applicants(0) * 5])
        settings |= {"features": ["income", "age"], "stability_window": "1d", "reference": "reference.jsonl"}
        project.configure(horizon="365d", **settings).run("subscriptions", "add", receiver.url, *options)
        self.now = to_micros(project.value("SELECT now()"))

    def day(self, **missing):
        self.project.replay(applicants(self._day, **missing), (), on(self._day + 1))
        self._day += 1
        return self.wait(DAY)

    def wait(self, duration=0):
        self.now += duration
        with closing(Database(self.project.url)) as database:
            with database.session() as connection:
                enqueue_notifications(connection, "m", self.now)
            (dispatcher := OutboxDispatcher(database, Sender("http://127.0.0.1"))).dispatch()
            dispatcher.join()
        new, self._seen = self.receiver.messages()[self._seen :], len(self.receiver.messages())
        return [f"{body['incident']['event']} {body['incident']['id']}" for body in new]

    @contextmanager
    def acting(self):
        with closing(Database(self.project.url)) as database, database.transaction() as connection:
            yield connection, AuditContext("ana", self.now)

    def states(self, view):
        return [row["state"] for row in self.project.rows(f"SELECT state FROM {view} ORDER BY id")]


@pytest.mark.slow
def test_an_open_incident_does_not_delay_another(project, receiver):
    line = Timeline(project, receiver, "--follow-up-after=7d")
    assert [line.day(income=8), *(line.day(income=8) for _ in range(4))] == [["opened 1"], [], [], [], []]
    assert line.day(income=8, age=100) == ["opened 2"]
    assert [line.day(income=8), line.states("incidents")] == [["resolved 2"], ["firing", "resolved"]]
    project.run("verify")


@pytest.mark.slow
def test_an_acknowledged_incident_covers_later_alerts_and_still_escalates(project, receiver):
    line = Timeline(project, receiver, "--remind-every=2d", psi_limit=2)
    assert [line.day(income=4), line.wait(2 * DAY)] == [["opened 1"], ["reminder 1"]]
    with line.acting() as (connection, audit):
        acknowledge_incident(connection, audit, 1, "The bureau knows")
    assert [line.wait(9 * DAY), line.states("alerts"), line.day(income=100)] == [[], ["acknowledged"], ["escalated 1"]]
    assert [line.wait(9 * DAY), line.states("alerts")] == [[], ["acknowledged"] * 2]
    assert [(alert["signal"], alert["state"]) for alert in receiver.messages()[-1]["alerts"]] == [
        ("psi", "acknowledged")
    ]
    done = project.rows("SELECT model, incident_id, alert_id, note FROM activity WHERE actor = 'ana'")
    assert done == [{"model": "m", "incident_id": 1, "alert_id": None, "note": "The bureau knows"}]

    with line.acting() as (connection, audit):
        acknowledge_incident(connection, audit, 1, None, undo=True)
    assert [line.states("incidents"), line.wait()] == [["firing"], ["reminder 1"]]
    with line.acting() as (connection, audit):
        for alert in (1, 2):
            acknowledge(connection, audit, alert, None)
    assert project.rows("SELECT state, acknowledged_by AS by FROM incidents") == [
        {"state": "acknowledged", "by": "ana"}
    ]
    assert [line.day(), line.day()] == [["updated 1"], ["resolved 1"]]  # its alerts end on different days
    for number, error in ((1, UsageError), (2, NotFound)):
        with pytest.raises(error, match=f"incident {number}"), line.acting() as (connection, audit):
            acknowledge_incident(connection, audit, number, None)


@pytest.mark.slow
def test_an_escalation_without_a_new_alert_is_sent_and_the_end_too(project, receiver):
    line = Timeline(project, receiver, "--match=signal=data_quality", "--follow-up-after=7d")
    assert [line.day(income=10), line.day(income=100), line.wait(9 * DAY)] == [["opened 1"], ["escalated 1"], []]
    escalation = receiver.messages()[-1]
    assert (escalation["type"], len(escalation["alerts"])) == ("alert.reminder", 1)
    assert escalation["summary"].startswith("Escalated: m: income has been missing")
    assert line.day() == ["resolved 1"]


@pytest.mark.slow
@pytest.mark.parametrize(("follow_up", "at_once", "later"), [("0s", ["updated 1"], []), ("7d", [], ["updated 1"])])
def test_an_alert_that_leaves_is_a_follow_up(project, receiver, follow_up, at_once, later):
    line = Timeline(project, receiver, f"--follow-up-after={follow_up}")
    assert [line.day(income=100, age=100), line.day(income=100), line.wait(7 * DAY)] == [["opened 1"], at_once, later]
    assert {(alert["variable"], alert["state"]) for alert in receiver.messages()[-1]["alerts"]} == {("age", "resolved")}


@pytest.mark.slow
def test_a_subscriber_whose_alerts_have_ended_still_hears_of_the_incidents_end(project, receiver):
    line = Timeline(project, receiver, "--match=variable=age")
    assert [line.day(income=100, age=100), line.day(income=100), line.day(), line.day()] == [
        ["opened 1"],
        ["updated 1"],
        ["resolved 1"],
        [],
    ]
    assert (receiver.messages()[-1]["type"], receiver.messages()[-1]["alerts"]) == ("alert.resolved", [])


@pytest.mark.slow
def test_a_silenced_incident_is_quiet_until_the_silence_ends_and_hides_no_other(project, receiver):
    line = Timeline(project, receiver)
    assert line.day(income=4) == ["opened 1"]
    with line.acting() as (connection, audit):
        add_silence(connection, audit, {}, line.now + 20 * DAY, "Known", incident_id=1)
    assert [*(line.day(income=100) for _ in range(4)), line.day(income=100, age=100)] == [[], [], [], [], ["opened 2"]]
    until = project.value("SELECT expires_at FROM silences WHERE incident_id = 1")
    for view, column in (("incidents", "id"), ("alerts", "incident_id")):
        shown = project.rows(f"SELECT DISTINCT {column}, silenced_until FROM {view} ORDER BY 1")
        assert [row["silenced_until"] for row in shown] == [until, None]
    assert line.wait(20 * DAY) == ["escalated 1"]


@pytest.mark.slow
def test_an_incident_keeps_its_id_and_acknowledgement_while_its_fields_follow_a_restatement(
    project, receiver, new_project
):
    line = Timeline(project, receiver)
    project.replay(applicants(5, income=100), (), on(6))
    assert line.wait() == ["opened 1"]
    with line.acting() as (connection, audit):
        acknowledge_incident(connection, audit, 1, None)
    before = project.incidents()
    project.replay(applicants(4, income=100))
    clean = Timeline(new_project(), receiver).project
    clean.replay([*applicants(4, income=100), *applicants(5, income=100)], (), on(6))
    assert project.incidents() == clean.incidents() != before
    assert (project.rows("SELECT id, state FROM incidents"), line.wait()) == ([{"id": 1, "state": "acknowledged"}], [])
    project.run("verify")


@pytest.mark.slow
def test_an_outage_of_both_feeds_is_one_incident_and_other_trouble_is_another(project, receiver):
    line = Timeline(project, receiver, "--follow-up-after=7d")
    line.day()
    heard = []
    for signal, feed in (("feed_unreachable", "scores"), ("feed_unreachable", "labels"), ("rejected_events", "")):
        with line.acting() as (connection, _):
            fire(connection, 1, signal, feed, OperationalAlert("critical", "Trouble"))
        heard.append(line.wait())
    assert heard == [["opened 1"], [], ["opened 2"]]
    assert project.rows("SELECT cause, alerts FROM incidents WHERE id = 1") == [{"cause": "data", "alerts": 2}]
    for feed in ("scores", "labels"):
        with line.acting() as (connection, _):
            resolve(connection, 1, "feed_unreachable", feed)
        heard.append(line.wait())
    assert heard[3:] == [[], ["resolved 1"]]
    project.run("verify")
