"""Making Kafka clients, with errors that name the cause."""

import logging
import ssl
from collections import deque
from typing import Any

from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer
from kafka.errors import KafkaError

from coverwatch_monitor.errors import TransientError, UsageError
from coverwatch_streaming.kafka.patches import correct, keep_last_responses
from coverwatch_streaming.kafka.settings import KafkaSettings

# A healthy broker answers in milliseconds; this bounds how long an outage keeps a shutdown waiting.
_BOOTSTRAP_MS = 3000
_ADMIN_REQUEST_MS = 5000
# New partitions and topics are found within this.
_METADATA_AGE_MS = 5000
POLL_RECORDS = 20_000
_CONSUMING = {
    "enable_auto_commit": False,
    "auto_offset_reset": "none",
    "allow_auto_create_topics": False,
    "isolation_level": "read_committed",
    "metrics_enabled": False,
}


def new_consumer(settings: KafkaSettings) -> KafkaConsumer:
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
        metadata_max_age_ms=_METADATA_AGE_MS,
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


def _construct(kind: Any, settings: KafkaSettings, **options: Any) -> Any:
    keep_last_responses()
    options.update(_connection_options(settings))
    # Built in two steps because a constructor that fails leaves its thread and sockets open.
    client = kind.__new__(kind)
    warnings, source = _WarningCollector(), logging.getLogger("kafka.net")
    source.addHandler(warnings)
    try:
        client.__init__(**options)
    except KafkaError as error:
        if hasattr(client, "_client"):
            client._client.close()
        raise TransientError(_diagnosis(settings, " ".join([*warnings.messages, repr(error)]))) from None
    finally:
        source.removeHandler(warnings)
    return client


def _connection_options(settings: KafkaSettings) -> dict[str, Any]:
    servers = settings.bootstrap_servers
    options = {
        "bootstrap_servers": [server.strip() for server in servers.split(",")] if isinstance(servers, str) else servers,
        "client_id": "coverwatch",
        "security_protocol": settings.security_protocol,
        "bootstrap_timeout_ms": _BOOTSTRAP_MS,
        "reconnect_backoff_max_ms": 2000,
    }
    if settings.security_protocol.startswith("SASL"):
        options.update(
            sasl_mechanism=settings.sasl_mechanism,
            sasl_plain_username=settings.username,
            sasl_plain_password=settings.password,
        )
    if settings.security_protocol.endswith("SSL"):
        options.update(ssl_context=tls_context(settings))
    return options


def tls_context(settings: KafkaSettings) -> ssl.SSLContext:
    loading = "kafka.ca_file"
    try:
        own = settings.ca_file
        context = ssl.create_default_context(cafile=own) if own else settings.network.tls_context()
        if settings.certificate_file is not None:
            loading = "kafka.certificate_file with its key_file and key_password"
            context.load_cert_chain(settings.certificate_file, settings.key_file, settings.key_password or "")
    except OSError as error:
        raise UsageError(f"cannot load {loading}: {error.strerror}. Give the path of a readable PEM file.") from None
    return context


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
        return f"{kafka} refused the login: check kafka.username, kafka.password and kafka.sasl_mechanism"
    if "mismatch" in text:
        return f"the certificate of {kafka} is for another host: connect by the name that it carries"
    if "certificate verify failed" in text:
        return f"the certificate of {kafka} is not trusted or has expired: set kafka.ca_file to its authority's"
    if "certificate" in text:
        return f"{kafka} refused the client certificate: check kafka.certificate_file and kafka.key_file"
    return f"cannot reach {kafka}: check that it is running, and kafka.bootstrap_servers and kafka.security_protocol"
