"""From figures to a webhook, through the commands. Each test fails on an extra message as well as a missing one."""

import pytest

from tests.support.books import on
from tests.support.servers.receiver import SECRET_PATH, Receiver
from tests.support.shifts import applicants, configure


def timeline(receiver):
    return [(alert["state"], alert["variable"], alert["fired_at"][:10]) for alert in receiver.heard()]


@pytest.fixture
def subscribed(project, receiver):
    configure(project).run("subscriptions", "add", receiver.url, "--match=signal=psi")
    return project


@pytest.mark.slow
def test_a_subscriber_hears_once_that_an_alert_fires_and_once_that_it_resolves(subscribed, receiver):
    for day, term in enumerate([36, 60, 60, 60, 36, 36]):
        subscribed.replay(applicants(day, term), (), None, "--notify")
    assert timeline(receiver) == [("firing", "term", "2021-01-03"), ("resolved", "term", "2021-01-03")]
    assert len(receiver.requests) == len(receiver.messages())
    body = receiver.requests[0][1]
    assert (body["version"], body["type"]) == (1, "alert.firing")
    (incident,) = subscribed.rows("TABLE incidents")
    change = "60 (a new value) for 100% of applicants"
    assert body["summary"] == f"m: term has been {change} since 2 January 2021"
    assert incident["title"] == f"term was {change} from 2 January 2021 until 5 January 2021"
    assert list(body["incident"]) == [*incident, "event", "url"]
    assert body["incident"]["id"] == body["alerts"][0]["incident_id"] == incident["id"]
    assert [(one["incident"]["event"], one["incident"]["state"]) for one in receiver.messages()] == [
        ("opened", "firing"),
        ("updated", "firing"),  # its data_quality alert lasts a day longer
        ("resolved", "resolved"),
    ]
    assert "'above 36', from 0.0% of the reference to 100.0%" in body["alerts"][0]["message"]


def test_a_period_without_loans_resolves_nothing(subscribed, receiver):
    subscribed.replay(applicants(0, 60), (), on(200), "--notify")
    assert timeline(receiver) == [("firing", "term", "2021-01-02")]


def test_replay_notifies_nobody_unless_asked_and_then_only_of_what_still_fires(subscribed, receiver):
    subscribed.replay([*applicants(0, 60), *applicants(1, 36), *applicants(2, 60)])
    assert (subscribed.value("SELECT count(*) FROM alerts WHERE signal = 'psi'"), receiver.requests) == (2, [])
    subscribed.replay((), (), None, "--notify")
    assert timeline(receiver) == [("firing", "term", "2021-01-04")]


@pytest.mark.slow
def test_a_sent_alert_is_neither_deleted_nor_sent_again_by_a_restatement(subscribed, receiver):
    subscribed.replay(applicants(5, 60), (), None, "--notify")
    subscribed.replay(applicants(4, 60), (), None, "--notify")
    assert timeline(receiver) == [("firing", "term", "2021-01-07")]
    corrected = [event | {"scored_at": on(1), "term": 36} for day in (4, 5) for event in applicants(day, 60)]
    subscribed.replay(corrected, (), None, "--notify")
    assert timeline(receiver) == [("firing", "term", "2021-01-07"), ("resolved", "term", "2021-01-07")]
    assert subscribed.rows("SELECT resolution FROM alerts") == [{"resolution": "withdrawn"}]
    assert subscribed.rows("SELECT id, resolution FROM incidents") == [{"id": 1, "resolution": "withdrawn"}]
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
    subscribed.run("subscriptions", "retry")
    assert [state for state, *_ in timeline(receiver)] == ["firing", "resolved"]
    assert receiver.requests[0][0] == receiver.requests[1][0] != receiver.requests[2][0]


