"""Timelines on a fake clock. Each step states all that is sent, so an extra notification fails like a missing one.

Every step opens the database anew and keeps nothing in memory, so each is also a restart.
"""

from contextlib import closing, contextmanager

import pytest

from coverwatch_monitor.errors import UsageError
from coverwatch_monitor.times import DAY, HOUR, to_micros
from coverwatch_storage.alerting import acknowledgements, silences
from coverwatch_storage.alerting.audit import AuditContext
from coverwatch_storage.alerting.operational_alerts import OperationalAlert, fire
from coverwatch_storage.db.connection import Database
from coverwatch_streaming.delivery.dispatcher import OutboxDispatcher
from coverwatch_streaming.delivery.enqueue import enqueue_notifications
from coverwatch_streaming.delivery.sender import Sender
from tests.support.books import START, day
from tests.support.shifts import applicants, configure

SIGNALS = "--match=signal=psi", "--match=signal=lag"


class Timeline:
    """A subscriber to `psi` and `lag`. The same shifts raise other alerts, which share their incidents."""

    def __init__(self, project, receiver, *options, **settings):
        self.project, self._receiver, self._seen, self._day = project, receiver, 0, 0
        self.now = to_micros(START)
        configure(project, **settings).run("subscriptions", "add", receiver.url, *SIGNALS, *options)

    def day(self, **shifted):
        """A day of applicants passes, in event time and in wall time: how many are shifted in each region."""
        regions = {name.removeprefix("all"): count for name, count in shifted.items()}
        self.project.replay(
            [event for name, count in regions.items() for event in applicants(self._day, 60, name, count)]
        )
        self._day += 1
        return self.wait(DAY)

    def wait(self, duration):
        self.now += duration
        with closing(Database(self.project.url)) as database:
            with database.session() as connection:
                enqueue_notifications(connection, "m", self.now)
            (dispatcher := OutboxDispatcher(database, Sender("http://127.0.0.1"))).dispatch()
            dispatcher.join()
        new, self._seen = self._receiver.messages()[self._seen :], len(self._receiver.messages())
        return [
            " ".join([body["type"].removeprefix("alert."), *sorted(a["segment"] for a in body["alerts"])])
            for body in new
        ]

    @contextmanager
    def acting(self, who):
        with closing(Database(self.project.url)) as database, database.transaction() as connection:
            yield connection, AuditContext(who, self.now)

    @property
    def states(self):
        return [row["state"] for row in self.project.rows("SELECT state FROM alerts WHERE signal = 'psi' ORDER BY id")]


@pytest.mark.slow
def test_an_alert_is_pending_until_it_has_lasted_and_a_blip_is_never_sent(project, receiver):
    line = Timeline(project, receiver, min_duration="2d")
    assert [line.day(all=100), line.states, line.day(all=0), line.states] == [[], ["pending"], [], ["resolved"]]
    assert [line.day(all=100), line.day(all=100), line.wait(30 * DAY), line.states[1]] == [[], [], [], "pending"]
    assert [line.day(all=100), line.states[1], line.day(all=100)] == [["firing all"], "firing", []]
    # The incident ends a day later, with its data_quality alert.
    assert [line.day(all=0), line.day(all=0), line.day(all=0)] == [["resolved all"], ["resolved"], []]
    steps = project.rows(
        "SELECT dense_rank() OVER (ORDER BY id), action, at FROM activity JOIN alerts ON id = alert_id "
        "WHERE signal = 'psi' ORDER BY at"
    )
    expected = [(1, "pending", 1), (1, "resolved", 2), (2, "pending", 3), (2, "firing", 5), (2, "resolved", 7)]
    assert [tuple(step.values()) for step in steps] == [(alert, action, day(at)) for alert, action, at in expected]
    project.run("verify")


@pytest.mark.slow
def test_a_value_that_hovers_at_its_limit_is_one_alert(project, receiver):
    line = Timeline(project, receiver, psi_limit=1.1)
    heard = [line.day(all=count) for count in (18, 21, 18, 21, 18, 21, 18, 5)]
    over = [
        row["over"]
        for row in project.rows("SELECT psi > 1.1 AS over FROM stability WHERE variable = 'term' ORDER BY period_start")
    ]
    assert over == [False, True, False, True, False, True, False, False]
    assert heard == [[], ["firing all"], [], [], [], [], [], ["resolved all"]]


