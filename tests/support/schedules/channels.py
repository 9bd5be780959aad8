"""The receiving end of each kind of channel, which notes what each recipient was told and can be made to fail."""

import json
import re
from contextlib import closing
from typing import NamedTuple

import httpx
import psycopg
from kafka import KafkaConsumer, TopicPartition

from tests.support.servers.services import Opsgenie, PagerDuty, Service

# What a receiver answers while it has each fault. One that loses its answer has taken the message.
FAULTS = {"down": 503, "refusing": 400, "losing its answer": 504}
_MAIL_FAULTS = {"down": "451 Try again later", "refusing": "550 No such user", "losing its answer": "452 Mailbox full"}
_EVENTS = {None: "opened", "Escalated": "escalated", "Update": "updated", "Still firing": "reminder"}
_MARKS = {None: "warning", "critical": "critical", "note": "info"}


class Word(NamedTuple):
    """One message, as its recipient understands it."""

    incident: int
    event: str
    severity: str | None  # None if the incident has ended
    content: str
    only_ends: bool  # it tells only of what has ended
    once: frozenset = frozenset()  # what in it may never come again


def word_of_payload(body):
    incident, kind = body["incident"], body["type"]
    once = {body["id"], *((kind, alert["key"]) for alert in body["alerts"] if kind != "alert.reminder")}
    severity = None if incident["state"] == "resolved" else incident["severity"]
    return Word(incident["id"], incident["event"], severity, body["id"], kind == "alert.resolved", frozenset(once))


def word_of_text(text):
    plain, number = text.replace("\\", "").lstrip("# "), int(re.search(r"/incidents/(\d+)", text)[1])
    opening, mark = re.match(r"(?:([A-Z][a-z ]+): )?(?:\[(\w+)\] )?", plain).groups()
    if opening == "Resolved":
        return Word(number, "resolved", None, text, only_ends=True)
    return Word(number, _EVENTS[opening], _MARKS[mark], text, "Alerts that have ended" in text)


class Inbox:
    """One recipient."""

    def __init__(self):
        self.words, self.fault, self.failures = [], None, 0

    def answer(self, take):
        """Return the HTTP status for a request. `take` handles it, and may return a status of its own."""
        self.failures += self.fault is not None
        status = take() if self.fault in (None, "losing its answer") else None
        return FAULTS.get(self.fault) or status or 200


class Channel:
    """A subclass has a `url`. If the real service is never told to fail, `broken_url` leads to something that does."""

    recipients, is_for_people, broken_url, can_fail = ("",), False, None, True

    def reset(self):
        self.inboxes = {recipient: Inbox() for recipient in self.recipients}

    def collect(self):
        """Put into the inboxes what has arrived."""


class Webhook(Channel, Service):
    def take(self, path, query, body):
        inbox = self.inboxes[""]
        return inbox.answer(lambda: inbox.words.append(word_of_payload(body)))


class Chat(Channel, Service):
    """Mattermost, with two rooms."""

    recipients, is_for_people = ("risk", "models"), True

    def __init__(self):
        super().__init__()
        self.url = self.url.replace("http", "mmost") + "/abcdefabcdefabcdefabcdef12?channels=risk,models"

    def take(self, path, query, body):
        inbox = self.inboxes[body["channel"]]
        return inbox.answer(lambda: inbox.words.append(word_of_text(body["text"])))


class Pager(Channel):
    """Its word on an incident is the page that it holds."""

    is_for_people = True

    def reset(self):
        super().reset()
        self.open.clear()
        self._incidents = {}

    def take(self, path, query, body):
        return self.inboxes[""].answer(lambda: self._note(path, query, body))

    def _note(self, path, query, body):
        status = super().take(path, query, body)
        key, text = self.read(path, body)
        if text:
            word = word_of_text(text)
            assert self._incidents.setdefault(key, word.incident) == word.incident, "two incidents share a page"
        elif key in self._incidents:  # it only changes the page
            word = Word(self._incidents[key], "reminder" if key in self.open else "resolved", None, path, not self.open)
        else:
            return status
        pages = [page for page, incident in self._incidents.items() if incident == word.incident and page in self.open]
        severity = " and ".join(map(self.severity_of, pages)) or None
        self.inboxes[""].words.append(word._replace(severity=severity, only_ends=not pages))
        return status


