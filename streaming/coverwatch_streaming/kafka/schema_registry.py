"""Fetching writers' schemas from a registry that speaks Confluent's API."""

import json
import re
import ssl
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any
from urllib.parse import quote

import httpx
from msgspec import structs

from coverwatch_monitor.errors import CoverwatchError, TransientError
from coverwatch_shared.errors import InvalidEvent
from coverwatch_shared.tls import causes, refused_certificate
from coverwatch_streaming.decoding.json_events import parse_json
from coverwatch_streaming.kafka.avro import AvroReader
from coverwatch_streaming.kafka.certificates import registry_certificates
from coverwatch_streaming.kafka.settings import KafkaSettings
from coverwatch_streaming.kafka.sign_in.oauth import tokens_for
from coverwatch_streaming.network import Network

PayloadReader = Callable[[bytes], Any]

# The consumer waits meanwhile, so it must be well within a poll interval.
_TIMEOUT_SECONDS = 3
# A schema that is unknown now may only be slow to reach this replica.
_REFUSAL_KEPT_SECONDS = 30
_MOST_KEPT = 10_000
_MOST_REFERENCES = 100
# Google's library cannot read the text of a .proto file, so the registry is asked to compile it.
_COMPILED = "&format=serialized"
_CONTEXT = re.compile(r":\.[^:]*:")  # as in the subject ":.staging:scores-value"
_SCHEMA_NOT_FOUND = (40401, 40402, 40403)
# The TLS alerts of a server that wants another client certificate. Under TLS 1.2, a missing one is a handshake failure.
_CLIENT_REFUSED = re.compile(r"ALERT_\w*(CERTIFICATE|UNKNOWN_CA|HANDSHAKE_FAILURE)")


class RegistryUnavailable(TransientError):
    """The schema registry cannot be used at present. The event must wait, and not be rejected."""


class _Forbidden(RegistryUnavailable):
    """The login is right, but may not read what was asked for."""


