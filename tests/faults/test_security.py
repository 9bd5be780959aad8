"""Sign-in, ACLs and the loss of a broker, on a secured cluster that these tests share."""

import importlib.util
import json
import re
import sys
import time
from collections import Counter
from contextlib import closing, nullcontext

import pytest
from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer, TopicPartition
from kafka.admin import (
    ACL,
    ACLOperation,
    ACLPermissionType,
    ACLResourcePatternType,
    ResourcePattern,
    ResourceType,
    UserScramCredentialUpsertion,
)
from kafka.errors import KafkaError
from kafka.net.transport import KafkaSSLTransport, KafkaTCPTransport

from coverwatch_monitor.errors import CoverwatchError
from coverwatch_streaming.delivery.channels.kafka import probe_topic
from coverwatch_streaming.kafka.clients import explain_failure, new_consumer, new_producer
from coverwatch_streaming.kafka.group import try_joining
from coverwatch_streaming.kafka.metadata import ClusterMetadata
from coverwatch_streaming.kafka.patches import keep_last_responses, position_of
from coverwatch_streaming.kafka.settings import KafkaSettings
from tests.support.books import small_book
from tests.support.requirements import unavailable
from tests.support.servers.broker import Broker, create_topic
from tests.support.servers.certificates import SIGNS, issue
from tests.support.servers.kdc import REALM, Kdc, is_installed
from tests.support.servers.token_endpoint import TokenEndpoint
from tests.support.stream import Stream
from tests.support.waiting import eventually

PASSWORD = "kafka-secret-5d1e"
LOGIN = {"username": "monitor", "password": PASSWORD}
PROTOCOLS = ("PLAINTEXT", "SSL", "SASL_PLAINTEXT", "SASL_SSL")
MODULES = "org.apache.kafka.common.security"
# No more than docs/how-to/connect-to-kafka.md lists. The last two are a topic that does not exist, and a mistake.
GRANTS = (
    ("GROUP", "group-", "READ"),
    ("TOPIC", "scores", "READ"),
    ("TOPIC", "labels", "READ"),
    ("TOPIC", "alerts", "WRITE"),
    ("TOPIC", "scoers", "READ"),
    ("TOPIC", "described", "DESCRIBE"),
)


def issued(folder, name):
    """A key and its certificate in one file, and the authority that issued it: no root, and without a key usage."""
    issue(folder, f"{name}-root", SIGNS)
    authority = issue(folder, f"{name}-issuer", by=f"{name}-root")
    both = issue(folder, name, "subjectAltName=IP:127.0.0.1", "basicConstraints=CA:FALSE", by=f"{name}-issuer")
    both.write_text((folder / f"{name}.key").read_text() + both.read_text())
    return str(both), str(authority)


def grant(resource, prefix, operation):
    pattern = ResourcePattern(ResourceType[resource], prefix, ACLResourcePatternType.PREFIXED)
    return ACL("User:monitor", "*", ACLOperation[operation], ACLPermissionType.ALLOW, pattern)


@pytest.fixture(scope="module")
def kdc(tmp_path_factory):
    """None where Kerberos is not installed, since most tests of the secured broker do without."""
    with Kdc(tmp_path_factory.mktemp("kdc")) if is_installed() else nullcontext() as started:
        yield started


