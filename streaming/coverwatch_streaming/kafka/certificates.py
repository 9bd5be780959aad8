"""The certificates for the brokers and for the schema registry, which each have the same four settings."""

import ssl
from dataclasses import dataclass, field

from coverwatch_monitor.errors import UsageError
from coverwatch_shared.tls import add_authorities, why_refused, with_usual_rules
from coverwatch_streaming.kafka.settings import KafkaSettings
from coverwatch_streaming.network import Network


@dataclass(frozen=True)
class Certificates:
    """The authority to trust for a server, and the certificate to show it."""

    prefix: str  # what the settings' names begin with
    network: Network
    ca_file: str | None
    certificate_file: str | None
    key_file: str | None
    key_password: str | None = field(repr=False)

    def context(self) -> ssl.SSLContext:
        """Return a new context from the files as they are now, or raise UsageError."""
        if self.ca_file:
            empty = with_usual_rules(ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT))
            context = add_authorities(empty, self.ca_file, f"{self.prefix}ca_file")
        else:
            context = self.network.tls_context()
        try:
            if self.certificate_file is not None:
                context.load_cert_chain(self.certificate_file, self.key_file, self.key_password or "")
        except OSError as error:
            raise UsageError(
                f"cannot load {self.prefix}certificate_file with its key_file and key_password: {error.strerror}. "
                "Give the path of a readable PEM file."
            ) from None
        return context

    def why_theirs_is_refused(self, reason: str) -> str:
        """Return why the server's certificate was refused, naming the file of authorities that was used."""
        if self.network.ca_file and not self.ca_file:
            return why_refused(reason, "network.ca_file", is_set=True)
        return why_refused(reason, f"{self.prefix}ca_file", is_set=bool(self.ca_file))

    def why_ours_is_refused(self) -> str:
        """Return what to say of a server that does not accept this client."""
        setting = f"{self.prefix}certificate_file"
        if self.certificate_file is None:
            return f"asks for a client certificate: set {setting} and {self.prefix}key_file"
        return f"refused the client certificate: check that {setting} is in date, and from an authority that it trusts"


def broker_certificates(settings: KafkaSettings) -> Certificates:
    files = settings.ca_file, settings.certificate_file, settings.key_file
    return Certificates("kafka.", settings.network, *files, settings.key_password)


def registry_certificates(settings: KafkaSettings) -> Certificates:
    return Certificates(
        "kafka.schema_registry_",
        settings.network,
        settings.schema_registry_ca_file,
        settings.schema_registry_certificate_file,
        settings.schema_registry_key_file,
        settings.schema_registry_key_password,
    )
