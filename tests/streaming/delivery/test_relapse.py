"""A field that breaks, is mended and breaks again, through the engine and the daemon's check of the open period."""

from contextlib import closing

import pytest
from apprise.plugins import pagerduty

from coverwatch_storage.db.connection import Database
from coverwatch_streaming.daemon.break_monitor import BreakMonitor
from coverwatch_streaming.delivery.dispatcher import OutboxDispatcher
from coverwatch_streaming.delivery.enqueue import enqueue_notifications
from coverwatch_streaming.delivery.sender import Sender
from coverwatch_streaming.runtime import now
from tests.support.books import score
from tests.support.schedules.channels import Chat, PagerDutyPager, Webhook


def applicant(number, zero_share=0):
    """A zero income also raises the PD by 80%."""
    is_zero, pd = number % 100 < 100 * zero_share, 0.05 + number * 13 % 101 / 1000
    income = 0 if is_zero else 1000 + number * 37 % 997
    return score(str(number), number / 960, round(pd * (1.8 if is_zero else 1), 5), income=income)


class Lender:
    """Forty applicants an hour, and a subscriber of each kind."""

    def __init__(self, project, channels):
        self._project, self._channels, self._hour = project, channels, 0
        project.write("reference.jsonl", [applicant(n) | {"scored_at": None, "default": 0} for n in range(3000)])
        subscribed = {f"s{number}": {"url": channel.url} for number, channel in enumerate(channels)}
        project.configure(
            horizon="365d", features=["income"], reference="reference.jsonl", top={"subscriptions": subscribed}
        ).run("apply")

    def until(self, hour, zero_share=0):
        """Return everyone's last word: the severity, or None for resolved."""
        scores = [applicant(number, zero_share) for number in range(40 * self._hour, 40 * hour)]
        self._hour, clock = hour, scores[-1]["scored_at"]
        self._project.replay(scores, (), clock)
        with closing(Database(self._project.url)) as database:
            monitor = BreakMonitor(database, "m", lambda *_: True)
            monitor.check()
            monitor.check()
            with database.session() as connection:
                enqueue_notifications(connection, "m", now())
            (dispatcher := OutboxDispatcher(database, Sender("http://127.0.0.1"))).dispatch()
            dispatcher.join()
        return [inbox.words[-1].severity for channel in self._channels for inbox in channel.inboxes.values()]


@pytest.fixture
def channels(monkeypatch):
    with Webhook() as hook, PagerDutyPager() as pager, Chat() as chat:
        monkeypatch.setitem(pagerduty.PAGERDUTY_API_LOOKUP, "us", pager.api)
        for channel in (hook, pager, chat):
            channel.reset()
        yield hook, pager, chat


@pytest.mark.slow
@pytest.mark.parametrize("relapse_hour", [24, 40], ids=["at midnight", "in the afternoon"])
def test_a_page_is_open_while_the_field_is_broken_and_it_is_one_incident(project, channels, relapse_hour):
    lender = Lender(project, channels)
    assert (lender.until(19, zero_share=1), lender.until(24)) == (["critical"] * 4, [None] * 4)
    if relapse_hour > 24:  # the day's own alerts go to the program, and page nobody
        assert lender.until(relapse_hour)[1:] == [None] * 3
    for hour in (47, 80):
        assert lender.until(hour, zero_share=1) == ["critical"] * 4
    assert project.rows("SELECT id, state, severity FROM incidents") == [
        {"id": 1, "state": "firing", "severity": "critical"}
    ]
    assert [word.event for word in channels[1].inboxes[""].words][:3] == ["opened", "resolved", "opened"]