@pytest.mark.slow
@pytest.mark.parametrize("overtaken", [False, True])
def test_a_failed_notification_shows_and_can_be_retried_unless_later_news_has_arrived(subscribed, receiver, overtaken):
    receiver.status = 503
    subscribed.attempt("replay", "--scores", subscribed.write("s", applicants(0)), "--notify")
    subscribed.rows("UPDATE coverwatch.notifications SET trying_since = now() - interval '5d', next_attempt_at = now()")
    receiver_down = subscribed.attempt("replay", "--notify")
    assert (receiver_down.status, subscribed.value("SELECT state FROM notifications")) == (0, "failed")
    assert "the receiver answered 503" in subscribed.run("subscriptions", "list")

    receiver.status = 200
    subscribed.replay(applicants(1, 36 if overtaken else 60), (), None, "--notify")
    subscribed.run("subscriptions", "retry", 1)
    assert [state for state, *_ in timeline(receiver)] == ["resolved" if overtaken else "firing"]
    assert subscribed.value("SELECT state FROM notifications WHERE id = 1") == (
        "cancelled" if overtaken else "delivered"
    )


@pytest.mark.slow
def test_a_shift_in_forty_segments_is_one_message_led_by_the_most_telling(project, receiver):
    regions = [f"r{number}" for number in range(40)]
    http = {"public_url": "https://risk.example/"}
    configure(project, regions, http=http)
    project.run("subscriptions", "add", receiver.url, "--match", "segment=region=*", "--match=signal=psi")
    shifted = [event for region in regions for event in applicants(0, 60, region, 100 if region == "r7" else 30)]
    project.replay(shifted, (), None, "--notify")
    (message,) = receiver.messages()
    assert message["alerts"][0]["segment"] == "region=r7"
    assert message["incident"]["url"] == f"https://risk.example/incidents/{message['incident']['id']}"
    assert message["url"] == f"https://risk.example/alerts/{message['alerts'][0]['id']}"
    assert len({alert["key"] for alert in message["alerts"]}) == 40


@pytest.mark.slow
def test_declared_subscriptions_follow_the_settings_and_keep_their_history(project, receiver, monkeypatch):
    declared = {"subscriptions": {"risk": {"url": "${HOOK}", "match": {"signal": "psi"}}}}
    configure(project, top=declared).replay(applicants(0))  # which needs no secret
    monkeypatch.setenv("HOOK", receiver.url)
    project.run("replay", "--notify")
    monkeypatch.setenv("HOOK", receiver.url + "/rotated")
    project.replay(applicants(1, 36), (), None, "--notify")
    assert [path for path, *_ in receiver.raw] == [SECRET_PATH, SECRET_PATH + "/rotated"]
    assert "declared in the settings" in project.attempt("subscriptions", "remove", "risk").err
    configure(project).replay(applicants(2), (), None, "--notify")
    assert (len(receiver.raw), project.rows("TABLE subscriptions")) == (2, [])


@pytest.mark.parametrize(
    ("conditions", "heard"),
    [
        (["signal=psi", "segment=a*"], 1),
        (["signal=alpha_t", "signal=psi"], 1),
        (["signal=psi", "severity=critical"], 0),
        (["segment=a%"], 0),
        (["segment=a_l"], 0),
        (["segment=a\\*"], 0),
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
    assert (refused.status, receiver.requests[0][1]["type"], receiver.requests[0][1]["incident"]) == (1, "test", None)
    assert "answered 404" in refused.err
    assert receiver.url.removesuffix(SECRET_PATH) in shown
    assert SECRET_PATH not in shown + refused.err + str(subscribed.rows("TABLE subscriptions"))

    subscribed.run("subscriptions", "remove", 1)
    subscribed.replay(applicants(0, 60), (), None, "--notify")
    assert len(receiver.requests) == 2
    assert subscribed.attempt("subscriptions", "remove", 1).status == 2


@pytest.mark.parametrize(
    "arguments",
    [
        ["nosuch://127.0.0.1/x"],
        ["kafka://a b"],
        ["slack://"],
        ["http://127.0.0.1/", "--remind-every", "1"],
        ["not a url"],
        ["http://127.0.0.1/", "--match", "colour=red"],
    ],
)
def test_a_wrong_subscription_is_refused(subscribed, arguments):
    assert subscribed.attempt("subscriptions", "add", *arguments).status == 2
    assert len(subscribed.rows("TABLE subscriptions")) == 1
