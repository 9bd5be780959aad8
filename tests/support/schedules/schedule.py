"""Seeded schedules of all that can happen to incidents and receivers, run through the real delivery code.

It also runs on the code of release c121c37, which has neither notes nor acceptances.
"""

import random
from collections import Counter
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field
from unittest.mock import patch

from apprise.plugins.opsgenie import OPSGENIE_API_LOOKUP
from apprise.plugins.pagerduty import PAGERDUTY_API_LOOKUP
from psycopg.rows import dict_row

from coverwatch_monitor.errors import UsageError
from coverwatch_monitor.times import DAY, HOUR
from coverwatch_storage.alerting import operational_alerts
from coverwatch_storage.alerting.acknowledgements import acknowledge_incident
from coverwatch_storage.alerting.silences import add_silence, end_silence
from coverwatch_storage.alerting.subscriptions import unsubscribe
from coverwatch_storage.db.connection import Database
from coverwatch_storage.models.records import load_model
from coverwatch_streaming.delivery.dispatcher import OutboxDispatcher
from coverwatch_streaming.delivery.enqueue import enqueue_notifications
from coverwatch_streaming.delivery.sender import Sender
from coverwatch_streaming.delivery.settings import SubscriptionSettings, subscribe
from coverwatch_streaming.kafka.settings import KafkaSettings
from coverwatch_streaming.runtime import audit_now, now
from tests.support.schedules import channels, rule
from tests.support.schedules.figures import FIELDS, Figures, impact
from tests.support.servers.alertmanager import alertmanager, free_port
from tests.support.servers.mail import MailServer

IS_RELEASE = hasattr(operational_alerts, "Trouble")
if IS_RELEASE:
    Alert, SEVERITIES = operational_alerts.Trouble, ("warning", "critical")
else:
    from coverwatch_storage.alerting.acceptances import accept_incident, undo_acceptance

    Alert, SEVERITIES = operational_alerts.OperationalAlert, ("info", "warning", "warning", "critical", "critical")

STEPS = 12
# How often each is drawn, among those that are possible at the time.
WEIGHTS = {
    **{"day_closes": 7, "field_changes": 4, "field_breaks": 3, "field_is_mended": 4, "feed_changes": 1},
    **{"past_is_restated": 2, "accepted": 2, "acceptance_is_undone": 6, "acknowledged": 1},
    **{
        "silenced": 2,
        "silence_ends": 3,
        "receiver_fails": 4,
        "receiver_recovers": 3,
        "worker_restarts": 1,
        "days_pass": 2,
    },
}
_MATCHES = ({}, {}, {"severity": "critical"}, {"variable": "income"})
_INCIDENTS = """
    SELECT v.*, gross.is_open IS true AS is_broken_now, NOT gross.is_open AND v.opened_at = m.clock AS is_just_mended
    FROM coverwatch.incidents i JOIN monitoring.incidents v USING (id) JOIN coverwatch.models m ON m.id = i.model_id,
    LATERAL (
        SELECT bool_or(resolved_at IS NULL) AS is_open FROM coverwatch.alerts WHERE incident_id = i.id AND operational
    ) gross
    WHERE i.model_id = %(model)s ORDER BY i.id
"""
_OPEN_ALERTS = """
    SELECT v.* FROM coverwatch.alerts a JOIN monitoring.alerts v USING (id)
    WHERE a.model_id = %(model)s AND a.resolved_at IS NULL
"""
_UNDELIVERED = "subscription_id = ANY (%(subscriptions)s) AND (state = 'pending' OR state = 'failed')"


@dataclass(frozen=True)
class DyingSender(Sender):
    """Once `deaths` has an entry, a worker dies between sending and recording that it has."""

    deaths: list = field(default_factory=list)

    def send(self, connection, subscription, *arguments):
        failure = super().send(connection, subscription, *arguments)
        if subscription.id in self.deaths:
            self.deaths.remove(subscription.id)
            connection.close()
        return failure


@dataclass
class Rig:
    """What all schedules share."""

    database: Database
    sender: DyingSender
    channels: dict
    counts: Counter = field(default_factory=Counter)


