"""The `[kafka]` settings."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

from coverwatch_streaming.network import Network


class KafkaSettings(Struct, frozen=True, kw_only=True):
    """How to reach and log in to Kafka and its schema registry."""

    bootstrap_servers: str | list[str] = "localhost:9092"
    group_id: str = "coverwatch"
    security_protocol: Literal["PLAINTEXT", "SSL", "SASL_PLAINTEXT", "SASL_SSL"] = "PLAINTEXT"
    sasl_mechanism: Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"] = "PLAIN"
    username: str | None = None
    password: str | None = None
    ca_file: str | None = None
    certificate_file: str | None = None
    key_file: str | None = None
    key_password: str | None = None
    session_timeout_seconds: Annotated[int, Meta(ge=2, le=1800)] = 30
    schema_registry_url: Annotated[str, Meta(pattern=r"^https?://[^\s/@]+(/\S*)?$")] | None = None
    schema_registry_username: str | None = None
    schema_registry_password: str | None = None
    schema_registry_ca_file: str | None = None
    network: Network = Network()  # the `[network]` table, which the loader puts here

    def __post_init__(self) -> None:
        uses_sasl = self.security_protocol.startswith("SASL")
        if uses_sasl and (self.username is None or self.password is None):
            raise ValueError(f"security_protocol {self.security_protocol} needs a username and a password")
        if self.username is not None and not uses_sasl:
            raise ValueError('a username needs security_protocol = "SASL_SSL" or "SASL_PLAINTEXT"')
        if (self.ca_file or self.certificate_file) and not self.security_protocol.endswith("SSL"):
            raise ValueError('ca_file and certificate_file need security_protocol = "SSL" or "SASL_SSL"')

    def __repr__(self) -> str:  # keeps the passwords out of tracebacks
        return f"KafkaSettings({self.bootstrap_servers!r})"
