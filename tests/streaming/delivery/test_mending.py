"""What could not be delivered is delivered once the fault is mended, and nothing waits for ever."""

import re

import pytest

from tests.support.servers.receiver import SECRET_PATH, Receiver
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


def test_a_reminder_that_waits_is_not_sent_during_a_silence(project, receiver):
    configure(project).run("subscriptions", "add", receiver.url, "--remind-every=1d")
    project.replay(applicants(0), (), None, "--notify")
    receiver.status = 503
    project.rows("UPDATE coverwatch.notifications SET created_at = now() - interval '2d'")
    assert "undelivered" in project.attempt("replay", "--notify").err
    project.run("silence", "--incident", 1, "--for", "1d", "--reason", "Known")
    receiver.status = 200
    project.run("subscriptions", "retry")
    assert (states(project), len(receiver.messages())) == (["delivered", "cancelled"], 1)
    project.run("silence", "end", 1)
    project.run("replay", "--notify")
    assert [body["incident"]["event"] for body in receiver.messages()] == ["opened", "reminder"]


@pytest.mark.parametrize("place", ["the channel", "Apprise's plugin", "the dispatcher"])
def test_a_bug_in_sending_leaves_its_frames_in_the_log_and_no_secret(project, receiver, monkeypatch, caplog, place):
    def buggy(*_, **__):
        raise KeyError(receiver.url)

    step = {
        "the channel": "coverwatch_streaming.delivery.channels.apprise.send_to_service",
        "Apprise's plugin": "apprise.plugins.custom_json.NotifyJSON.send",
        "the dispatcher": "coverwatch_storage.alerting.outbox.claim",
    }
    monkeypatch.setattr(step[place], buggy)
    path = project.write("s", applicants(0))
    outcome = declare(project, receiver.url.replace("http", "json")).attempt("replay", "--scores", path, "--notify")
    shown = caplog.text + outcome.err + str(project.rows("TABLE notifications"))
    assert (outcome.status, bool(re.search(r"raised KeyError in coverwatch\S+ > .*buggy:\d+", shown))) == (1, True)
    assert SECRET_PATH.rpartition("/")[2] not in shown


@pytest.mark.parametrize(("attempts", "heard"), [(0, []), (1, ["resolved"])])
def test_an_opening_that_was_given_up_is_followed_by_its_end_only_if_it_may_have_arrived(
    refused, receiver, attempts, heard
):
    refused.rows("UPDATE coverwatch.notifications SET attempts = %s", attempts)
    refused.run("silence", "--incident", 1, "--for", "1d", "--reason", "Known")
    receiver.status = 200
    refused.run("subscriptions", "retry")
    refused.replay([*applicants(1, 36), *applicants(2, 36)], (), None, "--notify")
    assert [body["incident"]["event"] for body in receiver.messages()] == heard