@pytest.fixture(scope="module")
def secured(broker_installed, kdc, tmp_path_factory):
    """The broker, and a function that gives the settings for one of its listeners."""
    folder = tmp_path_factory.mktemp("secured")
    broker_key, broker_authority = issued(folder, "broker")
    client_key, client_authority = issued(folder, "client")
    properties = {
        "listener.security.protocol.map": "CONTROLLER:PLAINTEXT," + ",".join(f"{name}:{name}" for name in PROTOCOLS),
        "ssl.keystore.type": "PEM",
        "ssl.keystore.location": broker_key,
        "ssl.truststore.type": "PEM",
        "ssl.truststore.location": client_authority,
        "listener.name.ssl.ssl.client.auth": "required",
        "sasl.enabled.mechanisms": "PLAIN,SCRAM-SHA-256,SCRAM-SHA-512,OAUTHBEARER" + (",GSSAPI" if kdc else ""),
        "sasl.kerberos.service.name": "kafka",
        "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
        "super.users": "User:ANONYMOUS;User:CN=client",
        "group.max.session.timeout.ms": 60_000,
    }
    for listener in ("listener.name.sasl_ssl", "listener.name.sasl_plaintext"):
        properties[f"{listener}.plain.sasl.jaas.config"] = (
            f'{MODULES}.plain.PlainLoginModule required user_monitor="{PASSWORD}";'
        )
        properties[f"{listener}.oauthbearer.connections.max.reauth.ms"] = 600_000  # a session ends with its token
        properties[f"{listener}.oauthbearer.sasl.jaas.config"] = (
            f"{MODULES}.oauthbearer.OAuthBearerLoginModule required "
            'unsecuredLoginStringClaim_sub="broker" unsecuredValidatorRequiredScope="kafka";'
        )
        if kdc:
            properties[f"{listener}.gssapi.sasl.jaas.config"] = (
                "com.sun.security.auth.module.Krb5LoginModule required useKeyTab=true storeKey=true isInitiator=false "
                f'keyTab="{kdc.broker_keytab}" principal="kafka/127.0.0.1@{REALM}";'
            )
        for bits in (256, 512):
            properties[f"{listener}.scram-sha-{bits}.sasl.jaas.config"] = f"{MODULES}.scram.ScramLoginModule required;"
    needs = {
        "SSL": {"ca_file": broker_authority, "certificate_file": client_key},
        "SASL_PLAINTEXT": LOGIN,
        "SASL_SSL": {"ca_file": broker_authority, **LOGIN},
    }
    flags = [f"-Djava.security.krb5.conf={kdc.config}"] if kdc else []
    with Broker(folder, properties, listeners=needs, jvm_flags=flags) as broker:
        with closing(KafkaAdminClient(bootstrap_servers=broker.bootstrap_servers)) as admin:
            for bits in (256, 512):
                admin.alter_user_scram_credentials(
                    [UserScramCredentialUpsertion("monitor", f"SCRAM-SHA-{bits}", PASSWORD)]
                )
            admin.create_acls([grant(*one) for one in GRANTS])
        for topic in ("scores", "labels", "alerts", "described"):
            create_topic(broker.bootstrap_servers, topic)
        yield (
            broker,
            lambda name: {"bootstrap_servers": broker.addresses[name], "security_protocol": name, **needs[name]},
        )
        broker.kill()


def partitions_seen(settings, topic="scores"):
    with closing(ClusterMetadata(KafkaSettings(**settings))) as cluster:
        return len(cluster.extents([topic]))


def test_the_daemon_runs_over_scram_and_tls(secured, new_project, receiver):
    broker, settings_for = secured
    topics, kafka = (
        {"scores": "scores", "labels": "labels"},
        settings_for("SASL_SSL") | {"sasl_mechanism": "SCRAM-SHA-512"},
    )
    stream = Stream(small_book(), new_project(), receiver, broker.bootstrap_servers, topics, kafka=kafka).subscribe()
    daemon = stream.project.start_daemon()
    stream.finish(new_project())
    daemon.stop()
    assert PASSWORD not in daemon.log + str(stream.project.rows("TABLE models"))


@pytest.mark.parametrize(
    ("listener", "mechanism"), [("SSL", "PLAIN"), ("SASL_SSL", "PLAIN"), ("SASL_PLAINTEXT", "SCRAM-SHA-256")]
)
def test_each_way_of_logging_in(secured, listener, mechanism):
    assert partitions_seen(secured[1](listener) | {"sasl_mechanism": mechanism}) == 1


def test_a_file_with_the_wrong_authority_is_not_said_to_be_missing(secured):
    settings = secured[1]("SASL_SSL")

    def named():  # on a busy machine, a handshake can time out first
        with pytest.raises(CoverwatchError) as raised:
            partitions_seen(settings | {"ca_file": settings["ca_file"].replace("broker-issuer", "client-issuer")})
        return "kafka.ca_file lacks the authority that issued it" in str(raised.value)

    eventually(named, "the file to be blamed")


@pytest.mark.parametrize(
    ("listener", "mistake", "message"),
    [
        ("SASL_SSL", {"password": "wrong"}, "refused the login: check kafka.username, kafka.password"),
        ("SASL_PLAINTEXT", {"password": "wrong", "sasl_mechanism": "SCRAM-SHA-512"}, "refused the login"),
        ("SASL_SSL", {"ca_file": None}, "is not trusted .*: set kafka.ca_file"),
        ("SASL_SSL", {"ca_file": "absent.pem"}, "cannot load kafka.ca_file"),
        ("SSL", {"certificate_file": None}, "asks for a client certificate: set kafka.certificate_file"),
    ],
)
def test_a_mistake_is_named(secured, listener, mistake, message):
    def named():  # on a busy machine, a handshake can time out before the broker has said why
        with pytest.raises(CoverwatchError) as raised:
            partitions_seen(secured[1](listener) | mistake)
        return re.search(message, str(raised.value))

    eventually(named, message, 20)