class Registry:
    """A client of the schema registry, which caches schemas."""

    def __init__(self, settings: KafkaSettings) -> None:
        self._settings, self._url = settings, (settings.schema_registry_url or "").rstrip("/")
        self._readers: dict[tuple[str, str], PayloadReader] = {}
        self._refusals: dict[tuple[str, str], tuple[float, str]] = {}
        self._routes = [settings.network]
        # A proxy that only the environment names is often meant for the internet, and cannot reach the registry.
        if settings.network.proxy is None and settings.network.proxy_for(self._url):
            self._routes.append(structs.replace(settings.network, no_proxy=("*",)))
        self._name, self._certificates = f"the schema registry at {self._url}", registry_certificates(settings)
        self._tls()  # fail now on an unreadable file
        scope = settings.schema_registry_oauth_scope or settings.oauth_scope
        as_client = structs.replace(settings, oauth_scope=scope)
        self._tokens = tokens_for(as_client) if settings.schema_registry_oauth else None

    def reader(self, schema: str, subject: str) -> PayloadReader:
        """Return the function that decodes a schema's payloads.

        `schema` is `ids/7` or `guids/...`. An id is unique only within a context, which the subject leads to.
        """
        key = schema, subject
        if key not in self._readers:
            until, cause = self._refusals.get(key, (0, ""))
            if time.monotonic() < until:
                raise InvalidEvent(cause, detail=schema)
            if len(self._readers) + len(self._refusals) > _MOST_KEPT:
                self._readers, self._refusals = {}, {}
            try:
                self._readers[key] = self._build(schema, subject)
            except InvalidEvent as error:
                self._refusals[key] = time.monotonic() + _REFUSAL_KEPT_SECONDS, error.cause
                raise InvalidEvent(error.cause, detail=schema) from None
        return self._readers[key]

    def probe(self) -> None:
        """Raise RegistryUnavailable unless the registry answers."""
        self._get("schemas/types")

    def _find(self, schema: str, subject: str, options: str = "") -> Any:
        if schema.startswith("ids/"):
            # A producer may name its subjects after its records, and then the topic's is unknown or forbidden.
            with suppress(InvalidEvent, _Forbidden):
                return self._get(f"schemas/{schema}?subject={quote(subject, safe='')}{options}")
        return self._get(f"schemas/{schema}{options.replace('&', '?', 1)}")

    def _build(self, schema: str, subject: str) -> PayloadReader:
        found = self._find(schema, subject)
        try:
            kind = found.get("schemaType") or "AVRO"
            if kind == "JSON":
                return parse_json
            if kind == "PROTOBUF":
                from coverwatch_streaming.kafka.protobuf import ProtobufReader

                found = self._find(schema, subject, _COMPILED)
                return ProtobufReader(found["schema"], self._referenced(found, [], "", _COMPILED)).read
            if kind != "AVRO":
                raise InvalidEvent(f"the message is {kind:.20}, which is not supported: produce Avro, Protobuf or JSON")
            referenced = [json.loads(text) for _, text in self._referenced(found, [], "", "")]
            return AvroReader(json.loads(found["schema"]), referenced).read
        except InvalidEvent:
            raise
        except (AttributeError, KeyError, TypeError, ValueError, RecursionError):
            raise InvalidEvent("the registry's schema for the message is not valid Avro") from None

    def _referenced(self, found: Any, visited: list[str], context: str, options: str) -> list[tuple[str, str]]:
        """Return the names and texts of the schemas that this one refers to, each after those it needs."""
        schemas = []
        context = own[0] if (own := _CONTEXT.match(found.get("subject") or "")) else context
        for reference in found.get("references") or []:
            subject = reference["subject"] if _CONTEXT.match(reference["subject"]) else context + reference["subject"]
            # Old messages still refer to a version after it has been deleted.
            path = f"subjects/{quote(subject, safe='')}/versions/{int(reference['version'])}?deleted=true{options}"
            if path not in visited and len(visited) < _MOST_REFERENCES:
                visited.append(path)
                inner = self._get(path)
                schemas += [
                    *self._referenced(inner, visited, context, options),
                    (reference.get("name"), inner["schema"]),
                ]
        return schemas

    def _get(self, path: str) -> Any:
        """Fetch a path by the route that last worked, or else by the other."""
        faults, headers = [], dict(self._settings.schema_registry_headers)
        try:
            tls = self._tls()
            if self._tokens is not None:
                headers["authorization"] = f"Bearer {self._tokens.token()}"
        except CoverwatchError as fault:
            raise RegistryUnavailable(f"{self._name} cannot be asked: {fault}") from None
        for route in self._routes:
            try:
                answer = self._get_by(route, path, tls, headers)
            except RegistryUnavailable as fault:
                faults.append(fault)
            else:
                self._routes = [route, *(other for other in self._routes if other is not route)]
                return answer
        kind = _Forbidden if any(isinstance(fault, _Forbidden) for fault in faults) else RegistryUnavailable
        raise kind("; by the other route, ".join(dict.fromkeys(map(str, faults))))

    def _tls(self) -> ssl.SSLContext | None:
        """Return the registry's own context, if it needs one. The files are read each time, as they get renewed."""
        certificates = self._certificates
        return certificates.context() if certificates.ca_file or certificates.certificate_file else None

    def _get_by(self, network: Network, path: str, tls: ssl.SSLContext | None, headers: dict[str, str]) -> Any:
        user, password = self._settings.schema_registry_username, self._settings.schema_registry_password
        login = None if user is None else (user, password or "")
        try:
            with network.client(self._url, _TIMEOUT_SECONDS, tls) as client:
                response = client.get(f"{self._url}/{path}", auth=login, headers=headers)
            self._check_admitted(response)
            answer = response.json()
        except (httpx.HTTPError, httpx.InvalidURL, ValueError) as error:
            raise RegistryUnavailable(f"{self._name} {self._explain(network, error)}") from None
        # Any other 404 is a wrong URL, which must not cause every event to be rejected.
        if isinstance(answer, dict) and answer.get("error_code") in _SCHEMA_NOT_FOUND:
            raise InvalidEvent("the registry does not have the message's schema: check kafka.schema_registry_url")
        if not response.is_success:
            raise RegistryUnavailable(f"{self._name} answered {response.status_code}: check kafka.schema_registry_url")
        return answer

    def _check_admitted(self, response: httpx.Response) -> None:
        """Raise an error that names the settings to check, if the registry has turned this client away."""
        # A proxy in front of it, such as nginx, finishes the handshake and refuses the certificate afterwards.
        if response.status_code == 400 and "SSL certificate" in response.text:
            raise RegistryUnavailable(f"{self._name} {self._certificates.why_ours_is_refused()}")
        if response.status_code == 403:
            raise _Forbidden(f"{self._name} {self._why_not_admitted()}; the user must be allowed the topics' subjects")
        if response.status_code == 401:
            if self._tokens is not None:
                self._tokens.renew_next_time()
            raise RegistryUnavailable(f"{self._name} {self._why_not_admitted()}")

    def _why_not_admitted(self) -> str:
        if self._tokens is not None:
            return (
                "refused the token: check the issuers that it trusts, "
                "kafka.schema_registry_oauth_scope and schema_registry_headers"
            )
        if self._settings.schema_registry_username is not None:
            return "refused the login: check kafka.schema_registry_username and schema_registry_password"
        return (
            "refused a request without a login: "
            "set kafka.schema_registry_username and schema_registry_password, or schema_registry_oauth"
        )

    def _explain(self, network: Network, error: Exception) -> str:
        """Return why a request got no answer: whose certificate was refused, or what else went wrong."""
        if refusal := refused_certificate(error):
            return f"answers, but {self._certificates.why_theirs_is_refused(refusal)}"
        if any(isinstance(one, ssl.SSLError) and _CLIENT_REFUSED.search(str(one)) for one in causes(error)):
            return self._certificates.why_ours_is_refused()
        cause = network.explain(error, self._url) if isinstance(error, httpx.HTTPError) else type(error).__name__
        return f"is not answering ({cause}): check it, and kafka.schema_registry_url"
