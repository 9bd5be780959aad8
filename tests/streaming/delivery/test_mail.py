"""Email through a real SMTP server, and links and silences through it and a real Alertmanager."""

import pytest

from tests.streaming.delivery.test_relapse import applicant
from tests.support.books import on
from tests.support.servers.alertmanager import alertmanager, free_port
from tests.support.servers.mail import MailServer
from tests.support.servers.services import Service
from tests.support.waiting import eventually

ANA, BEN, CY = (f"{name}@bank.example" for name in ("ana", "ben", "cy"))
# Critical alerts go to one receiver, and all others to none.
BY_SEVERITY = """
route:
  receiver: nobody
  routes: [{{matchers: [severity=critical], receiver: pager, group_wait: 0s, group_interval: 100ms}}]
receivers: [{{name: nobody}}, {{name: pager, webhook_configs: [{{url: "{}"}}]}}]
"""


@pytest.fixture
def server():
    with MailServer() as started:
        yield started


def configure(project, **more):
    project.write("reference.jsonl", [applicant(n) | {"scored_at": None, "default": 0} for n in range(3000)])
    return project.configure(horizon="365d", features=["income"], reference="reference.jsonl", **more)


def day(project, number, zero_share):
    """Replay a day on which income is zero for that share. Alertmanager's renewal is due too."""
    project.rows("UPDATE coverwatch.subscriptions SET refreshed_at = NULL")
    path = project.write("scores.jsonl", [applicant(960 * number + n, zero_share) for n in range(960)])
    return project.attempt("replay", "--scores", path, "--as-of", on(number + 1), "--notify")


@pytest.mark.slow
def test_a_dead_mailbox_and_a_deferring_one_are_named_and_cost_the_others_nothing(project, server):
    server.refusals = {BEN: "550 5.1.1 No such user", CY: "451 4.7.1 Greylisted"}
    configure(project).run("subscriptions", "add", f"{server.url}&to={ANA},{BEN}&cc={CY}")
    refused = f"the mail server refused {BEN} (550 5.1.1 No such user)"
    checked = project.attempt("check")
    assert (checked.status, refused in " ".join((checked.out + checked.err).split()), server.mails) == (1, True, [])

    day(project, 0, 0.12)
    assert project.rows("SELECT recipient, state, last_error FROM notifications ORDER BY 1") == [
        {"recipient": ANA, "state": "delivered", "last_error": None},
        {"recipient": BEN, "state": "failed", "last_error": f"E-Mail did not take it: {refused}"},
        {
            "recipient": CY,
            "state": "pending",
            "last_error": f"E-Mail did not take it: the mail server deferred {CY} (451 4.7.1 Greylisted)",
        },
    ]
    del server.refusals[CY]
    for _ in range(2):
        project.attempt("subscriptions", "retry")
    assert [address for address, _ in server.mails] == [ANA, CY]


def test_an_address_that_leaves_the_url_is_tried_no_more_and_a_new_one_gets_what_is_open(project, server):
    server.refusals = {BEN: "550 No such user"}
    for addresses in (f"{ANA},{BEN}", f"{ANA},{CY}"):
        configure(project, top={"subscriptions": {"risk": {"url": f"{server.url}&to={addresses}"}}})
        outcome = day(project, 0, 0.12)
    assert (outcome.status, [address for address, _ in server.mails]) == (0, [ANA, CY])


@pytest.mark.slow
def test_an_incident_that_grows_critical_in_a_silence_reaches_the_critical_routes_after_it(project, server, tmp_path):
    port, site = free_port(), f"127.0.0.1:{free_port()}"
    configure(project, http={"listen": site, "public_url": f"http://{site}"})
    project.run("subscriptions", "add", f"{server.url}&to={ANA}", "--match=severity=critical")
    project.run("subscriptions", "add", f"alertmanager://127.0.0.1:{port}")
    with Service() as pager, alertmanager(tmp_path, port, BY_SEVERITY.format(pager.url)) as active:

        def severities():
            labels = [alert["labels"] for alert in active()]
            return {one["severity"] for one in labels if (one["signal"], one["variable"]) == ("data_quality", "income")}

        day(project, 0, 0.12)
        project.run("silence", "--incident", 1, "--for", "1d", "--reason", "Known")
        day(project, 1, 0.7)
        assert project.rows("SELECT id, severity FROM incidents") == [{"id": 1, "severity": "critical"}]
        assert (severities(), server.mails, pager.bodies) == ({"warning"}, [], [])

        project.run("silence", "end", 1)
        day(project, 2, 0.7)
        (paged,), ((_, mail),) = eventually(lambda: pager.bodies, "the page")[0]["alerts"], server.mails
        assert (severities(), mail["Subject"].startswith("[critical] m: income")) == ({"critical"}, True)
        links = mail.get_content().split()[-1], paged["annotations"]["incident_url"], paged["generatorURL"]
        with project.serving() as client:
            assert [(link, "income" in client.get(link).raise_for_status().text) for link in links] == [
                (f"http://{site}/{path}", True) for path in ("incidents/1", "incidents/1", "alerts/1")
            ]

        project.run("accept", "--incident", 1, "--reason", "Intended")
        project.run("replay", "--as-of", on(3), "--notify")
        eventually(lambda: pager.bodies[-1]["status"] == "resolved", "the page to close")
        assert (active(), [mail["Subject"][:9] for mail in server.to(ANA)]) == ([], ["[critical", "Resolved:"])
