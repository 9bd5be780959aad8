"""Each channel against a real receiver on loopback, with a segment value that must stay plain text."""

import json
import logging
import time
from contextlib import closing

import psycopg
import pytest
from apprise.plugins import discord, pagerduty, slack
from kafka import KafkaConsumer
from standardwebhooks import Webhook, WebhookVerificationError

from tests.support.servers.alertmanager import alertmanager, free_port
from tests.support.servers.mail import MailServer
from tests.support.shifts import applicants, configure
from tests.support.waiting import eventually

ODD = "<!channel> @everyone <script>[x](y)\nBcc: thief@example.com"
TOKEN = "ServiceSecret4f9a1c"


def subscribe(project, url, regions=(ODD,)):
    match = "--match=segment=region=*", "--match=signal=psi"
    configure(project, regions).run("subscriptions", "add", url, *match, "--follow-up-after=0s")


def shift(project, day, term, regions=(ODD,)):
    project.replay([event for region in regions for event in applicants(day, term, region)], (), None, "--notify")


def test_the_standardwebhooks_package_verifies_the_signature(project, receiver):
    subscribe(project, receiver.url)
    shift(project, 0, 60)
    secret, (_, headers, body) = project.run("subscriptions", "secret", 1).strip(), receiver.raw[0]
    assert Webhook(secret).verify(body, headers)["alerts"][0]["segment"] == f"region={ODD}"
    with pytest.raises(WebhookVerificationError):
        Webhook(secret).verify(body.replace(b"firing", b"Firing"), headers)
    every_view = [
        row["viewname"] for row in project.rows("SELECT viewname FROM pg_views WHERE schemaname = 'monitoring'")
    ]
    shown = str([project.rows(f"TABLE {view}") for view in every_view]) + body.decode()
    assert (secret in shown, "webhook-secret" in shown) == (False, False)


@pytest.mark.slow
def test_an_smtp_server_gets_a_readable_mail(project):
    with MailServer() as server:
        subscribe(project, f"{server.url}&to=risk@bank.example", (ODD, "b"))
        project.replay([*applicants(0, 60, ODD), *applicants(0, 36, "b")], (), None, "--notify")
        title, summary = project.rows("SELECT title, summary FROM incidents")[0].values()
        project.replay([*applicants(1, 36, ODD), *applicants(2, 36, ODD)], (), None, "--notify")
    (recipient, firing), (_, resolved) = server.mails
    spelled = ODD.replace("\n", "\\n")
    assert (recipient, firing["Bcc"], firing.get_content_type()) == ("risk@bank.example", None, "text/plain")
    assert (firing["Subject"], ODD in title) == ("m: " + title.replace(ODD, spelled), True)
    lead, _, _, alert, _, link = firing.get_content().splitlines()
    assert (lead, spelled in alert, "PSI is" in alert, link.endswith("/incidents/1")) == (summary, True, True, True)
    assert resolved["Subject"].startswith("Resolved: m: ")


@pytest.mark.parametrize(
    ("url", "service", "address"),
    [
        (f"slack://T1/B1/{TOKEN}", slack.NotifySlack, "webhook_url"),
        (f"https://hooks.slack.com/services/T1/B1/{TOKEN}", slack.NotifySlack, "webhook_url"),
        (f"discord://123456789012345678901234/{TOKEN}{'x' * 45}", discord.NotifyDiscord, "notify_url"),
    ],
)
def test_nothing_is_live_in_a_chat(project, receiver, monkeypatch, url, service, address):
    monkeypatch.setattr(service, address, receiver.url)
    subscribe(project, url)
    shift(project, 0, 60)
    (sent,) = (json.dumps(body, ensure_ascii=False) for _, body, _ in receiver.requests)
    assert [live for live in ("<!channel", "@everyone", "<script", "](y)", "allow_mentions") if live in sent] == []
    assert "@everyone" in sent.replace("\u200b", "")
    assert TOKEN not in project.run("subscriptions", "list")


def test_a_service_that_redirects_has_not_taken_it_and_its_secret_stays_out_of_the_error(project, receiver, caplog):
    receiver.status, receiver.headers = 307, {"location": receiver.url}
    subscribe(project, f"{receiver.url.replace('http', 'json')}/{TOKEN}?redirect=yes")
    with caplog.at_level(logging.DEBUG):
        outcome = project.attempt("replay", "--scores", project.write("s", applicants(0, 60, ODD)), "--notify")
    error = project.value("SELECT last_error FROM notifications")
    assert (outcome.status, len(receiver.requests), "307" in error) == (1, 1, True)
    own_log = [record.getMessage() for record in caplog.records if not record.name.startswith("urllib3")]
    assert TOKEN not in f"{error}{outcome}{own_log}"


