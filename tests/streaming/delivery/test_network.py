"""One private authority and one proxy serve every channel, and `check` takes the same route."""

from types import SimpleNamespace

import pytest
import requests
from aiosmtpd.controller import Controller

from coverwatch.config.loader import load_config
from coverwatch_monitor.errors import TransientError
from coverwatch_streaming.delivery.heartbeat import Heartbeat
from coverwatch_streaming.delivery.sender import Sender
from coverwatch_streaming.delivery.settings import SubscriptionSettings
from coverwatch_streaming.kafka.schema_registry import Registry
from coverwatch_streaming.kafka.settings import KafkaSettings
from coverwatch_streaming.network import Network
from tests.support.servers.alertmanager import free_port
from tests.support.servers.certificates import private_authority
from tests.support.servers.proxy import PASSWORD, Proxy
from tests.support.servers.receiver import SECRET_PATH, Receiver
from tests.support.servers.registry import SchemaRegistry

SECURE = ["https", "alertmanager+https", "jsons"]
HEALTHY = SimpleNamespace(stalled_models=list, unready=list, stuck_loops=list)


@pytest.fixture(scope="module")
def authority(tmp_path_factory):
    path, context = private_authority(tmp_path_factory.mktemp("authority"))
    return str(path), context


@pytest.fixture
def secure(authority):
    with Receiver(authority[1]) as receiver:
        yield receiver


def probe_and_send(url, **network):
    sender, found = Sender("http://127.0.0.1", network=Network(**network)), SubscriptionSettings(url).checked("command")
    return [failure and failure.reason for failure in (sender.probe(found), sender.send_test(None, found))]


@pytest.mark.parametrize("scheme", SECURE)
def test_a_private_authority_is_named_once_and_its_absence_is_explained(secure, authority, scheme):
    url = secure.url.replace("https", scheme)
    for reason in probe_and_send(url):
        assert ("set network.ca_file" in reason, SECRET_PATH in reason) == (True, False)
    assert (probe_and_send(url, ca_file=authority[0]), len(secure.requests)) == ([None, None], 1)


@pytest.mark.parametrize("scheme", [*SECURE, "http", "json"])
@pytest.mark.parametrize("named_by", ["settings", "environment"])
def test_the_proxy_carries_probes_and_messages(secure, receiver, authority, monkeypatch, scheme, named_by):
    target, network = secure if scheme in SECURE else receiver, {"ca_file": authority[0]}
    with Proxy({"127.0.0.1": target.port}) as proxy:
        if named_by == "settings":
            network["proxy"] = proxy.url
        else:
            monkeypatch.setenv("HTTPS_PROXY" if scheme in SECURE else "HTTP_PROXY", proxy.url)
        # Nothing listens at that port, so only the proxy leads to the receiver.
        assert probe_and_send(f"{scheme}://127.0.0.1:{free_port()}/x", **network) == [None, None]
    assert (len(proxy.asked), len(target.requests)) == (2, 1)


@pytest.mark.parametrize("scheme", ["https", "jsons", "http", "json"])
def test_a_proxy_that_refuses_is_named_without_its_password(secure, receiver, authority, scheme):
    url = f"{scheme}://127.0.0.1:{(secure if scheme in SECURE else receiver).port}/x"
    with Proxy({}) as proxy:
        for status, address in (("502", proxy.url), ("407", proxy.url.replace(PASSWORD, PASSWORD + "x"))):
            for reason in probe_and_send(url, proxy=address):
                assert (f" {status}: check network.proxy" in reason, PASSWORD in reason) == (True, False), reason
        assert probe_and_send(url, ca_file=authority[0], proxy=proxy.url, no_proxy=("127.0.0.0/8",)) == [None, None]


