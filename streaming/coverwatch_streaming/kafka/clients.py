"""Making Kafka clients, with errors that name the cause."""

import logging
import random
import re
from collections import deque
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from functools import partial
from typing import Any

from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer, errors
from kafka.errors import KafkaError

from coverwatch_monitor.errors import TransientError
from coverwatch_streaming.kafka.certificates import broker_certificates
from coverwatch_streaming.kafka.patches import correct, keep_last_responses
from coverwatch_streaming.kafka.settings import KafkaSettings
from coverwatch_streaming.kafka.sign_in import aws, kerberos, oauth

CLIENT_ID = "coverwatch"
# A healthy broker answers in milliseconds; this bounds how long an outage keeps a shutdown waiting.
_BOOTSTRAP_MS = 3000
_NEXT_ADDRESS_SECONDS = 0.5
_ADMIN_REQUEST_MS = 5000
# New partitions and topics are found within this.
_METADATA_AGE_MS = 5000
_FETCH_WAIT_MS = 500
POLL_RECORDS = 20_000
_CONSUMING = {
    "enable_auto_commit": False,
    "auto_offset_reset": "none",
    "allow_auto_create_topics": False,
    "isolation_level": "read_committed",
    "metrics_enabled": False,
}
_AFTER_REFUSAL = {
    "OAUTHBEARER": "check the issuers that it trusts, and kafka.oauth_scope, oauth_audience and oauth_extensions",
    "AWS_MSK_IAM": "allow the role kafka-cluster:Connect on the cluster",
    "GSSAPI": "check the principal, and that the clocks agree",
}


def slowdown(topics: int) -> float:
    """Return how many times longer to wait between routine requests, each of which costs time for every topic.

    Records wait no longer for it, since a broker answers a fetch as soon as it has any.
    """
    return min(max(1, topics / 100), 12)


