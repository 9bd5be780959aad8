"""Getting the credentials for Kafka. `tests/faults/test_security.py` shows them to a real broker."""

import json
import os
import sys
from types import SimpleNamespace

import pytest
from botocore.auth import SigV4QueryAuth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials
from kafka.net.sasl import get_sasl_mechanism

from coverwatch_monitor.errors import CoverwatchError
from coverwatch_streaming.kafka.settings import KafkaSettings
from coverwatch_streaming.kafka.sign_in import aws, kerberos, oauth
from coverwatch_streaming.network import Network
from tests.support.servers.certificates import private_authority
from tests.support.servers.proxy import Proxy
from tests.support.servers.token_endpoint import SECRET, TokenEndpoint


def tokens(endpoint, **changes):
    return oauth.Tokens(KafkaSettings(security_protocol="SASL_SSL", **endpoint.settings | changes))


@pytest.mark.parametrize("secret_in_form", [False, True])
def test_a_token_is_reused_renewed_early_and_outlasts_its_endpoint(monkeypatch, secret_in_form):
    def token_at(seconds):
        monkeypatch.setattr(oauth, "time", SimpleNamespace(time=lambda: seconds))
        return source.token()

    with TokenEndpoint(100, secret_in_form) as endpoint:
        source = tokens(endpoint)
        assert [endpoint.issued.index(token) for token in map(token_at, (0, 70, 80))] == [0, 0, 1]
        endpoint.down = True
        assert token_at(170) == endpoint.issued[1]
        with pytest.raises(CoverwatchError, match="answered 503"):
            token_at(181)


@pytest.mark.parametrize(
    ("setting", "message"),
    [("oauth_client_secret", r"refused the client \(invalid_client\)"), ("oauth_token_url", "404 without a token")],
)
def test_a_mistake_is_named_without_the_secret(setting, message):
    with TokenEndpoint() as endpoint, pytest.raises(CoverwatchError, match=message) as raised:
        tokens(endpoint, **{setting: endpoint.settings[setting] + "x"}).token()
    assert SECRET[-3:] not in str(raised.value)


def test_the_endpoint_is_reached_with_the_networks_authority_and_proxy(tmp_path):
    authority, tls = private_authority(tmp_path)
    with TokenEndpoint(tls=tls) as endpoint, Proxy({"127.0.0.1": endpoint.port}) as proxy:
        with pytest.raises(CoverwatchError, match=r"set network\.ca_file"):
            tokens(endpoint).token()
        assert [tokens(endpoint, network=Network(ca_file=str(authority), proxy=proxy.url)).token()] == endpoint.issued
        assert proxy.asked == ["127.0.0.1"]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"sasl_mechanism": "OAUTHBEARER"}, "needs oauth_token_url"),
        ({"username": "a", "password": "b", "oauth_client_id": "c"}, 'need sasl_mechanism = "OAUTHBEARER"'),
        ({"sasl_mechanism": "GSSAPI", "username": "a"}, "takes no username"),
        ({"sasl_mechanism": "AWS_MSK_IAM", "security_protocol": "SASL_PLAINTEXT"}, "needs security_protocol SASL_SSL"),
    ],
)
def test_settings_that_do_not_fit_together_are_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        KafkaSettings(**{"security_protocol": "SASL_SSL"} | settings)


def test_msk_is_sent_the_signature_that_awss_own_library_computes(fake_aws):
    host = "b-1.loans.abc123.c2.kafka.eu-west-2.amazonaws.com"  # only signed for, never contacted
    aws.prepare(host)
    sent = json.loads(get_sasl_mechanism("AWS_MSK_IAM")(host=host, security_protocol="SASL_SSL").auth_bytes())
    keys = Credentials(*(os.environ[f"AWS_{key}"] for key in ("ACCESS_KEY_ID", "SECRET_ACCESS_KEY", "SESSION_TOKEN")))
    signer, request = SigV4QueryAuth(keys, "kafka-cluster", "eu-west-2", 900), AWSRequest("GET", f"https://{host}/")
    request.params, request.context["timestamp"] = {"Action": "kafka-cluster:Connect"}, sent["x-amz-date"]
    request.url, request.params = request.prepare().url, {}
    signer._modify_request_before_signing(request)
    expected = signer.signature(signer.string_to_sign(request, signer.canonical_request(request)), request)
    assert sent["x-amz-signature"] == expected


def test_a_missing_region_or_extra_is_named(fake_aws, monkeypatch):
    monkeypatch.delenv("AWS_REGION")
    with pytest.raises(CoverwatchError, match="set AWS_REGION"):
        aws.prepare("127.0.0.1")
    aws._session.cache_clear()
    for module, extra, prepare in (
        ("botocore.session", "msk", lambda: aws.prepare("")),
        ("gssapi", "kerberos", kerberos.prepare),
    ):
        monkeypatch.setitem(sys.modules, module, None)
        with pytest.raises(CoverwatchError, match=rf"coverwatch\[{extra}\]"):
            prepare()
