"""Signing in to the schema registry with a client certificate or a token, and whom a refusal is blamed on."""

import shutil
import ssl

import msgspec
import pytest

from coverwatch_monitor.errors import UsageError
from coverwatch_streaming.kafka.schema_registry import Registry, RegistryUnavailable
from coverwatch_streaming.kafka.settings import KafkaSettings
from coverwatch_streaming.kafka.sign_in.oauth import tokens_for
from tests.support.servers.alertmanager import free_port
from tests.support.servers.certificates import issue, private_authority
from tests.support.servers.nginx import nginx
from tests.support.servers.registry import SchemaRegistry
from tests.support.servers.token_endpoint import TokenEndpoint

OAUTH = {"oauth_token_url": "http://127.0.0.1/token", "oauth_client_id": "a", "oauth_client_secret": "b"}


def client(given, **more):
    """A client with these settings, where `more` lack the prefix that they all have."""
    return Registry(KafkaSettings(**given | {f"schema_registry_{key}": value for key, value in more.items()}))


def showing(folder, name):
    return {"certificate_file": str(folder / f"{name}.pem"), "key_file": str(folder / f"{name}.key")}


@pytest.fixture
def mutual(tmp_path):
    """A server's context that trusts the certificate `known`, but not `stranger`."""
    authority, tls = private_authority(tmp_path)
    tls.verify_mode = ssl.CERT_REQUIRED
    tls.load_verify_locations(authority)
    issue(tmp_path, "known", "basicConstraints=CA:FALSE", by="ca")
    issue(tmp_path, "stranger")
    return tls


def check_certificates(settings, folder):
    with pytest.raises(RegistryUnavailable, match=r"not trusted .*: set kafka.schema_registry_ca_file"):
        client(settings, **showing(folder, "known")).probe()
    settings = settings | {"schema_registry_ca_file": str(folder / "ca.pem")}
    with pytest.raises(RegistryUnavailable, match=r"asks for a client certificate: set kafka.schema_registry_certif"):
        client(settings).probe()
    refused = client(settings, **showing(folder, "stranger"))
    with pytest.raises(RegistryUnavailable, match="refused the client certificate"):
        refused.probe()
    for suffix in ("pem", "key"):  # as when the certificate is renewed under a running worker
        shutil.copy(folder / f"known.{suffix}", folder / f"stranger.{suffix}")
    refused.probe()


@pytest.mark.parametrize("version", [ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3])
def test_a_client_certificate_is_shown_and_a_refusal_names_whose_certificate_failed(tmp_path, mutual, version):
    mutual.maximum_version = version
    with SchemaRegistry(mutual) as registry:
        check_certificates(registry.settings, tmp_path)


def test_the_same_holds_behind_nginx(tmp_path, mutual):
    port = free_port()
    server = f"""
        listen 127.0.0.1:{port} ssl; ssl_certificate {tmp_path}/server.pem; ssl_certificate_key {tmp_path}/server.key;
        ssl_client_certificate {tmp_path}/ca.pem; ssl_verify_client on;
    """
    with SchemaRegistry() as registry:
        behind = registry.settings["schema_registry_url"]
        with nginx(tmp_path, f"{server} location / {{ proxy_pass {behind}; }}"):
            check_certificates(registry.settings | {"schema_registry_url": f"https://127.0.0.1:{port}"}, tmp_path)


def test_an_unreadable_certificate_fails_at_once(tmp_path):
    with pytest.raises(UsageError, match=r"cannot load kafka.schema_registry_certificate_file"):
        client({}, url="https://127.0.0.1", **showing(tmp_path, "absent"))


def test_a_token_is_sent_with_its_own_scope_and_renewed_once_refused():
    with SchemaRegistry() as registry, TokenEndpoint() as endpoint:
        url = {"schema_registry_url": registry.settings["schema_registry_url"]}
        with pytest.raises(RegistryUnavailable, match=r"without a login: .* or schema_registry_oauth"):
            client(url).probe()
        headers = {"target-sr-cluster": "lsrc-1"}
        given = url | endpoint.settings | {"sasl_mechanism": "PLAIN", "schema_registry_oauth": True}
        given |= {"schema_registry_oauth_scope": "schemas", "schema_registry_headers": headers}
        first = tokens_for(KafkaSettings(**given | {"oauth_scope": "schemas"})).token()
        registry.wanted, signed_in = headers | {"authorization": f"Bearer {first}"}, client(given)
        signed_in.probe()
        assert endpoint.issued == [first]

        registry.wanted = {"authorization": "another"}
        with pytest.raises(RegistryUnavailable, match="refused the token") as raised:
            signed_in.probe()
        assert first not in str(raised.value)
        registry.wanted = {}
        signed_in.probe()
        assert len(endpoint.issued) == 2

        endpoint.down = True
        with pytest.raises(RegistryUnavailable, match=r"cannot be asked: the token endpoint .* answered 503"):
            client(given, oauth_scope="new").probe()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"schema_registry_oauth": True}, "needs oauth_token_url"),
        ({"schema_registry_oauth_scope": "a"}, "needs schema_registry_oauth = true"),
        (OAUTH | {"schema_registry_oauth": True, "schema_registry_username": "a"}, "remove one of them"),
        ({"schema_registry_url": "http://127.0.0.1", "schema_registry_certificate_file": "a"}, "begins with https"),
        ({"schema_registry_headers": {"a": "b\n"}}, "schema_registry_headers"),
    ],
)
def test_settings_that_do_not_fit_together_are_refused(settings, message):
    with pytest.raises(msgspec.ValidationError, match=message):
        msgspec.convert(settings, KafkaSettings)