@pytest.mark.parametrize(
    ("entry", "url", "direct"),
    [
        ("bank.example", "https://hooks.BANK.example/x", True),
        (".bank.example", "https://bank.example", True),
        ("*.bank.example", "https://hooks.bank.example", True),
        ("bank.example", "https://otherbank.example", False),
        ("bank.example:443", "https://bank.example", True),
        ("bank.example:8443", "https://bank.example", False),
        ("10.0.0.0/8", "http://10.1.2.3:9093", True),
        ("0.0.1", "http://10.0.0.1", False),
        ("::1", "http://[::1]:80", True),
        ("*", "https://bank.example", True),
        ("", "https://bank.example", False),
    ],
)
def test_which_hosts_bypass_the_proxy(entry, url, direct):
    assert (Network(proxy="http://127.0.0.1:1", no_proxy=(entry,)).proxy_for(url) is None) == direct


def test_a_mail_server_is_trusted_by_the_same_authority(authority):
    mails, port = [], free_port()

    async def take(server, session, envelope):
        mails.append(envelope)
        return "250 OK"

    server = Controller(SimpleNamespace(handle_DATA=take), hostname="127.0.0.1", port=port, tls_context=authority[1])
    server.start()
    try:
        url = f"mailtos://127.0.0.1:{port}?from=coverwatch@bank.example&to=risk@bank.example"
        assert ["set network.ca_file" in reason for reason in probe_and_send(url)] == [True, True]
        assert (probe_and_send(url, ca_file=authority[0]), len(mails)) == ([None, None], 1)
    finally:
        server.stop()


def test_the_host_programs_own_requests_are_left_alone(secure, authority):
    assert probe_and_send(secure.url.replace("https", "jsons"), ca_file=authority[0]) == [None, None]
    with pytest.raises(requests.exceptions.SSLError):
        requests.head(secure.url, timeout=5)


def test_the_registry_goes_through_the_proxy_and_around_one_that_only_the_environment_names(monkeypatch):
    with SchemaRegistry() as registry, Proxy({}) as useless:
        port = int(registry.settings["schema_registry_url"].rpartition(":")[2])
        with Proxy({"127.0.0.1": port}) as proxy:
            hidden = registry.settings | {"schema_registry_url": f"http://127.0.0.1:{free_port()}"}
            Registry(KafkaSettings(**hidden, network=Network(proxy=proxy.url))).probe()
            monkeypatch.setenv("HTTP_PROXY", proxy.url)
            Registry(KafkaSettings(**hidden)).probe()
        with pytest.raises(TransientError):
            Registry(KafkaSettings(**registry.settings, network=Network(proxy=useless.url))).probe()
        monkeypatch.setenv("HTTP_PROXY", useless.url)
        client = Registry(KafkaSettings(**registry.settings))
        client.probe()
        client.probe()
    assert (len(proxy.asked), len(useless.asked)) == (2, 2)


def test_check_and_the_heartbeat_follow_the_settings(project, secure, authority):
    url = f"https://127.0.0.1:{free_port()}/x"
    top = {"heartbeat": {"url": url}, "subscriptions": {"chat": {"url": url.replace("https", "jsons")}}}
    with Proxy({"127.0.0.1": secure.port}) as proxy:
        untrusted = project.configure(horizon="1d", top=top | {"network": {"proxy": proxy.url}}).attempt("check")
        assert (untrusted.status, " ".join(untrusted.out.split()).count("set network.ca_file")) == (1, 2)
        project.configure(horizon="1d", top=top | {"network": {"proxy": proxy.url, "ca_file": "ca.pem"}})
        assert "cannot load network.ca_file" in project.attempt("check").out
        (project.folder / "ca.pem").symlink_to(authority[0])
        assert (" ".join(project.run("check").split()).count("can be reached"), secure.requests) == (2, [])
        Heartbeat(url).beat(HEALTHY, load_config(project.config).network, "")
    assert [body["type"] for body in secure.messages()] == ["heartbeat"]
    wrong = project.configure(horizon="1d", top={"network": {"proxy": f"u:{PASSWORD}@proxy:3128"}}).attempt("check")
    assert ("http://host:port" in wrong.err, PASSWORD in wrong.err) == (True, False)