def new_consumer(settings: KafkaSettings, topics: int = 1) -> KafkaConsumer:
    """Return a consumer in the workers' group, with the patches to kafka-python applied."""
    session_ms = settings.session_timeout_seconds * 1000
    consumer = _construct(
        KafkaConsumer,
        settings,
        group_id=settings.group_id,
        **_CONSUMING,
        max_poll_records=POLL_RECORDS,
        max_partition_fetch_bytes=4 * 2**20,
        fetch_max_bytes=16 * 2**20,
        session_timeout_ms=session_ms,
        heartbeat_interval_ms=min(1000, session_ms // 4),
        metadata_max_age_ms=round(_METADATA_AGE_MS * slowdown(topics)),
        fetch_max_wait_ms=round(_FETCH_WAIT_MS * slowdown(topics)),
    )
    correct(consumer)
    return consumer


def new_groupless_consumer(settings: KafkaSettings) -> KafkaConsumer:
    """Return a consumer outside any group, which moves no offsets."""
    return _construct(KafkaConsumer, settings, fetch_max_wait_ms=100, **_CONSUMING)


def new_producer(settings: KafkaSettings, patience_seconds: int) -> KafkaProducer:
    options = {"acks": "all", "allow_auto_create_topics": False, "max_block_ms": patience_seconds * 1000}
    return _construct(KafkaProducer, settings, **options)


def new_admin(settings: KafkaSettings) -> KafkaAdminClient:
    return _construct(KafkaAdminClient, settings, request_timeout_ms=_ADMIN_REQUEST_MS)


def explain_failure(settings: KafkaSettings, error: KafkaError) -> str:
    """Return why a consumer cannot work in its group, with the remedy where there is one."""
    group = f"the group {settings.group_id!r}"
    if isinstance(error, errors.GroupAuthorizationFailedError):
        return f"{group} may not be joined: grant Coverwatch's user Read on it, or change kafka.group_id"
    if isinstance(error, errors.InvalidSessionTimeoutError):
        return (
            f"the brokers refuse a session timeout of {settings.session_timeout_seconds} seconds: set "
            "kafka.session_timeout_seconds between their group.min.session.timeout.ms and group.max.session.timeout.ms"
        )
    if isinstance(error, errors.InconsistentGroupProtocolError):
        return f"{group} is in use by another kind of client: set kafka.group_id to a name of the workers' own"
    return f"the Kafka consumer failed: {error!r}"


def _construct(kind: Any, settings: KafkaSettings, **options: Any) -> Any:
    keep_last_responses()
    options.update(_connection_options(settings))
    warnings, source = _WarningCollector(), logging.getLogger("kafka.net")
    source.addHandler(warnings)
    try:
        return _first_connected(partial(_connected, kind, options), settings.servers)
    except KafkaError as error:
        if "sasl_oauth_token_provider" in options:
            options["sasl_oauth_token_provider"].renew_next_time()
        raise TransientError(_diagnosis(settings, " ".join([*warnings.messages, repr(error)]))) from None
    finally:
        source.removeHandler(warnings)


def _first_connected(connect: Callable[[str], Any], servers: list[str]) -> Any:
    """Return the client of the first address that answers, starting on the next whenever one is slow.

    Given all the addresses, the library would spend its whole timeout on one that is mute.
    """
    if len(servers) == 1:
        return connect(servers[0])
    pool, attempts, pending = ThreadPoolExecutor(len(servers), "bootstrap"), [], set[Future[Any]]()
    untried, winner = random.sample(servers, len(servers)), None
    while winner is None and (untried or pending):
        if untried:
            attempts.append(pool.submit(connect, untried.pop()))
            pending.add(attempts[-1])
        done, pending = wait(pending, _NEXT_ADDRESS_SECONDS if untried else None, FIRST_COMPLETED)
        winner = next((attempt for attempt in done if attempt.exception() is None), None)
    pool.shutdown(wait=False)
    for attempt in attempts:
        if attempt is not winner:
            attempt.add_done_callback(lambda late: late.exception() or late.result().close())
    return (winner or attempts[0]).result()


def _connected(kind: Any, options: dict[str, Any], server: str) -> Any:
    # Built in two steps because a constructor that fails leaves its thread and sockets open.
    client = kind.__new__(kind)
    try:
        client.__init__(bootstrap_servers=[server], **options)
    except KafkaError:
        if hasattr(client, "_client"):
            client._client.close()
        raise
    return client


def _connection_options(settings: KafkaSettings) -> dict[str, Any]:
    options = {
        "client_id": CLIENT_ID,
        "security_protocol": settings.security_protocol,
        "bootstrap_timeout_ms": _BOOTSTRAP_MS,
        "reconnect_backoff_max_ms": 2000,
    }
    if settings.security_protocol.startswith("SASL"):
        options.update(sasl_mechanism=settings.sasl_mechanism, **_sign_in_options(settings))
    if settings.security_protocol.endswith("SSL"):
        options.update(ssl_context=broker_certificates(settings).context())
    return options


def _sign_in_options(settings: KafkaSettings) -> dict[str, Any]:
    """Return the mechanism's options. Credentials are fetched now, since the client would hide why it has none."""
    if settings.sasl_mechanism == "OAUTHBEARER":
        tokens = oauth.tokens_for(settings)
        tokens.token()
        return {"sasl_oauth_token_provider": tokens}
    if settings.sasl_mechanism == "AWS_MSK_IAM":
        aws.prepare(settings.servers[0].rsplit(":", 1)[0])
        return {}
    if settings.sasl_mechanism == "GSSAPI":
        kerberos.prepare()
        return {"sasl_kerberos_service_name": settings.kerberos_service_name}
    return {"sasl_plain_username": settings.username, "sasl_plain_password": settings.password}


class _WarningCollector(logging.Handler):
    """Collects the client's warnings. They name the cause of a failed connection, which its timeout does not."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.messages: deque[str] = deque(maxlen=20)

    def emit(self, record: logging.LogRecord) -> None:
        self.messages.append(record.getMessage())


def _diagnosis(settings: KafkaSettings, warnings: str) -> str:
    kafka, text = f"Kafka at {settings.bootstrap_servers}", warnings.lower()
    if "unsupportedsaslmechanism" in text:
        return f"{kafka} does not offer {settings.sasl_mechanism}: set kafka.sasl_mechanism to one that it does"
    if "authentication" in text:
        usual = "check kafka.username, kafka.password and kafka.sasl_mechanism"
        return f"{kafka} refused the login: {_AFTER_REFUSAL.get(settings.sasl_mechanism, usual)}"
    if of_kerberos := re.search(r"Minor \(\d+\): (.*?) \(backoff", warnings):
        return (
            f"Kerberos gave no ticket for {kafka} ({of_kerberos[1]}): check kafka.kerberos_service_name, "
            "and connect by the host name in the brokers' principals"
        )
    if refusal := re.search(r"certificate verify failed: (.*?) \(_ssl", warnings):
        return f"{kafka} answers, but {broker_certificates(settings).why_theirs_is_refused(refusal[1])}"
    if "certificate" in text or "alert unknown ca" in text:
        return f"{kafka} {broker_certificates(settings).why_ours_is_refused()}"
    return f"cannot reach {kafka}: check that it is running, and kafka.bootstrap_servers and kafka.security_protocol"