class PagerDutyPager(Pager, PagerDuty):
    def __init__(self):
        super().__init__()
        self.api, self.url, self._severities = self.url, "pagerduty://key@key", {}

    def read(self, path, body):
        if body["event_action"] == "resolve":
            return body["dedup_key"], None
        self._severities[body["dedup_key"]] = body["payload"]["severity"]
        return body["dedup_key"], body["payload"]["summary"]

    def severity_of(self, page):
        return self._severities[page]


class OpsgeniePager(Pager, Opsgenie):
    def __init__(self):
        super().__init__()
        self.api, self.url = self.url, "opsgenie://key"

    def read(self, path, body):
        if path == "/":
            return body["alias"], f"{body['message']}\n{body['description']}"
        return path.split("/")[1], None

    def severity_of(self, page):
        return {"P1": "critical", "P3": "warning", "P5": "info"}[self.open[page]["priority"]]


class Email(Channel):
    recipients, is_for_people = ("ana@bank.example", "ben@bank.example", "cy@bank.example"), True

    def __init__(self, server):
        self._server, self.url = server, "{}&to={},{}&cc={}".format(server.url, *self.recipients)
        server.refusal_of = self._refusal_of

    def _refusal_of(self, address):
        inbox = self.inboxes[address]
        inbox.failures += inbox.fault is not None
        return _MAIL_FAULTS.get(inbox.fault)

    def collect(self):
        while self._server.mails:
            address, mail = self._server.mails.pop(0)
            self.inboxes[address].words.append(word_of_text(f"{mail['Subject']}\n{mail.get_content()}"))


class Notify(Channel):
    url, can_fail = "pgnotify://schedules", False

    def __init__(self, stack, database_url):
        self._connection = stack.enter_context(psycopg.connect(database_url, autocommit=True))
        self._connection.add_notify_handler(
            lambda notice: self.inboxes[""].words.append(word_of_payload(json.loads(notice.payload)))
        )
        self._connection.execute("LISTEN schedules")

    def collect(self):
        self._connection.execute("SELECT")


class Topic(Channel):
    broken_url = "kafka://no-such-topic"

    def __init__(self, stack, servers, topic):
        self.url, self._partition = f"kafka://{topic}", TopicPartition(topic, 0)
        consumer = KafkaConsumer(bootstrap_servers=servers, auto_offset_reset="earliest", fetch_max_wait_ms=20)
        self._consumer = stack.enter_context(closing(consumer))
        consumer.assign([self._partition])

    def collect(self):
        end = self._consumer.end_offsets([self._partition])[self._partition]
        while self._consumer.position(self._partition) < end:
            for record in self._consumer.poll(100).get(self._partition, ()):
                self.inboxes[""].words.append(word_of_payload(json.loads(record.value)))


class Alertmanager(Channel):
    """Its word is the alerts that it holds. It is told the same again and again, by design."""

    def __init__(self, stack, port):
        down = stack.enter_context(Service())
        down.take = lambda *_: 503
        self.url, self.broken_url = f"alertmanager://127.0.0.1:{port}", down.url.replace("http", "alertmanager")
        self._client = stack.enter_context(httpx.Client(base_url=f"http://127.0.0.1:{port}", trust_env=False))

    def active(self, model):
        found = self._client.get("/api/v2/alerts", params={"filter": f'model="{model}"'}).json()
        return {tuple(alert["labels"][name] for name in ("signal", "variable", "severity")) for alert in found}
