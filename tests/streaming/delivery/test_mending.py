"""What could not be delivered is delivered once the fault is mended, and nothing waits for ever."""

import pytest

from tests.support.servers.receiver import Receiver
from tests.support.shifts import applicants, configure

AGE = "UPDATE coverwatch.notifications SET trying_since = now() - interval '5d', next_attempt_at = now()"


def declare(project, url):
    return configure(project, top={"subscriptions": {"risk": {"url": url, "match": {"signal": "psi"}}}})


def states(project):
    return [row["state"] for row in project.rows("SELECT state FROM notifications ORDER BY id")]


@pytest.fixture
def refused(project, receiver):
    """A project with one notification, which its receiver has refused."""
    receiver.status = 404
    declare(project, receiver.url).attempt("replay", "--scores", project.write("s", applicants(0)), "--notify")
    return project


def test_a_failed_notification_is_sent_once_when_the_url_is_mended(refused):
    refused.rows(AGE)
    refused.run("replay", "--notify")
    assert states(refused) == ["failed"]
    refused.rows("UPDATE coverwatch.notifications SET next_attempt_at = now() + interval '1h'")
    with Receiver() as mended:
        declare(refused, mended.url).run("apply")
        assert refused.value("SELECT next_attempt_at <= now() FROM coverwatch.notifications")
        for _ in range(2):
            refused.run("replay", "--notify")
    assert [body["incident"]["event"] for _, body, _ in mended.requests] == ["opened"]


def test_the_time_to_give_up_runs_from_the_first_attempt(refused):
    refused.rows(f"{AGE}, attempts = 0")
    for _ in range(2):
        refused.attempt("replay", "--notify")
        refused.rows("UPDATE coverwatch.notifications SET next_attempt_at = now()")
    assert refused.rows("SELECT state, attempts FROM notifications") == [{"state": "pending", "attempts": 2}]


def test_a_notification_that_slipped_past_a_removal_is_cancelled(refused):
    configure(refused).run("subscriptions", "remove", "risk")
    assert states(refused) == ["cancelled"]
    refused.rows(f"{AGE}, state = 'pending'")
    refused.run("replay", "--notify")
    assert states(refused) == ["cancelled"]


@pytest.mark.slow
def test_a_silence_stops_the_renewals_to_alertmanager_until_it_ends(project, receiver):
    def renewals():
        before = len(receiver.requests)
        project.rows("UPDATE coverwatch.subscriptions SET refreshed_at = NULL")
        project.run("replay", "--notify")
        return len(receiver.requests) - before

    declare(project, receiver.url.replace("http", "alertmanager")).replay(applicants(0), (), None, "--notify")
    assert renewals() == 1
    project.run("silence", "--incident", 1, "--for", "1d", "--reason", "Known")
    assert renewals() == 0
    project.run("silence", "end", 1)
    assert renewals() == 1
