"""Pagers, chats and flows, against stand-ins on loopback that enforce the services' limits."""

import json
from dataclasses import replace
from datetime import UTC, datetime

import pytest
from apprise.plugins import custom_json, discord, jira, opsgenie, pagerduty

from coverwatch_storage.alerting.outbox import Notification
from coverwatch_streaming.delivery.channels import apprise_transport
from coverwatch_streaming.delivery.sender import Sender
from coverwatch_streaming.delivery.settings import SubscriptionSettings
from tests.support.servers.services import LogicApp, Opsgenie, PagerDuty, Service
from tests.support.shifts import applicants, configure

KEY, LINK = "ServiceSecret4f9a1c", "http://127.0.0.1/incidents/7"


def send(url, event="opened", words="word ", page="page-1", severity="critical"):
    """Send news of an incident whose every text is long."""
    alert = {"id": 1, "signal": "psi", "variable": words * 30, "segment": "all", "message": words * 400}
    incident = {"id": 7, "event": event, "severity": severity, "title": words * 60, "summary": words * 300}
    incident |= {"resolution": "recovered", "escalation": None}
    kind = {"resolved": "resolved", "reminder": "reminder", "updated": "reminder"}.get(event, "firing")
    notification = Notification("msg_1", kind, "m", datetime.now(UTC), [alert] * 20, incident=incident)
    subscription = SubscriptionSettings(url).checked("command")
    return Sender("http://127.0.0.1").send(None, subscription, notification, lambda: [page])


@pytest.fixture(autouse=True)
def unhurried(monkeypatch):
    monkeypatch.setattr("apprise.URLBase.throttle", lambda *_, **__: None)


@pytest.fixture
def pager(monkeypatch):
    with PagerDuty() as service:
        monkeypatch.setitem(pagerduty.PAGERDUTY_API_LOOKUP, "us", service.url)
        yield service


@pytest.fixture
def any_host(monkeypatch):
    """A stand-in on loopback that gets each request of Apprise, whichever host that is for."""
    with Service() as service:

        def to_the_stand_in(adapter, request, usual=apprise_transport._Adapter.send, **options):
            request.url = service.url
            return usual(adapter, request, **options)

        monkeypatch.setattr(apprise_transport._Adapter, "send", to_the_stand_in)
        yield service


@pytest.mark.parametrize("words", ["word ", "語😀@<"])
def test_pagerduty_takes_the_biggest_alert_with_its_title_and_link(pager, words):
    assert send(f"pagerduty://{KEY}@{KEY}", words=words) is None
    (summary,) = pager.open.values()
    assert (summary.startswith("[critical] m: "), summary.endswith(LINK), len(summary.encode()) > 900) == (True,) * 3


def test_a_chat_gets_one_message_within_its_limit_unless_the_url_says_otherwise(monkeypatch):
    url = f"discord://123456789012345678901234/{KEY}{'x' * 45}"
    with Service() as chat:
        monkeypatch.setattr(discord.NotifyDiscord, "notify_url", chat.url)
        assert (send(url), send(f"{url}?overflow=split")) == (None, None)
    whole, *parts = (body["content"] for body in chat.bodies)
    assert (1900 < len(whole) <= 2000, whole.endswith(LINK), len(parts) > 1) == (True, True, True)


@pytest.mark.parametrize("limit", [70, 160, 500])
@pytest.mark.parametrize("title_limit", [0, 40])
def test_even_the_shortest_limits_keep_the_link(monkeypatch, limit, title_limit):
    monkeypatch.setattr(custom_json.NotifyJSON, "body_maxlen", limit)
    monkeypatch.setattr(custom_json.NotifyJSON, "title_maxlen", title_limit)
    with Service() as service:
        assert send(service.url.replace("http", "json")) is None
    (body,) = service.bodies
    assert (len(body["message"]) <= limit, len(body["title"]) <= title_limit) == (True, True)
    assert body["message"].endswith(LINK)


@pytest.mark.parametrize(
    ("scheme", "addresses"), [("opsgenie", opsgenie.OPSGENIE_API_LOOKUP), ("jira", jira.JIRA_API_LOOKUP)]
)
def test_opsgenie_has_one_alert_for_an_incident_and_gets_a_test(monkeypatch, scheme, addresses):
    url = f"{scheme}://{KEY}/%23risk/%23models"
    with Opsgenie() as service:
        monkeypatch.setitem(addresses, "us", service.url)
        assert [send(url, event) for event in ("opened", "reminder", "escalated")] == [None] * 3
        assert (list(service.open), len(service.open["page-1"]["responders"])) == (["page-1"], 2)
        assert (send(url, page="page-2"), send(url, "resolved"), list(service.open)) == (None, None, ["page-2"])
        assert Sender("").send_test(None, SubscriptionSettings(url).checked("command")) is None
        assert [alert["message"] for alert in service.open.values()][1:] == ["A test from Coverwatch"]
        service.unwelcome = "ended"
        assert "answered 400" in send(url, "resolved").reason


def test_opsgenie_gets_the_severity_as_its_priority_and_notifies_of_each_escalation(monkeypatch):
    url = f"opsgenie://{KEY}"
    with Opsgenie() as service:
        monkeypatch.setitem(opsgenie.OPSGENIE_API_LOOKUP, "us", service.url)
        assert (send(url, severity="warning"), send(url, "escalated"), service.notified) == (None, None, ["P3", "P1"])
        service.acknowledged.add("page-1")
        assert (send(url, "reminder"), service.acknowledged) == (None, {"page-1"})
        assert (send(url, "escalated"), service.notified) == (None, ["P3", "P1", "P1"])
        assert (send(url, "updated", severity="warning"), service.open["page-1"]["priority"]) == (None, "P3")
        assert (send(f"{url}?priority=2", page="page-2"), service.open["page-2"]["priority"]) == (None, "P2")


