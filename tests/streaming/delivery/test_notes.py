"""Who is sent what, as an alert's severity changes or its incident ends. The alerts are written straight to storage."""

import json
from contextlib import closing
from dataclasses import replace

import pytest

from coverwatch_monitor.alerting.matchers import asks_for_notes
from coverwatch_monitor.alerting.reconcile import Plan
from coverwatch_monitor.data.impact import Impact
from coverwatch_monitor.times import DAY, to_micros
from coverwatch_storage.alerting.acknowledgements import acknowledge_incident
from coverwatch_storage.alerting.alerts import apply_plan
from coverwatch_storage.alerting.audit import AuditContext
from coverwatch_storage.alerting.notification_history import notified_as_firing, with_former_severities
from coverwatch_storage.alerting.operational_alerts import OperationalAlert, fire, resolve
from coverwatch_storage.db.connection import Database
from coverwatch_streaming.delivery.enqueue import enqueue_notifications
from tests.streaming.delivery.test_incidents import Timeline, applicants
from tests.support.books import day, on, score

CHAT = "json://127.0.0.1:9/{}"
ROUTES = {
    "program": ("pgnotify://alerts",),
    "chat": (CHAT.format("chat"), "--remind-every=30d"),
    "psi": (CHAT.format("psi"), "--match=signal=psi"),
    "critical": (CHAT.format("critical"), "--match=severity=critical"),
}


class Outbox:
    """What is queued for each route. Nothing is delivered."""

    def __init__(self, project, routes=ROUTES):
        self.project, self._seen, self._names = project, 0, {}
        for name, arguments in routes.items():
            project.run("subscriptions", "add", *arguments)
            self._names[project.value("SELECT max(id) FROM subscriptions")] = name
        self.now = to_micros(project.value("SELECT now()"))

    def do(self, action):
        with closing(Database(self.project.url)) as database, database.transaction() as connection:
            return action(connection)

    def sent(self, after=DAY):
        self.now += after
        self.do(lambda connection: enqueue_notifications(connection, "m", self.now))
        rows = self.project.rows("SELECT * FROM notifications ORDER BY id")
        self.project.rows("UPDATE coverwatch.notifications SET state = 'delivered'")
        assert len({row["webhook_id"] for row in rows}) == len(rows)
        new, self._seen, found = rows[self._seen :], len(rows), {}
        for row in new:
            found.setdefault(self._names.get(row["subscription_id"]), []).append(row["incident_event"])
        return {name: " ".join(events) for name, events in found.items() if name}

    def add_alert(self, signal, severity):
        self.project.rows(
            """
            INSERT INTO coverwatch.alerts (model_id, incident_id, signal, segment, variable, severity, cause, message,
                operational, fired_at, confirmed_at)
            VALUES (1, 1, %s, 'all', '', %s, 'population', 'Moved', false, %s, %s)
            """,
            *(signal, severity, day(1), day(1)),
        )

    def regrade(self, severity):
        self.do(lambda connection: apply_plan(connection, 1, Plan(regrade=[(1, severity, to_micros(day(2)))])))
        self.project.rows("UPDATE coverwatch.incidents SET severity = %s", severity)


@pytest.fixture
def note(project):
    project.configure(horizon="365d").replay([score("a", 0)], (), on(2))
    project.rows(
        """
        INSERT INTO coverwatch.incidents
            (model_id, operational, cause, title, summary, segment, variables, severity, onset_at, opened_at)
        VALUES (1, false, 'population', 'Moved', '', 'all', '{}', 'info', %s, %s)
        """,
        *(day(0), day(1)),
    )
    (outbox := Outbox(project)).add_alert("psi", "info")
    assert outbox.sent() == {"program": "opened", "psi": "opened"}
    return outbox


@pytest.mark.parametrize(
    ("match", "asks"),
    [
        ({}, False),
        ({"model": ["m"], "segment": ["all"], "severity": ["*"], "signal": ["*"]}, False),
        ({"severity": ["warning", "info"]}, True),
        ({"signal": ["psi"]}, True),
        ({"variable": ["bureau_*"]}, True),
    ],
)
def test_a_match_asks_for_notes_by_naming_them(match, asks):
    assert asks_for_notes(match) == asks


def test_a_note_opens_for_people_as_a_warning_and_for_a_critical_route_as_critical(note):
    note.regrade("warning")
    assert [note.sent(), note.sent()] == [{"program": "escalated", "psi": "escalated", "chat": "opened"}, {}]
    note.do(lambda connection: acknowledge_incident(connection, AuditContext("ana", note.now), 1, None))
    note.regrade("critical")
    assert note.sent() == {"program": "escalated", "psi": "escalated", "chat": "escalated", "critical": "opened"}
    assert [note.sent(40 * DAY), note.project.value("SELECT state FROM incidents")] == [{}, "acknowledged"]
    firing = note.do(lambda connection: with_former_severities(connection, notified_as_firing(connection, 1)))
    assert [alert["severity"] for alert in firing] == ["info", "warning"]


