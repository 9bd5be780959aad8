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

from coverwatch_monitor.errors import TransientError, UsageError
from coverwatch_streaming.decoding.errors import InvalidEvent
from coverwatch_streaming.decoding.json_events import parse_json
from coverwatch_streaming.kafka.avro import AvroReader
from coverwatch_streaming.kafka.settings import KafkaSettings
from coverwatch_streaming.network import Network

PayloadReader = Callable[[bytes], Any]

# The consumer waits meanwhile, so it must be well within a poll interval.
_TIMEOUT_SECONDS = 3
# A schema that is unknown now may only be slow to reach this replica.
_REFUSAL_KEPT_SECONDS = 30
_MOST_KEPT = 10_000
_MOST_REFERENCES = 100
_CONTEXT = re.compile(r":\.[^:]*:")  # as in the subject ":.staging:scores-value"
_SCHEMA_NOT_FOUND = (40401, 40402, 40403)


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
        try:
            own = settings.schema_registry_ca_file
            self._tls = ssl.create_default_context(cafile=own) if own else None
        except OSError as error:
            raise UsageError(f"cannot load kafka.schema_registry_ca_file: {error.strerror}. Give a PEM file.") from None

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
                self._readers[key] = self._build(self._find(schema, subject))
            except InvalidEvent as error:
                self._refusals[key] = time.monotonic() + _REFUSAL_KEPT_SECONDS, error.cause
                raise InvalidEvent(error.cause, detail=schema) from None
        return self._readers[key]

    def probe(self) -> None:
        """Raise RegistryUnavailable unless the registry answers."""
        self._get("schemas/types")

    def _find(self, schema: str, subject: str) -> Any:
        if schema.startswith("ids/"):
            # A producer may name its subjects after its records, and then the topic's is unknown or forbidden.
            with suppress(InvalidEvent, _Forbidden):
                return self._get(f"schemas/{schema}?subject={quote(subject, safe='')}")
        return self._get(f"schemas/{schema}")

    def _build(self, found: Any) -> PayloadReader:
        try:
            kind = found.get("schemaType") or "AVRO"
            if kind == "JSON":
                return parse_json
            if kind != "AVRO":
                raise InvalidEvent(f"the message is {kind:.20}, which is not supported: produce Avro or JSON")
            return AvroReader(json.loads(found["schema"]), self._referenced(found, [], "")).read
        except InvalidEvent:
            raise
        except (AttributeError, KeyError, TypeError, ValueError, RecursionError):
            raise InvalidEvent("the registry's schema for the message is not valid Avro") from None

    def _referenced(self, found: Any, visited: list[str], context: str) -> list[Any]:
        """Return the schemas that this one refers to, each after those it needs."""
        schemas = []
        context = own[0] if (own := _CONTEXT.match(found.get("subject") or "")) else context
        for reference in found.get("references") or []:
            subject = reference["subject"] if _CONTEXT.match(reference["subject"]) else context + reference["subject"]
            # Old messages still refer to a version after it has been deleted.
            path = f"subjects/{quote(subject, safe='')}/versions/{int(reference['version'])}?deleted=true"
            if path not in visited and len(visited) < _MOST_REFERENCES:
                visited.append(path)
                inner = self._get(path)
                schemas += [*self._referenced(inner, visited, context), json.loads(inner["schema"])]
        return schemas

    def _get(self, path: str) -> Any:
        """Fetch a path by the route that last worked, or else by the other."""
        faults = []
        for route in self._routes:
            try:
                answer = self._get_by(route, path)
            except RegistryUnavailable as fault:
                faults.append(fault)
            else:
                self._routes = [route, *(other for other in self._routes if other is not route)]
                return answer
        kind = _Forbidden if any(isinstance(fault, _Forbidden) for fault in faults) else RegistryUnavailable
        raise kind("; by the other route, ".join(dict.fromkeys(map(str, faults))))

    def _get_by(self, network: Network, path: str) -> Any:
        settings, registry = self._settings, f"the schema registry at {self._url}"
        user, password = settings.schema_registry_username, settings.schema_registry_password
        try:
            with network.client(self._url, _TIMEOUT_SECONDS, self._tls) as client:
                response = client.get(f"{self._url}/{path}", auth=None if user is None else (user, password or ""))
            if response.status_code == 403:
                raise _Forbidden(
                    f"{registry} refused the login: check kafka.schema_registry_username and schema_registry_password, "
                    "and that this user may read the topics' subjects"
                )
            if response.status_code == 401:
                raise RegistryUnavailable(
                    f"{registry} refused the login: check kafka.schema_registry_username and schema_registry_password"
                )
            answer = response.json()
        except (httpx.HTTPError, httpx.InvalidURL, ValueError) as error:
            if "certificate" in str(error).lower():
                raise RegistryUnavailable(
                    f"the certificate of {registry} is not trusted: "
                    "set network.ca_file or kafka.schema_registry_ca_file"
                ) from None
            cause = network.explain(error, self._url) if isinstance(error, httpx.HTTPError) else type(error).__name__
            raise RegistryUnavailable(
                f"{registry} is not answering ({cause}): check it, and kafka.schema_registry_url"
            ) from None
        # Any other 404 is a wrong URL, which must not cause every event to be rejected.
        if isinstance(answer, dict) and answer.get("error_code") in _SCHEMA_NOT_FOUND:
            raise InvalidEvent("the registry does not have the message's schema: check kafka.schema_registry_url")
        if not response.is_success:
            raise RegistryUnavailable(f"{registry} answered {response.status_code}: check kafka.schema_registry_url")
        return answer
