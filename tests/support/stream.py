"""A book streamed through Kafka a week at a time, and the check that ends every fault test."""

import json
from collections import Counter, defaultdict
from contextlib import closing
from datetime import datetime
from hashlib import sha256
from itertools import groupby

from kafka import KafkaProducer

from coverwatch.simulation.events import produce
from coverwatch_monitor.signals.registry import SPECS
from tests.support.waiting import eventually

STATISTICAL = tuple(SPECS)
_replays = {}


def _by_week(events, field):
    weeks = groupby(events, lambda event: datetime.fromisoformat(event[field]).isocalendar()[:2])
    return {week: list(found) for week, found in weeks}


def commit_between_aborts(producer, topic, events):
    wrong = [event | {"id": f"aborted-{event['id']}"} for event in events[:20]]
    for batch in (wrong, events, wrong):
        producer.begin_transaction()
        produce(producer, topic, batch)
        (producer.commit_transaction if batch is events else producer.abort_transaction)()


class Replay:
    """What an undisturbed replay left in a project's database."""

    def __init__(self, project):
        self.figures, self.alerts, self.incidents = project.figures(), project.alerts(), project.incidents()
        rows = project.rows("SELECT signal, segment, variable, fired_at, message, incident_id FROM alerts")
        self.incident_of = {tuple(row.values())[:-1]: row["incident_id"] for row in rows}
        self.still_open = {row["id"] for row in project.rows("SELECT id FROM incidents WHERE resolved_at IS NULL")}


class Stream:
    """A week is the model's period, so no event is late however the two topics interleave."""

    def __init__(self, book, project, receiver, servers, topics, **settings):
        self.book, self.project, self.receiver, self.servers, self.topics = book, project, receiver, servers, topics
        self._weeks = {"scores": _by_week(book.scores, "scored_at"), "labels": _by_week(book.labels, "observed_at")}
        self.remaining = sorted(self._weeks["scores"])
        self.sent = {"scores": [], "labels": []}
        settings.setdefault("diagnose_incidents", False)  # each would cost a process, and changes no figure
        book.configure(
            project, **{"kafka": servers, "scores_topic": topics["scores"], "labels_topic": topics["labels"]} | settings
        )

    def subscribe(self):
        self.project.run("subscriptions", "add", self.receiver.url)
        return self

    def send(self, weeks, send=produce, **producer_options):
        chosen, self.remaining = self.remaining[:weeks], self.remaining[weeks:]
        with closing(KafkaProducer(bootstrap_servers=self.servers, linger_ms=5, **producer_options)) as producer:
            if "transactional_id" in producer_options:
                producer.init_transactions()
            for week in chosen:
                for feed, topic in self.topics.items():
                    send(producer, topic, self._weeks[feed].get(week, []))
                    self.sent[feed] += self._weeks[feed].get(week, [])

    @property
    def clock(self):
        return max(
            [self.sent["scores"][-1]["scored_at"], *(event["observed_at"] for event in self.sent["labels"][-1:])]
        )

    def settle(self):
        self.project.wait_for_figures(self.clock, len(self.sent["scores"]) + len(self.sent["labels"]))

    def finish(self, clean, restored=0):
        """Send the rest. The figures and incidents must be those of a replay into `clean`, and each heard once.

        Each time that the database was `restored`, it may repeat alerts in other groups, which are known by their key.
        """
        self.send(len(self.remaining))
        self.settle()
        replay = self._replay(clean)
        assert self.project.figures() == replay.figures
        expected = replay.alerts
        signals = {alert["signal"] for alert in expected}
        assert len(signals) >= 4
        assert [alert for alert in self.project.alerts() if alert["signal"] in STATISTICAL] == expected

        def identity(alert, fired_at):
            return alert["signal"], alert["segment"], alert["variable"], fired_at

        def heard(state):
            told = [
                alert for alert in self.receiver.heard() if alert["state"] == state and alert["signal"] in STATISTICAL
            ]
            told = {alert["key"]: alert for alert in told}.values() if restored else told
            return Counter(identity(alert, datetime.fromisoformat(alert["fired_at"])) for alert in told)

        firing = {identity(alert, alert["fired_at"]) for alert in expected if alert["resolved_at"] is None}
        eventually(lambda: set(heard("firing") - heard("resolved")) == firing, "the receiver to know what fires")
        assert set(heard("firing")) <= {identity(alert, alert["fired_at"]) for alert in expected}
        assert set((heard("firing") | heard("resolved")).values()) == {1}
        assert self.project.incidents() == replay.incidents
        self._check_incidents_heard(replay, restored)
        self.project.run("verify")

    def _replay(self, clean):
        """Replay what was sent into `clean`, unless an earlier test has replayed the same."""
        key = sha256(json.dumps([self.book.settings, self.book.reference, self.sent]).encode()).digest()
        if key not in _replays:
            self.book.configure(clean).replay(self.sent["scores"], self.sent["labels"], self.clock)
            _replays[key] = Replay(clean)
        return _replays[key]

    def _check_incidents_heard(self, replay, restored):
        """Each incident that the receiver heard of opened once, and the last word on it is how it stands."""
        incident_of, still_open = replay.incident_of, replay.still_open
        events = defaultdict(list)
        for body in self.receiver.messages():
            about = {
                incident_of[one["signal"], one["segment"], one["variable"], fired_at, one["message"]]
                for one in body["alerts"]
                if one["signal"] in STATISTICAL and (fired_at := datetime.fromisoformat(one["fired_at"]))
            }
            assert len(about) <= 1
            for number in about:
                events[number].append(body["incident"]["event"])
        assert events
        assert still_open <= set(events)
        for number, heard in events.items():
            assert heard[0] == "opened", (number, heard)
            assert heard.count("opened") <= 1 + restored, (number, heard)
            assert restored or (heard[-1] == "resolved") == (number not in still_open), (number, heard)