@pytest.mark.slow
def test_reminders_come_until_someone_acknowledges(project, receiver):
    line = Timeline(project, receiver, "--remind-every", "2d")
    assert [line.day(all=100), line.wait(2 * DAY - 1), line.wait(1), line.wait(HOUR)] == [
        ["firing all"],
        [],
        ["reminder all"],
        [],
    ]
    assert [line.wait(9 * DAY), line.wait(HOUR)] == [["reminder all"], []]
    alert = project.value("SELECT id FROM alerts WHERE signal = 'psi'")
    with line.acting("ana") as (connection, audit):
        acknowledgements.acknowledge(connection, audit, alert, "A new broker; asking for its policy")
    assert [line.states, line.wait(9 * DAY), line.day(all=100)] == [["acknowledged"], [], []]
    project.run("acknowledge", alert, "--undo")
    assert [line.wait(1), line.day(all=0), line.wait(9 * DAY)] == [["reminder all"], ["resolved all"], []]
    done = project.rows("SELECT actor, note FROM activity WHERE action = 'acknowledged'")
    assert done == [{"actor": "ana", "note": "A new broker; asking for its policy"}]
    assert "only one that is firing" in project.attempt("acknowledge", alert).err


def test_reminders_do_not_pile_up_behind_a_dead_receiver(project, receiver):
    line, receiver.status = Timeline(project, receiver, "--remind-every", "1d"), 500
    assert [line.day(all=100), line.wait(2 * DAY), line.wait(2 * DAY)] == [[], [], []]
    assert [row["event"] for row in project.rows("TABLE notifications")] == ["firing"]


@pytest.mark.slow
def test_a_silence_holds_back_only_what_it_matches_and_only_until_it_ends(project, receiver):
    line = Timeline(project, receiver, "--match=segment=region=*", "--remind-every=1d", regions=["a*", "ab", "c"])
    assert line.day(**{"a*": 100}) == ["firing region=a*"]
    with line.acting("ana") as (connection, audit):
        starred = project.value("SELECT id FROM alerts WHERE (segment, signal) = ('region=a*', 'psi')")
        silences.add_silence(connection, audit, {}, line.now + 9 * DAY, "Known", starred)
        silences.add_silence(connection, audit, {"segment": ["*=c"]}, line.now + 4 * DAY, "A campaign")
    assert [line.day(ab=100, c=100), line.day(ab=0), line.wait(2 * DAY - 1)] == [
        ["firing region=ab"],
        ["resolved region=ab"],
        [],
    ]
    assert line.wait(1) == ["firing region=c"]
    # Whoever heard that it fired hears that it is over, silence or not.
    assert line.day(c=0, **{"a*": 0}) == ["resolved region=a* region=c"]


@pytest.mark.slow
def test_an_alert_that_comes_and_goes_within_a_silence_is_never_sent(project, receiver):
    line = Timeline(project, receiver)
    project.run("silence", "--match", "model=*", "--for", "1h", "--reason", "Migration")
    assert [line.day(all=100), line.day(all=0), line.day(all=100)] == [[], [], []]
    assert "silenced until" in project.run("alerts", "--firing")
    assert "Migration" in project.run("silence", "list")
    project.run("silence", "end", 1)
    line.now = to_micros(project.value("SELECT expires_at FROM silences"))
    assert line.wait(0) == ["firing all"]


@pytest.mark.parametrize(
    ("match", "days", "reason"), [({}, 1, "x"), ({"model": ["m"]}, 400, "x"), ({"model": ["m"]}, 1, " ")]
)
def test_a_silence_needs_a_scope_an_end_and_a_reason(project, receiver, match, days, reason):
    with pytest.raises(UsageError, match="a silence"), Timeline(project, receiver).acting("ana") as (connection, audit):
        silences.add_silence(connection, audit, match, audit.at + days * DAY, reason)


@pytest.mark.slow
def test_a_shift_that_spreads_is_gathered_but_other_news_is_not_held(project, receiver):
    line = Timeline(project, receiver, "--follow-up-after=7d", regions=["a", "b", "c"])
    assert [line.day(a=100), line.day(b=100), line.day(c=100)] == [["firing all region=a"], [], []]
    with line.acting("") as (connection, _):
        fire(connection, 1, "lag", "scores", OperationalAlert("warning", "Behind"))
    assert [line.wait(0), line.wait(5 * DAY - 1), line.wait(1)] == [["firing all"], [], ["firing region=b region=c"]]
    assert [line.day(a=0, b=100), line.day(a=0, b=0, c=0)] == [[], []]
    assert line.day(a=0, b=0, c=0) == ["resolved all region=a region=b region=c"]