def test_a_warning_that_becomes_a_note_says_so_once_and_its_end_is_sent(note):
    note.regrade("warning")
    note.sent()
    assert note.sent(31 * DAY) == {"chat": "reminder"}
    note.regrade("info")
    assert [note.sent(0), note.sent(31 * DAY)] == [{"program": "updated", "psi": "updated", "chat": "updated"}, {}]
    for table in ("alerts", "incidents"):
        note.project.rows(f"UPDATE coverwatch.{table} SET resolved_at = %s, resolution = 'settled'", day(2))
    assert note.sent() == {"program": "resolved", "psi": "resolved", "chat": "resolved"}


def test_a_warning_whose_field_breaks_badly_escalates_at_once_and_not_again_when_the_period_closes(note):
    note.regrade("warning")
    note.sent()
    note.add_alert("data_quality", "critical")
    note.project.rows("UPDATE coverwatch.alerts SET operational = true WHERE signal = 'data_quality'")
    assert note.sent() == {"program": "escalated", "psi": "escalated", "chat": "escalated", "critical": "opened"}
    assert note.project.value("SELECT severity FROM incidents") == "critical"
    steps = json.dumps([{"at": on(3), "reason": "it has become critical and its size has doubled"}])
    note.project.rows("UPDATE coverwatch.incidents SET severity = 'critical', escalations = %s", steps)
    assert note.sent() == {}


def test_a_severity_that_an_upgrade_finds_in_the_past_is_no_escalation(note):
    note.project.rows("UPDATE coverwatch.models SET upgrade_clock = clock, upgraded_at = now() + interval '25 hours'")
    note.do(lambda connection: acknowledge_incident(connection, AuditContext("ana", note.now), 1, None))
    note.regrade("critical")
    assert note.sent() == {}


def test_a_model_with_only_notes_counts_nothing_as_firing(note):
    assert note.project.rows("SELECT alerts_firing, notes FROM segment_status") == [{"alerts_firing": 0, "notes": 1}]
    with note.project.serving() as site:
        lines = site.get("/metrics").text.splitlines()
    counts = [
        line for line in lines if line.startswith(("coverwatch_incidents", "coverwatch_alerts", "coverwatch_note"))
    ]
    assert counts == ['coverwatch_notes_open{cause="population",model="m"} 1.0']


def test_an_alert_that_joins_an_ended_incident_reaches_only_programs(note):
    note.regrade("warning")
    note.sent()
    for table in ("alerts", "incidents"):
        note.project.rows(f"UPDATE coverwatch.{table} SET resolved_at = %s, resolution = 'recovered'", day(2))
    assert set(note.sent().values()) == {"resolved"}
    note.add_alert("calibration", "critical")
    assert [note.sent(), note.sent(40 * DAY)] == [{"program": "updated"}, {}]
    note.project.rows("UPDATE coverwatch.alerts SET resolved_at = %s, resolution = 'recovered'", day(2))
    assert [note.sent(), note.sent()] == [{"program": "updated"}, {}]


@pytest.mark.slow
@pytest.mark.parametrize("relapse", ["none", "seen at once", "seen when the day closes"])
def test_a_page_is_open_while_a_field_is_broken(project, receiver, relapse):
    Timeline(project, receiver).day()
    outbox = Outbox(project, {"pager": (CHAT.format("pager"),)})
    impact = Impact(title="income has been missing", scope="all", onset=to_micros(day(1)), earliest=0, loans=100)
    broken = OperationalAlert("critical", "Missing", impact=impact)
    outbox.do(lambda connection: fire(connection, 1, "data_quality", "income", broken))
    assert outbox.sent(0) == {"pager": "opened"}
    outbox.do(lambda connection: resolve(connection, 1, "data_quality", "income"))
    assert outbox.sent(0) == {"pager": "resolved"}
    project.replay(applicants(1, income=70), (), on(2))
    assert outbox.sent(0) == {}

    if relapse == "seen at once":
        onset = to_micros(day(2)) + DAY // 2
        again = replace(broken, impact=Impact(title=impact.title, scope="all", onset=onset, earliest=0, loans=100))
        outbox.do(lambda connection: fire(connection, 1, "data_quality", "income", again))
        assert outbox.sent(0) == {"pager": "opened"}
        project.run("verify")
    project.replay(applicants(2, income=0 if relapse == "none" else 70), (), on(3))
    assert outbox.sent(0) == ({"pager": "opened"} if relapse == "seen when the day closes" else {})
    assert project.rows("SELECT id, state FROM incidents") == [
        {"id": 1, "state": "resolved" if relapse == "none" else "firing"}
    ]
    project.run("verify")