@contextmanager
def rig(database_url, kafka, topic, folder):
    """Yield a receiver for each kind of channel. The chat and the pagers are stand-ins, and the others real."""
    with ExitStack() as stack:
        enter, port = stack.enter_context, free_port()
        # Nothing here uses TLS, and Apprise would load the system's authorities for each mail.
        enter(patch.dict("os.environ", SSL_CERT_FILE=str(folder / "none"), SSL_CERT_DIR=str(folder)))
        enter(patch("apprise.URLBase.throttle"))
        enter(alertmanager(folder, port))
        found = {
            "webhook": enter(channels.Webhook()),
            "email": channels.Email(enter(MailServer())),
            "PagerDuty": enter(channels.PagerDutyPager()),
            "Alertmanager": channels.Alertmanager(stack, port),
            "chat": enter(channels.Chat()),
            "NOTIFY": channels.Notify(stack, database_url),
            "Opsgenie": enter(channels.OpsgeniePager()),
            "Kafka": channels.Topic(stack, kafka, topic),
        }
        enter(patch.dict(PAGERDUTY_API_LOOKUP, us=found["PagerDuty"].api))
        enter(patch.dict(OPSGENIE_API_LOOKUP, us=found["Opsgenie"].api))
        sender = DyingSender("http://127.0.0.1", KafkaSettings(bootstrap_servers=kafka))
        yield Rig(enter(closing(Database(database_url))), sender, found)


@dataclass
class Subscriber:
    kind: str
    channel: channels.Channel
    match: dict
    subscription: object