@pytest.mark.slow
def test_pagerduty_gets_one_page_for_an_incident_and_it_closes_with_the_last_alert(project, receiver, monkeypatch):
    monkeypatch.setitem(pagerduty.PAGERDUTY_API_LOOKUP, "us", receiver.url)
    subscribe(project, f"pagerduty://{TOKEN}@{TOKEN}", "abc")
    actions = []
    for day, shifted in enumerate(["abc", "bc", "c", "", "", "abc"]):
        scores = [event for region in "abc" for event in applicants(day, 60 if region in shifted else 36, region)]
        project.replay(scores, (), None, "--notify")
        actions.append([body["event_action"] for _, body, _ in receiver.requests[sum(map(len, actions)) :]])
    # The last data_quality alert needs two days of evidence to resolve.
    assert actions == [["trigger"], [], [], [], ["resolve"], ["trigger"]]
    first, closed, second = (body["dedup_key"] for _, body, _ in receiver.requests)
    assert first == closed != second


@pytest.mark.slow
def test_alertmanager_keeps_the_alert_past_its_timeout_and_its_restart_and_sees_it_resolve(project, tmp_path):
    port = free_port()
    subscribe(project, f"alertmanager://127.0.0.1:{port}")
    with alertmanager(tmp_path, port) as active:
        shift(project, 0, 60)
        time.sleep(2)  # twice its resolve timeout
        (alert,) = active()
    assert (alert["labels"]["signal"], alert["labels"]["segment"]) == ("psi", "region=" + ODD.replace("\n", "\\n"))
    assert "PSI is" in alert["annotations"]["description"]
    assert alert["annotations"]["incident"] == project.value("SELECT title FROM incidents")
    assert set(alert["labels"]) == {"alertname", "model", "segment", "signal", "variable", "severity"}
    with alertmanager(tmp_path, port) as active:
        assert active() == []
        project.rows("UPDATE coverwatch.subscriptions SET refreshed_at = now() - interval '1 minute'")
        project.run("replay", "--notify")
        assert [found["fingerprint"] for found in active()] == [alert["fingerprint"]]
        assert active()[0]["annotations"] == alert["annotations"]
        shift(project, 1, 36)
        eventually(lambda: active() == [], "the alert to resolve", 5)
        project.run("subscriptions", "test")
        assert [found["labels"]["alertname"] for found in active()] == ["CoverwatchTest"]


def test_alertmanager_holds_an_alert_under_its_present_severity_alone(project, tmp_path):
    port = free_port()
    subscribe(project, f"alertmanager://127.0.0.1:{port}")
    with alertmanager(tmp_path, port) as active:
        shift(project, 0, 60)
        assert [found["labels"]["severity"] for found in active()] != ["info"]
        project.rows("UPDATE coverwatch.alerts SET severity = 'info', severity_since = fired_at")
        project.rows("UPDATE coverwatch.subscriptions SET refreshed_at = NULL")
        project.run("replay", "--notify")
        eventually(lambda: [found["labels"]["severity"] for found in active()] == ["info"], active, 5)


def test_a_kafka_consumer_and_a_listen_client_get_theirs(project, kafka, new_topic):
    regions, topic = [f"r{number}" for number in range(20)], new_topic(2)
    configure(project, regions, kafka=kafka)
    for url in (f"kafka://{topic}", "pgnotify://drift", "kafka://absent"):
        project.run("subscriptions", "add", url, "--match=signal=psi")
    with psycopg.connect(project.url, autocommit=True) as listener:
        listener.execute("LISTEN drift")
        path = project.write("s", [event for region in regions for event in applicants(0, 60, region)])
        assert "1 notifications are undelivered" in project.attempt("replay", "--scores", path, "--notify").err
        (heard,) = (json.loads(notice.payload) for notice in listener.notifies(timeout=0.5))
    # NOTIFY takes under 8,000 bytes.
    assert (len(heard["alerts"]) + heard["omitted"], heard["omitted"] > 0, heard["alerts"][0]["segment"]) == (
        21,
        True,
        "all",
    )
    assert "'absent' does not exist" in project.value("SELECT max(last_error) FROM notifications")

    with closing(KafkaConsumer(topic, bootstrap_servers=kafka, auto_offset_reset="earliest")) as consumer:
        ((record,),) = eventually(lambda: consumer.poll(200), "the record").values()
    body = json.loads(record.value)
    assert (record.key, len(body["alerts"]), record.headers) == (b"m", 21, [("webhook-id", body["id"].encode())])