@pytest.mark.parametrize(
    ("url", "ending"),
    [
        (f"splunk://route@{KEY}", "RECOVERY"),
        (f"ilert://{KEY}", "RESOLVE"),
        (f"incidentio://SOURCE/{KEY}", "resolved"),
        (f"firehydrant://{KEY}", "CLOSED"),
        (f"squadcast://{KEY}", "resolve"),
        ("goalert://127.0.0.1/11111111-2222-4333-8444-555555555555", "close"),
        ("pagertree://int_Secret4f9a", "resolve"),
        (f"signl4://{KEY}", "resolved"),
        (f"opsimate://{KEY}@127.0.0.1", "resolved"),
    ],
)
def test_other_pagers_close_the_page_that_they_opened(any_host, url, ending):
    any_host.take = lambda *_: 202 if url.startswith(("ilert", "incidentio")) else 200
    assert (send(url), send(url, "resolved")) == (None, None)
    assert [("page-1" in body.values(), ending in body.values()) for body in any_host.bodies] == [
        (True, False),
        (True, True),
    ]


@pytest.mark.parametrize("words", ["", "a ", "4.5% (a_b-c) "])
@pytest.mark.parametrize(
    "host",
    ["prod-1.westeurope.logic.azure.com", "prod-1.usgovtexas.logic.azure.us", "a.api.high.powerplatform.microsoft.us"],
)
def test_teams_gets_escaped_text_within_its_limit_and_a_whole_link(any_host, host, words):
    path = LogicApp.PATH.replace("When_a_HTTP_request_is_received", "manual")
    assert send(f"https://{host}{path}?{LogicApp.QUERY}", words=words) is None
    text = any_host.bodies[0]["attachments"][0]["content"]["body"][-1]["text"]
    assert (text.endswith(f"\n\n[Open in Coverwatch]({LINK})"), len(text) <= 1000) == (True, True)
    assert text.startswith(r"4\.5% \(a\_b\-c\) 4") == ("%" in words)


@pytest.mark.parametrize("markup", ["markdown", "html"])
def test_escaping_a_long_title_and_text_leaves_room_for_the_link(monkeypatch, any_host, markup):
    monkeypatch.setattr(custom_json.NotifyJSON, "body_maxlen", 500)
    monkeypatch.setattr(custom_json.NotifyJSON, "title_maxlen", 0)
    assert send(f"json://127.0.0.1?format={markup}", words="a.b c ") is None
    text = any_host.bodies[0]["message"]
    assert (text.rstrip(")").endswith(LINK), len(text) <= 500, "\\\\" in text) == (True, True, False)


def test_slack_for_the_us_government_is_a_chat(any_host):
    url = f"https://hooks.slack-gov.com/services/T1/B1/{KEY}"
    send(url)
    assert (SubscriptionSettings(url).checked("command").destination, LINK in str(any_host.bodies)) == ("Slack", True)


def test_a_send_that_sends_nothing_or_hides_its_failure_is_not_delivered(monkeypatch):
    with Service() as service:
        service.unwelcome, url = "word", service.url.replace("http", "json")
        assert "answered 400" in send(f"{url}?optional=yes").reason
        monkeypatch.setattr(custom_json.NotifyJSON, "send", lambda *_, **__: True)
        assert "sent nothing" in send(url).reason


@pytest.mark.parametrize("host", ["prod-1.westeurope.logic.azure.com:443", "a.b.environment.api.powerplatform.com"])
def test_a_logic_app_with_any_trigger_is_called_at_its_own_url(host):
    url = f"https://{host}{LogicApp.PATH}?{LogicApp.QUERY}"
    subscription = SubscriptionSettings(url).checked("command")
    with LogicApp() as flow:
        on_loopback = replace(subscription, url=url.replace(f"https://{host}", flow.url))
        assert (subscription.channel, "Secret" in subscription.destination) == ("webhook", False)
        assert (Sender("").send_test(None, on_loopback), flow.bodies[0]["type"]) == (None, "test")
    teams = SubscriptionSettings(url.replace("When_a_HTTP_request_is_received", "manual")).checked("command")
    assert teams.channel == "apprise"


@pytest.mark.slow
def test_a_refused_page_holds_up_no_other_and_never_opens_after_its_incident_has_ended(project, pager):
    def day(number, shifted):
        scores = [event for region in "ab" for event in applicants(number, 60 if region in shifted else 36, region)]
        return project.attempt("replay", "--scores", project.write("s", scores), "--notify")

    def events(state):
        query = "SELECT incident -> 'fields' ->> 'event' AS event FROM coverwatch.notifications WHERE state = %s"
        return [row["event"] for row in project.rows(f"{query} ORDER BY id", state)]

    configure(project, "ab").run("subscriptions", "add", f"pagerduty://{KEY}@{KEY}", "--follow-up-after=0s")
    pager.unwelcome = "trigger"
    assert ("undelivered" in day(0, "ab").err, events("failed")) == (True, ["opened"])
    for number, shifted in enumerate(["a", "", "", ""], 1):
        day(number, shifted)
    assert (events("delivered"), events("pending"), events("failed")) == (["resolved"], [], [])
    assert set(events("cancelled")) == {"opened", "updated"}
    pager.unwelcome = None
    assert (day(5, "ab").status, len(pager.open)) == (0, 1)
    assert len(events("delivered")) == pager.statuses.count(202)
    assert KEY not in json.dumps(project.rows("SELECT last_error FROM notifications"))
