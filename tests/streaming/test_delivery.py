"""Timelines of alerts and their notifications. Each fails on an extra message as well as a missing one."""

import pytest

from tests.support.books import on, score
from tests.support.receiver import SECRET_PATH, Receiver

SETTINGS = {"horizon": "365d", "features": ["term"], "stability_window": "1d", "reference": "reference.jsonl"}


def applicants(day, term):
    return [score(f"{day}-{number}", day, term=term) for number in range(100)]


def timeline(receiver):
    return [(alert["state"], alert["variable"], alert["fired_at"][:10]) for alert in receiver.heard()]


@pytest.fixture
def subscribed(project, receiver):
    project.write("reference.jsonl", [{"pd": 0.1, "default": 0, "term": 36}] * 500)
    project.configure(**SETTINGS).run("subscriptions", "add", receiver.url)
    return project


def test_a_subscriber_hears_once_that_an_alert_fires_and_once_that_it_resolves(subscribed, receiver):
    for day, term in enumerate([36, 60, 60, 60, 36, 36]):
        subscribed.replay(applicants(day, term), (), None, "--notify")
    assert timeline(receiver) == [("firing", "term", "2021-01-03"), ("resolved", "term", "2021-01-03")]
    assert len(receiver.requests) == 2
    body = receiver.requests[0][1]
    assert (body["version"], body["type"], body["summary"]) == (1, "alert.firing", "m: psi on term in all is firing")
    assert "'above 36', from 0.0% of the reference to 100.0%" in body["alerts"][0]["message"]


def test_a_period_without_loans_resolves_nothing(subscribed, receiver):
    subscribed.replay(applicants(0, 60), (), on(200), "--notify")
    assert timeline(receiver) == [("firing", "term", "2021-01-02")]


def test_replay_notifies_nobody_unless_asked_and_then_only_of_what_still_fires(subscribed, receiver):
    subscribed.replay([*applicants(0, 60), *applicants(1, 36), *applicants(2, 60)])
    assert (len(subscribed.alerts()), receiver.requests) == (2, [])
    subscribed.replay((), (), None, "--notify")
    assert timeline(receiver) == [("firing", "term", "2021-01-04")]


def test_a_sent_alert_is_neither_deleted_nor_sent_again_by_a_restatement(subscribed, receiver):
    subscribed.replay(applicants(5, 60), (), None, "--notify")
    subscribed.replay(applicants(4, 60), (), None, "--notify")
    assert timeline(receiver) == [("firing", "term", "2021-01-07")]
    corrected = [event | {"scored_at": on(1), "term": 36} for day in (4, 5) for event in applicants(day, 60)]
    subscribed.replay(corrected, (), None, "--notify")
    assert timeline(receiver) == [("firing", "term", "2021-01-07"), ("resolved", "term", "2021-01-07")]
    assert subscribed.rows("SELECT resolution FROM alerts") == [{"resolution": "withdrawn"}]
    subscribed.run("verify")


@pytest.mark.parametrize("status", [500, 302])
def test_a_refused_notification_is_retried_under_its_id_and_in_order(subscribed, receiver, status):
    receiver.status, receiver.headers = status, {"retry-after": "120", "location": receiver.url}
    for day, term in enumerate([60, 36]):
        path = subscribed.write("scores.jsonl", applicants(day, term))
        assert "undelivered" in subscribed.attempt("replay", "--scores", path, "--notify").err
    assert len(receiver.requests) == 1
    assert subscribed.value("SELECT max(last_error) FROM notifications") == f"the receiver answered {status}"

    receiver.status = 200
    subscribed.rows("UPDATE coverwatch.notifications SET next_attempt_at = now()")
    subscribed.replay((), (), None, "--notify")
    assert [state for state, *_ in timeline(receiver)] == ["firing", "resolved"]
    assert receiver.requests[0][0] == receiver.requests[1][0] != receiver.requests[2][0]


@pytest.mark.parametrize(
    ("conditions", "heard"),
    [
        (["signal=psi", "segment=a*"], 1),
        (["signal=alpha_t", "signal=psi"], 1),
        (["signal=psi", "severity=critical"], 0),
    ],
)
def test_matching(subscribed, conditions, heard):
    with Receiver() as choosy:
        subscribed.run("subscriptions", "add", choosy.url, *(f"--match={condition}" for condition in conditions))
        subscribed.replay(applicants(0, 60), (), None, "--notify")
    assert len(choosy.heard()) == heard


def test_subscriptions_can_be_listed_tested_and_removed_without_showing_the_secret(subscribed, receiver):
    shown = subscribed.run("subscriptions", "list") + subscribed.run("subscriptions", "test", 1)
    receiver.status = 404
    refused = subscribed.attempt("subscriptions", "test")
    assert (refused.status, receiver.requests[0][1]["type"]) == (1, "test")
    assert "answered 404" in refused.err
    assert receiver.url.removesuffix(SECRET_PATH) in shown
    assert SECRET_PATH not in shown + refused.err + str(subscribed.rows("TABLE subscriptions"))

    subscribed.run("subscriptions", "remove", 1)
    subscribed.replay(applicants(0, 60), (), None, "--notify")
    assert len(receiver.requests) == 2
    assert subscribed.attempt("subscriptions", "remove", 1).status == 2


@pytest.mark.parametrize(
    "arguments", [["ftp://127.0.0.1/x"], ["not a url"], ["http://127.0.0.1/", "--match", "colour=red"]]
)
def test_a_wrong_subscription_is_refused(subscribed, arguments):
    assert subscribed.attempt("subscriptions", "add", *arguments).status == 2
    assert len(subscribed.rows("TABLE subscriptions")) == 1
