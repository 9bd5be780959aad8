"""A break in the open period, through a real broker to a webhook. Periods and dates are whole months."""

from contextlib import closing

import numpy as np
import pytest
from kafka import KafkaProducer

from coverwatch.simulation.events import produce
from coverwatch_storage.db.connection import Database
from coverwatch_streaming.daemon.break_monitor import BreakMonitor
from tests.support.books import on, score
from tests.support.waiting import eventually

JANUARY, FEBRUARY, MARCH, APRIL = 0, 31, 59, 90


class Lender:
    def __init__(self, project, receiver, kafka, topics):
        self.project, self.receiver, self._kafka, self._topics = project, receiver, kafka, topics
        self._random, self.sent = np.random.default_rng(1), []
        self._reference = [event | {"scored_at": None, "default": 0} for event in self.applicants(3000, 0)]
        self.configure(project, kafka=kafka, scores_topic=topics[0], labels_topic=topics[1])
        project.run("subscriptions", "add", receiver.url)
        self.daemon = project.start_daemon()

    def configure(self, project, **more):
        project.write("reference.jsonl", self._reference)
        settings = {"horizon": "365d", "period": "month", "features": ["income"], "reference": "reference.jsonl"}
        return project.configure(**settings, **more)

    def applicants(self, count, month, **stuck):
        pds, incomes = self._random.choice([0.01, 0.02, 0.05, 0.1], count), self._random.lognormal(10, 0.5, count)
        ids = self._random.integers(2**60, size=count)
        return [
            score(str(n), month, float(pd), income=float(income)) | stuck
            for n, pd, income in zip(ids, pds, incomes, strict=True)
        ]

    def send(self, events):
        with closing(KafkaProducer(bootstrap_servers=self._kafka, linger_ms=5)) as producer:
            produce(producer, self._topics[0], events)
        self.sent += events
        self.project.wait_for_figures(events[-1]["scored_at"], len(self.sent))

    def heard(self):
        return [(body["incident"]["event"], body["incident"]["id"]) for body in self.receiver.messages()]

    def wait_for(self, *heard):
        eventually(lambda: self.heard() == list(heard), lambda: f"{heard}, not {self.heard()}\n{self.daemon.log}")

    def check_twice(self):
        """As the daemon does, but so that a test knows when it is over."""
        with closing(Database(self.project.url)) as database:
            monitor = BreakMonitor(database, "m", lambda *_: True)
            monitor.check()
            monitor.check()


@pytest.fixture
def lender(project, receiver, kafka, new_topic):
    return Lender(project, receiver, kafka, (new_topic(), new_topic()))


def test_a_break_is_sent_before_any_period_has_closed_and_the_periods_alerts_join_it(lender, project, new_project):
    lender.send(sorted(lender.applicants(1000, JANUARY), key=lambda event: event["pd"]))
    lender.check_twice()
    assert project.rows("TABLE alerts") == []

    lender.send(lender.applicants(300, JANUARY))
    lender.send(lender.applicants(50, JANUARY, income=None))
    lender.wait_for(("opened", 1))
    assert "income has been missing for 50 of the latest 50" in lender.receiver.messages()[0]["summary"]
    assert project.value("SELECT count(*) FROM stability") == 0

    lender.send([*lender.applicants(2000, JANUARY, income=None), *lender.applicants(100, FEBRUARY, income=None)])
    lender.wait_for(("opened", 1), ("updated", 1))
    lender.check_twice()
    clean = lender.configure(new_project())
    clean.replay(lender.sent, (), on(FEBRUARY))
    assert project.incidents() == clean.incidents() != []
    assert project.rows("SELECT id, alerts FROM incidents") == [{"id": 1, "alerts": len(clean.alerts()) + 1}]
    project.run("verify")
    lender.daemon.stop()


def test_pds_stuck_on_one_grade_resolve_when_mended_and_are_not_opened_again_at_the_close(lender, project):
    lender.send([*lender.applicants(1000, JANUARY), *lender.applicants(200, FEBRUARY)])
    lender.send(lender.applicants(50, FEBRUARY, pd=0.05))
    lender.wait_for(("opened", 1))
    lender.send([*lender.applicants(550, FEBRUARY, pd=0.05), *lender.applicants(30, FEBRUARY)])
    lender.check_twice()
    assert project.value("SELECT state FROM incidents") == "firing"

    lender.send(lender.applicants(170, FEBRUARY))
    lender.wait_for(("opened", 1), ("resolved", 1))
    lender.send(lender.applicants(1, MARCH))
    lender.wait_for(("opened", 1), ("resolved", 1), ("updated", 1))
    assert project.rows("SELECT id, variables FROM incidents") == [{"id": 1, "variables": ["pd"]}]
    project.run("verify")
    lender.daemon.stop()


def test_a_field_that_breaks_again_opens_the_same_incident_again(lender, project):
    lender.send([*lender.applicants(1000, JANUARY), *lender.applicants(200, FEBRUARY)])
    lender.send(lender.applicants(600, FEBRUARY, income=0))
    lender.wait_for(("opened", 1))
    lender.send(lender.applicants(200, FEBRUARY))
    lender.wait_for(("opened", 1), ("resolved", 1))
    lender.send(lender.applicants(200, MARCH))
    lender.wait_for(("opened", 1), ("resolved", 1), ("updated", 1))
    lender.send(lender.applicants(100, MARCH, income=0))
    lender.wait_for(("opened", 1), ("resolved", 1), ("updated", 1), ("opened", 1))
    lender.send([*lender.applicants(500, MARCH, income=0), *lender.applicants(100, APRIL, income=0)])
    lender.check_twice()
    assert project.rows("SELECT id, state FROM incidents WHERE cause = 'data'") == [{"id": 1, "state": "firing"}]
    assert ("resolved", 1) not in lender.heard()[2:]
    project.run("verify")
    lender.daemon.stop()