class Schedule:
    """One model and its subscribers. The seeds take the kinds of channel in turn, and some add a second."""

    def __init__(self, rig, seed):
        self._rig, self._chance, self._name = rig, random.Random(seed), f"model-{seed}"
        self._figures, self._dispatcher = Figures(rig.database, self._name), OutboxDispatcher(rig.database, rig.sender)
        self._now, self._today = dict.fromkeys(FIELDS), dict.fromkeys(FIELDS)  # each field's severity, and its worst
        self._is_lagging, self._silences, self._acknowledged = False, [], {}
        kinds = list(rig.channels)
        chosen = [kinds.pop(seed % len(kinds)), *self._chance.sample(kinds, self._chance.random() < 0.2)]
        self._subscribers = [self._subscribe(kind) for kind in chosen]
        self.story, self.breaches = [], []

    def run(self):
        """Take the steps, and return the breaches of the rule: each with its channel, its kind and its words."""
        self._figures.settle()
        if self._chance.random() < 0.3:
            self.receiver_fails()
        self._chance.choice([self.field_breaks, self.field_changes])()
        while len(self.story) < STEPS:
            (name,) = self._chance.choices(list(WEIGHTS), list(WEIGHTS.values()))
            if getattr(self, name)() is False:
                continue
            self._rig.counts[name] += 1
            work = self._chance.choices([None, self._enqueue, self._send, self._catch_up], [2, 1, 7, 1])[0]
            self.story.append(name + (f", {work.__name__.strip('_')}" if work else ""))
            if work:
                work()
        while self._silences:
            self.silence_ends()
        self._catch_up()
        with self._rig.database.transaction() as connection:
            for subscriber in self._subscribers:
                unsubscribe(connection, audit_now(), subscriber.subscription)
                self._rig.counts["messages"] += sum(len(inbox.words) for inbox in subscriber.channel.inboxes.values())
        return list(dict.fromkeys(self.breaches))

    def day_closes(self):
        for name in FIELDS:
            self._figures.days[name].append(self._today[name])
        self._today = dict(self._now)
        self._figures.settle()

    def field_changes(self):
        """It drifts, grows worse or eases, which shows when the day closes."""
        name = self._chance.choice([FIELDS[0], *FIELDS])
        self._now[name] = self._today[name] = self._chance.choice(SEVERITIES)
        self.day_closes()

    def field_breaks(self):
        """The daemon sees it at once. It may be a relapse."""
        name = self._chance.choice([FIELDS[0], *FIELDS])
        self._now[name] = self._today[name] = self._chance.choice(["warning", "critical", "critical"])
        alert = Alert("critical", f"{name} is missing now", impact=impact(name, self._figures.clock + HOUR))
        self._change(operational_alerts.fire, self._figures.model_id, "data_quality", name, alert)

    def field_is_mended(self):
        if not (name := self._one_of([name for name in FIELDS if self._now[name]])):
            return False
        self._now[name] = None
        self._change(operational_alerts.resolve, self._figures.model_id, "data_quality", name)
        if self._chance.random() < 0.4:  # too little of the day was bad to show
            self._today[name] = None
            self.day_closes()

    def feed_changes(self):
        self._is_lagging, where = not self._is_lagging, (self._figures.model_id, "lag", "scores")
        if self._is_lagging:
            self._change(operational_alerts.fire, *where, Alert(self._chance.choice(["warning", "critical"]), "Behind"))
        else:
            self._change(operational_alerts.resolve, *where)

    def past_is_restated(self):
        days = self._figures.days[self._chance.choice(FIELDS)]
        first, severity = self._chance.randrange(len(days)), self._chance.choice([None, None, *SEVERITIES])
        for day in range(first, min(first + self._chance.randint(1, 3), len(days))):
            days[day] = severity
        self._figures.settle()

    def accepted(self):
        if IS_RELEASE or not (number := self._an_open_incident()):
            return False
        keys = {(one["signal"], one["variable"]) for one in self._rows(_OPEN_ALERTS) if one["incident_id"] == number}
        with self._rig.database.transaction() as connection:
            try:
                at = accept_incident(connection, audit_now(), load_model(connection, self._name), number, "Intended")
            except UsageError:  # it is about the events that are arriving now
                return False
        self._figures.accepted.setdefault(number, []).append((at, keys))
        self._figures.settle()

    def acceptance_is_undone(self):
        if not (number := self._one_of(self._figures.accepted)):
            return False
        with self._rig.database.transaction() as connection:
            undo_acceptance(connection, audit_now(), load_model(connection, self._name), number, None)
        del self._figures.accepted[number]
        self._figures.settle()

    def acknowledged(self):
        if not (number := self._an_open_incident()):
            return False
        self._change(acknowledge_incident, audit_now(), number, None)
        for alert in self._rows(_OPEN_ALERTS):
            if alert["incident_id"] == number:
                self._acknowledged[alert["id"]] = max(
                    alert["severity"], self._acknowledged.get(alert["id"], "info"), key=rule.RANKS.get
                )

    def silenced(self):
        number = self._an_open_incident() if self._chance.random() < 0.7 else None
        match = {"model": [self._name]} | ({} if number else {"variable": [self._chance.choice(["income", "*"])]})
        silence = self._change(add_silence, audit_now(), match, now() + DAY, "Known", incident_id=number)
        if silence not in self._silences:  # one that is in force already is not made again
            self._silences.append(silence)

    def silence_ends(self):
        if not self._silences:
            return False
        self._change(end_silence, audit_now(), self._silences.pop(0))

    def receiver_fails(self):
        if not (subscriber := self._one_of([one for one in self._subscribers if one.channel.can_fail])):
            return False
        inbox = self._one_of(subscriber.channel.inboxes.values())
        inbox.fault = self._one_of(["refusing", *channels.FAULTS])
        self._point(subscriber, subscriber.channel.broken_url)

    def receiver_recovers(self):
        failing = [(subscriber, inbox) for subscriber, inbox in self._inboxes() if inbox.fault]
        for subscriber, inbox in failing:
            inbox.fault = None
            self._point(subscriber, subscriber.channel.broken_url and subscriber.channel.url)
        return bool(failing)

    def worker_restarts(self):
        """It may be killed just after its next message has left. That message alone may then come again."""
        self._dispatcher = OutboxDispatcher(self._rig.database, self._rig.sender)
        if self._chance.random() < 0.6:
            subscriber = self._one_of(self._subscribers)
            self._rig.sender.deaths.append(subscriber.subscription.id)
            for inbox in subscriber.channel.inboxes.values():
                inbox.failures += subscriber.kind != "NOTIFY"  # which is sent only if it is recorded

    def days_pass(self):
        """Enough to give up on a receiver, for a reminder and a follow-up, or to prune."""
        query = """
            UPDATE coverwatch.notifications SET created_at = created_at - %(days)s * interval '1 day',
                trying_since = trying_since - %(days)s * interval '1 day'
            WHERE model_id = %(model)s
        """
        self._rows(query, days=self._chance.choice([5, 8, 100]))

    def _subscribe(self, kind):
        channel, match = self._rig.channels[kind], self._chance.choice(_MATCHES)
        channel.reset()
        follow_up = self._chance.choice([None, "0s"])
        settings = SubscriptionSettings(channel.url, match, None, self._chance.choice([None, "3d"]), follow_up)
        return Subscriber(kind, channel, match, self._change(subscribe, audit_now(), settings.checked("command")))

    def _enqueue(self):
        with self._rig.database.session() as connection:
            enqueue_notifications(connection, self._name, now())

    def _send(self):
        """Queue what is due, and try once to deliver. Return whether anything was waiting."""
        self._enqueue()
        if not self._rows(
            f"UPDATE coverwatch.notifications SET next_attempt_at = now() WHERE {_UNDELIVERED} RETURNING 1"
        ):
            return False
        silenced = {one["id"] for one in self._rows(_INCIDENTS) if one["silenced_until"]} if self._silences else ()
        before = {inbox: len(inbox.words) for _, inbox in self._inboxes()}
        self._dispatch()
        for subscriber, inbox in self._inboxes():
            self._note(subscriber, rule.breaches_of_silence(inbox.words[before[inbox] :], silenced))
        return True

    def _dispatch(self):
        self._dispatcher.dispatch()
        self._dispatcher.join(300)
        for subscriber in self._subscribers:
            subscriber.channel.collect()
        for subscriber, inbox in self._inboxes():
            inbox.failures += bool(inbox.fault and subscriber.channel.broken_url)

    def _catch_up(self):
        """Mend the receivers, deliver until nothing is left, and check the rule."""
        self.receiver_recovers()
        if all(self._send() for _ in range(8)):
            self.breaches.append(("any", "endless", "deliveries never catch up"))
        self._rig.sender.deaths.clear()
        incidents, alerts = {row["id"]: row for row in self._rows(_INCIDENTS)}, self._rows(_OPEN_ALERTS)
        for subscriber, inbox in self._inboxes():
            facts = incidents, alerts, self._acknowledged
            if subscriber.kind == "Alertmanager":
                self._rows("UPDATE coverwatch.subscriptions SET refreshed_at = NULL WHERE id = ANY (%(subscriptions)s)")
                self._dispatch()
                self._note(subscriber, rule.wrong_labels(subscriber, subscriber.channel.active(self._name), *facts))
            else:
                self._note(subscriber, [*rule.wrong_last_words(subscriber, inbox, *facts), *rule.repeats(inbox)])
        self._rig.counts["checks"] += 1

    def _note(self, subscriber, breaches):
        self.breaches += [(subscriber.kind, kind, f"with {subscriber.match}, {words}") for kind, words in breaches]

    def _inboxes(self):
        return [
            (subscriber, inbox) for subscriber in self._subscribers for inbox in subscriber.channel.inboxes.values()
        ]

    def _point(self, subscriber, url):
        if url:
            query = "UPDATE coverwatch.subscriptions SET url = %(url)s WHERE id = %(id)s"
            self._rows(query, url=url, id=subscriber.subscription.id)

    def _an_open_incident(self):
        return self._one_of([row["id"] for row in self._rows(_INCIDENTS) if row["state"] != "resolved"])

    def _one_of(self, items):
        return self._chance.choice(list(items)) if items else None

    def _change(self, function, *arguments, **options):
        with self._rig.database.transaction() as connection:
            return function(connection, *arguments, **options)

    def _rows(self, query, **values):
        values |= {"model": self._figures.model_id, "subscriptions": [one.subscription.id for one in self._subscribers]}
        with self._rig.database.session() as connection:
            cursor = connection.cursor(row_factory=dict_row).execute(query, values)
            return cursor.fetchall() if cursor.description else []
