"""The `[kafka]` settings."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

from coverwatch_streaming.network import Network

_Url = Annotated[str, Meta(pattern=r"^https?://[^\s/@]+(/\S*)?$")]
_HeaderName = Annotated[str, Meta(pattern=r"^[A-Za-z0-9_-]+\Z")]
_HeaderValue = Annotated[str, Meta(pattern=r"^[!-~]([ -~]*[!-~])?\Z")]
_WITHOUT_PASSWORD = ("OAUTHBEARER", "AWS_MSK_IAM", "GSSAPI")


class KafkaSettings(Struct, frozen=True, kw_only=True):
    """How to reach and log in to Kafka and its schema registry."""

    bootstrap_servers: str | list[str] = "localhost:9092"
    group_id: str = "coverwatch"
    security_protocol: Literal["PLAINTEXT", "SSL", "SASL_PLAINTEXT", "SASL_SSL"] = "PLAINTEXT"
    sasl_mechanism: Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER", "AWS_MSK_IAM", "GSSAPI"] = "PLAIN"
    username: str | None = None
    password: str | None = None
    oauth_token_url: _Url | None = None
    oauth_client_id: str | None = None
    oauth_client_secret: str | None = None
    oauth_scope: str | None = None
    oauth_audience: str | None = None
    oauth_extensions: dict[str, str] = {}
    kerberos_service_name: str = "kafka"
    ca_file: str | None = None
    certificate_file: str | None = None
    key_file: str | None = None
    key_password: str | None = None
    session_timeout_seconds: Annotated[int, Meta(ge=2, le=1800)] = 30
    schema_registry_url: _Url | None = None
    schema_registry_username: str | None = None
    schema_registry_password: str | None = None
    schema_registry_oauth: bool = False
    schema_registry_oauth_scope: str | None = None
    schema_registry_headers: dict[_HeaderName, _HeaderValue] = {}
    schema_registry_ca_file: str | None = None
    schema_registry_certificate_file: str | None = None
    schema_registry_key_file: str | None = None
    schema_registry_key_password: str | None = None
    network: Network = Network()  # the `[network]` table, which the loader puts here

    def __post_init__(self) -> None:
        if not self.servers:
            raise ValueError('bootstrap_servers is empty: give an address, such as "localhost:9092"')
        uses_sasl = self.security_protocol.startswith("SASL")
        if self.sasl_mechanism in _WITHOUT_PASSWORD:
            self._check_mechanism()
        elif uses_sasl and (self.username is None or self.password is None):
            raise ValueError(f"security_protocol {self.security_protocol} needs a username and a password")
        if self.username is not None and not uses_sasl:
            raise ValueError('a username needs security_protocol = "SASL_SSL" or "SASL_PLAINTEXT"')
        self._check_oauth()
        if (self.ca_file or self.certificate_file) and not self.security_protocol.endswith("SSL"):
            raise ValueError('ca_file and certificate_file need security_protocol = "SSL" or "SASL_SSL"')
        if self.schema_registry_certificate_file and not (self.schema_registry_url or "").startswith("https"):
            raise ValueError("schema_registry_certificate_file needs a schema_registry_url that begins with https")

    @property
    def servers(self) -> list[str]:
        """The bootstrap addresses, one by one."""
        given = self.bootstrap_servers
        return (
            [server.strip() for server in given.split(",") if server.strip()] if isinstance(given, str) else list(given)
        )

    def _check_mechanism(self) -> None:
        protocols = ["SASL_SSL"] if self.sasl_mechanism == "AWS_MSK_IAM" else ["SASL_SSL", "SASL_PLAINTEXT"]
        if self.security_protocol not in protocols:
            raise ValueError(f"{self.sasl_mechanism} needs security_protocol {' or '.join(protocols)}")
        if self.username is not None or self.password is not None:
            raise ValueError(f"{self.sasl_mechanism} takes no username or password: remove them")

    def _check_oauth(self) -> None:
        client = self.oauth_token_url, self.oauth_client_id, self.oauth_client_secret
        of_brokers = self.sasl_mechanism == "OAUTHBEARER"
        if (of_brokers or self.schema_registry_oauth) and not all(client):
            user = "OAUTHBEARER" if of_brokers else "schema_registry_oauth"
            raise ValueError(f"{user} needs oauth_token_url, oauth_client_id and oauth_client_secret")
        if any(client) and not (of_brokers or self.schema_registry_oauth):
            raise ValueError('the oauth settings need sasl_mechanism = "OAUTHBEARER", or schema_registry_oauth = true')
        if self.schema_registry_oauth_scope is not None and not self.schema_registry_oauth:
            raise ValueError("schema_registry_oauth_scope needs schema_registry_oauth = true")
        if self.schema_registry_oauth and self.schema_registry_username is not None:
            raise ValueError("schema_registry_oauth takes no schema_registry_username: remove one of them")

    def __repr__(self) -> str:  # keeps the passwords out of tracebacks
        return f"KafkaSettings({self.bootstrap_servers!r})"
