"""Every TLS client accepts the same private authorities, and gives the true remedy when it refuses a certificate."""

import ssl
from types import SimpleNamespace

import pytest
from aiosmtpd.controller import Controller

from coverwatch import Client
from coverwatch_monitor.errors import TransientError
from coverwatch_shared.tls import why_refused
from coverwatch_streaming.delivery.sender import Sender
from coverwatch_streaming.delivery.settings import SubscriptionSettings
from coverwatch_streaming.kafka.schema_registry import Registry
from coverwatch_streaming.kafka.settings import KafkaSettings
from coverwatch_streaming.kafka.sign_in.oauth import Tokens
from coverwatch_streaming.network import Network
from tests.support.servers.alertmanager import free_port
from tests.support.servers.certificates import SIGNS, issue, server_context
from tests.support.servers.receiver import Receiver
from tests.support.servers.registry import SchemaRegistry
from tests.support.servers.token_endpoint import TokenEndpoint


@pytest.fixture(scope="module")
def authorities(tmp_path_factory):
    """A folder of authorities, and the context of a server whose issuer is no root and declares no key usage."""
    folder = tmp_path_factory.mktemp("authorities")
    issue(folder, "root", SIGNS)
    issue(folder, "issuing", by="root")
    issue(folder, "other", SIGNS)
    return folder, server_context(folder, "issuing")


@pytest.fixture(autouse=True)
def as_strict_as_new_pythons(monkeypatch):
    """Make each default context strict, as Python 3.13 does. This is the step at which it loads its authorities."""

    def load_and_be_strict(context, purpose, load=ssl.SSLContext.load_default_certs):
        load(context, purpose)
        context.verify_flags |= ssl.VERIFY_X509_STRICT

    monkeypatch.setattr(ssl.SSLContext, "load_default_certs", load_and_be_strict)
    monkeypatch.setenv("SSL_CERT_FILE", "")  # the system's authorities are slow to load


def fault_of(attempt):
    try:
        attempt()
    except TransientError as fault:
        return str(fault)


def sending(url, ca_file):
    sender = Sender("http://127.0.0.1", network=Network(ca_file=ca_file))
    failure = sender.send_test(None, SubscriptionSettings(url).checked("command"))
    return failure and failure.reason


def webhook(tls, ca_file):
    with Receiver(tls) as receiver:
        return sending(receiver.url, ca_file)


def apprise(tls, ca_file):
    with Receiver(tls) as receiver:
        return sending(receiver.url.replace("https", "jsons"), ca_file)


def mail(tls, ca_file):
    server = Controller(SimpleNamespace(), hostname="127.0.0.1", port=free_port(), tls_context=tls)
    server.start()
    try:
        return sending(f"mailtos://127.0.0.1:{server.port}?from=coverwatch@bank.example&to=risk@bank.example", ca_file)
    finally:
        server.stop()


def token_endpoint(tls, ca_file):
    with TokenEndpoint(tls=tls) as endpoint:
        settings = KafkaSettings(security_protocol="SASL_SSL", **endpoint.settings, network=Network(ca_file=ca_file))
        return fault_of(Tokens(settings).token)


def registry(tls, ca_file):
    with SchemaRegistry(tls) as server:
        return fault_of(Registry(KafkaSettings(**server.settings, network=Network(ca_file=ca_file))).probe)


def registry_with_its_own_file(tls, ca_file):
    with SchemaRegistry(tls) as server:
        return fault_of(Registry(KafkaSettings(**server.settings, schema_registry_ca_file=ca_file)).probe)


@pytest.mark.parametrize("connect", [webhook, apprise, mail, token_endpoint, registry, registry_with_its_own_file])
def test_the_issuing_authority_is_enough_and_another_is_not(authorities, connect):
    folder, tls = authorities
    setting = "kafka.schema_registry_ca_file" if connect is registry_with_its_own_file else "network.ca_file"
    assert connect(tls, str(folder / "issuing.pem")) is None
    for lacking in ("other", "root"):  # the server does not send its issuer's certificate
        assert f"{setting} lacks the authority that issued it" in connect(tls, str(folder / f"{lacking}.pem"))


def test_a_scoring_services_client_follows_the_same_rules(authorities, monkeypatch):
    def error_with(name):
        monkeypatch.setenv("SSL_CERT_FILE", str(authorities[0] / name))
        with Client(f"https://127.0.0.1:{server.port}", "m") as client:
            client.refresh()
            return client.last_error

    with Receiver(authorities[1]) as server:
        assert "answered 501" in error_with("issuing.pem")
        assert "SSL_CERT_FILE lacks the authority that issued it" in error_with("other.pem")


def test_a_trusted_issuer_excuses_no_other_fault(authorities, tmp_path):
    folder, tls = authorities
    with Receiver(tls) as receiver:
        by_another_name = receiver.url.replace("127.0.0.1", "localhost")
        assert "for another host" in sending(by_another_name, str(folder / "issuing.pem"))
    may_not_sign = issue(tmp_path, "ca", "keyUsage=digitalSignature")
    assert "issued again without that fault" in webhook(server_context(tmp_path, "ca"), str(may_not_sign))


@pytest.mark.parametrize("reason", ["certificate has expired", "certificate is not yet valid"])
def test_a_certificate_out_of_date_is_not_blamed_on_the_settings(reason):
    said = why_refused(reason, "ca_file", is_set=False)
    assert ("renew" in said, "ca_file" in said) == (True, False)