@pytest.mark.parametrize(
    ("listener", "transport"), [("SASL_PLAINTEXT", KafkaTCPTransport), ("SASL_SSL", KafkaSSLTransport)]
)
def test_a_refusal_read_together_with_the_close_is_named_only_with_the_correction(
    secured, monkeypatch, listener, transport
):
    def said_when_slow(receive):
        monkeypatch.setattr(transport, "_sock_recv", lambda self: time.sleep(0.02) or receive(self))
        with pytest.raises(CoverwatchError) as raised:
            partitions_seen(secured[1](listener) | {"password": "wrong"})
        return str(raised.value)

    keep_last_responses()
    corrected = transport._sock_recv
    eventually(lambda: "cannot reach" in said_when_slow(corrected.__wrapped__), "the library's defect", 20)
    eventually(lambda: "refused the login" in said_when_slow(corrected), "the refusal to be named", 20)


def test_a_certificate_for_another_host_is_named(secured):
    settings = secured[1]("SASL_SSL")
    with pytest.raises(CoverwatchError, match="is for another host"):
        partitions_seen(
            settings | {"bootstrap_servers": settings["bootstrap_servers"].replace("127.0.0.1", "localhost")}
        )


def test_a_missing_topic_is_named(secured):
    with pytest.raises(CoverwatchError, match="the topic 'scoers' does not exist"):
        partitions_seen(secured[1]("SASL_SSL"), "scoers")


def without_password(secured, **settings):
    return {key: value for key, value in secured[1]("SASL_SSL").items() if key not in LOGIN} | settings


def test_oauth_signs_in_again_as_tokens_expire(secured, caplog):
    with TokenEndpoint(lifetime=4) as endpoint, caplog.at_level("INFO", "kafka"):
        settings = without_password(secured, **endpoint.settings, oauth_extensions={"logicalCluster": "one"})
        with closing(ClusterMetadata(KafkaSettings(**settings))) as cluster:
            eventually(lambda: cluster.extents(["scores"]) and len(endpoint.issued) >= 3, "two renewals")
        with pytest.raises(CoverwatchError, match=r"refused the login: .*kafka\.oauth_scope"):
            partitions_seen(settings | {"oauth_scope": "billing"})
    assert not any(token in caplog.text for token in endpoint.issued)


@pytest.fixture
def keytab(kdc, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "path", [*sys.path, "/usr/lib/python3/dist-packages"])
        if kdc is None or not importlib.util.find_spec("gssapi"):
            unavailable("Kerberos is not installed: apt-get install krb5-kdc krb5-admin-server python3-gssapi")
        try:
            importlib.import_module("gssapi")
        except ImportError:
            unavailable("Debian's gssapi is for another Python: pip install gssapi")
    monkeypatch.setenv("KRB5_CONFIG", str(kdc.config))
    monkeypatch.setenv("KRB5CCNAME", "MEMORY:coverwatch")
    return kdc.keytab


def test_kerberos_signs_in_with_a_keytab_and_names_what_is_missing(secured, keytab, monkeypatch):
    settings = without_password(secured, sasl_mechanism="GSSAPI")
    monkeypatch.setenv("KRB5_CLIENT_KTNAME", f"{keytab}.absent")
    with pytest.raises(CoverwatchError, match="name a keytab in KRB5_CLIENT_KTNAME"):
        partitions_seen(settings)
    monkeypatch.setenv("KRB5_CLIENT_KTNAME", str(keytab))
    assert partitions_seen(settings) == 1
    with pytest.raises(CoverwatchError, match=r"not found in Kerberos database.*kerberos_service_name"):
        partitions_seen(settings | {"kerberos_service_name": "broker"})


def test_msks_mechanism_is_asked_for(secured, fake_aws):
    with pytest.raises(CoverwatchError, match="does not offer AWS_MSK_IAM"):
        partitions_seen(without_password(secured, sasl_mechanism="AWS_MSK_IAM"))


def test_check_passes_with_the_listed_acls_and_names_each_that_is_missing(secured, project):
    def failures(labels_topic, **changes):
        project.configure(settings | changes, horizon="1d", scores_topic="scores-empty", labels_topic=labels_topic)
        outcome = project.attempt("check")
        assert outcome.status == ("FAILED" in outcome.out)
        return " ".join(outcome.out.partition("FAILED")[2].split())

    create_topic(secured[0].bootstrap_servers, "scores-empty")
    create_topic(secured[0].bootstrap_servers, "labels-empty")
    with TokenEndpoint() as endpoint:
        settings = without_password(secured, **endpoint.settings)
        assert failures("labels-empty") == ""
        said = failures("described", group_id="another")
        assert len(endpoint.issued) < 5  # the dozen clients of the two runs share their tokens
    assert "the group 'another' may not be joined: grant Coverwatch's user Read" in said
    assert "the topic 'described' may not be read" in said
    with closing(ClusterMetadata(KafkaSettings(**secured[1]("SASL_SSL")))) as cluster:
        assert cluster.survey(["described", "scores"]).topics == {"scores"}  # to which a worker subscribes
    with pytest.raises(CoverwatchError, match="refuse a session timeout of 90 seconds"):
        try_joining(KafkaSettings(**secured[1]("SASL_SSL"), group_id=project.group, session_timeout_seconds=90))


def test_a_workers_consumer_fails_with_the_acl_that_its_group_lacks(secured):
    settings = KafkaSettings(**secured[1]("SASL_SSL"), group_id="another")
    with closing(new_consumer(settings)) as consumer:
        consumer.subscribe(["scores"])
        with pytest.raises(KafkaError) as raised:
            eventually(lambda: consumer.poll(250), "the refusal", 30)
    assert "the group 'another' may not be joined" in explain_failure(settings, raised.value)


def test_write_is_all_that_a_topic_of_alerts_needs(secured):
    settings = KafkaSettings(**secured[1]("SASL_SSL"))
    assert probe_topic(settings, "alerts") is None
    with closing(new_producer(settings, 30)) as producer:
        assert producer.send("alerts", b"{}").get(30).offset == 0
    assert "grant Coverwatch's user Write" in probe_topic(settings, "scores").reason


def test_a_partition_without_a_leader_holds_back_only_the_models_that_read_it(secured, project, tmp_path):
    def send(topic, partition, loan):
        event = {"id": loan, "scored_at": "2024-03-01T00:00:00Z", "pd": 0.1}
        with closing(KafkaProducer(bootstrap_servers=servers)) as producer:
            producer.send(topic, json.dumps(event).encode(), partition=partition).get(60)

    def wait_for_loans(**counts):
        query = "SELECT model FROM loans"
        eventually(lambda: Counter(row["model"] for row in project.rows(query)) == counts, lambda: daemon.log)

    def library_waits():
        began = time.monotonic()
        reader.position(healthy, timeout_ms=500)
        return time.monotonic() - began > 0.45

    broker, servers = secured[0], secured[0].bootstrap_servers
    try_joining(KafkaSettings(bootstrap_servers=servers))  # so that the groups' own topic is on the first broker
    with broker.second_node(tmp_path) as second:
        for topic, brokers in {"split": [1, 2], "whole": [1], "none": [1]}.items():
            create_topic(servers, topic, len(brokers), brokers=brokers)
        common = {"horizon": "1d", "labels_topic": "none", "max_lag": "3s"}
        project.configure(servers, {"other": common | {"scores_topic": "whole"}}, **common, scores_topic="split")
        send("split", 1, "loan1")
        daemon = project.start_daemon()
        wait_for_loans(m=1)
        reader = KafkaConsumer(bootstrap_servers=servers, auto_offset_reset="earliest", metadata_max_age_ms=1000)
        reader.assign([healthy := TopicPartition("none", 0), TopicPartition("split", 1)])
        eventually(lambda: reader.poll(100), "the first record")

        # For some seconds the dead broker is still named as the leader. Then nobody is.
        second.kill()
        send("whole", 0, "loan2")
        wait_for_loans(m=1, other=1)
        daemon.wait_for_log("partition 1 of the topic 'split' has no leader")
        assert "the leader of partition 1 of the topic 'split', broker 2, is not answering" in daemon.log
        send("whole", 0, "loan6")
        wait_for_loans(m=1, other=2)
        eventually(library_waits, "the library's defect", 60)
        assert position_of(reader, healthy) == 0
        reader.close()
        query = "SELECT model FROM alerts WHERE signal = 'feed_unreachable' AND state = 'firing'"
        assert eventually(lambda: project.rows(query), "the alert") == [{"model": "m"}]

        # A new partition makes the worker take all of them anew, the one without a leader too.
        with closing(KafkaAdminClient(bootstrap_servers=servers)) as admin:
            admin.create_partitions({"whole": 2})
        send("whole", 1, "loan3")
        send("split", 0, "loan4")
        wait_for_loans(m=2, other=3)
        assert daemon.get("/readyz").status_code == 200

        second.start()
        send("split", 1, "loan5")
        wait_for_loans(m=3, other=3)
        eventually(lambda: not project.rows(query), "the alert to resolve")
        daemon.stop()
        second.kill()
