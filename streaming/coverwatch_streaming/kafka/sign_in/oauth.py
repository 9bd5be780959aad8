"""Fetching access tokens for the brokers and the schema registry, with OAuth's client credentials grant."""

import logging
import re
import threading
import time
from typing import Any
from urllib.parse import quote_plus, urlsplit

import httpx
import msgspec
from kafka.net.sasl.oauth import AbstractTokenProvider

from coverwatch_monitor.errors import TransientError
from coverwatch_streaming.kafka.settings import KafkaSettings

log = logging.getLogger(__name__)

# A renewal runs on a client's own thread, and delays its heartbeats.
_TIMEOUT_SECONDS = 5
# The client signs in again after 85% of a session or more, and must then have a new token.
_RENEW_AFTER = 0.75
_ASSUMED_LIFETIME_SECONDS = 60
_ERROR_CODE = re.compile(r"[a-z_]{1,40}")


class _Grant(msgspec.Struct):
    access_token: str
    expires_in: float | None = None


class Tokens(AbstractTokenProvider):  # type: ignore[misc]
    """Keeps one access token, and renews it before it expires. It is safe to share between threads."""

    def __init__(self, settings: KafkaSettings) -> None:
        self._settings, self._url = settings, settings.oauth_token_url or ""
        self._endpoint = f"the token endpoint at {urlsplit(self._url).netloc}"
        self._token, self._renew_at, self._expires_at = "", 0.0, 0.0
        self._secret_in_form = False
        self._lock = threading.Lock()

    def token(self) -> str:
        """Return a valid token, or raise TransientError. If renewing fails, the last one serves until it expires."""
        with self._lock:
            if (now := time.time()) >= self._renew_at:
                try:
                    grant = self._fetch()
                except TransientError as fault:
                    if time.time() >= self._expires_at:
                        raise
                    log.warning("the token for Kafka was not renewed: %s", fault)
                    self._renew_at = min(self._expires_at, time.time() + _TIMEOUT_SECONDS)
                else:
                    lifetime = grant.expires_in or _ASSUMED_LIFETIME_SECONDS
                    self._token = grant.access_token
                    self._renew_at, self._expires_at = now + _RENEW_AFTER * lifetime, now + lifetime
            return self._token

    def extensions(self) -> dict[str, str]:
        return self._settings.oauth_extensions

    def renew_next_time(self) -> None:
        """Stop reusing the token, as after a server has refused it."""
        self._renew_at = 0

    def _fetch(self) -> _Grant:
        # Servers take the secret in a header or in the form, and some only in the way that the client is registered.
        response = self._post(self._secret_in_form)
        if response.status_code in (400, 401) and (other := self._post(not self._secret_in_form)).is_success:
            response, self._secret_in_form = other, not self._secret_in_form
        if response.status_code in (400, 401, 403):
            raise TransientError(
                f"{self._endpoint} refused the client ({_error_code(response)}): "
                "check kafka.oauth_client_id, oauth_client_secret and oauth_scope"
            )
        try:
            if response.is_success:
                return msgspec.json.decode(response.content, type=_Grant, strict=False)
        except msgspec.DecodeError:
            pass
        raise TransientError(
            f"{self._endpoint} answered {response.status_code} without a token: check kafka.oauth_token_url"
        )

    def _post(self, secret_in_form: bool) -> httpx.Response:
        settings = self._settings
        name, secret = settings.oauth_client_id or "", settings.oauth_client_secret or ""
        form = {"grant_type": "client_credentials", "scope": settings.oauth_scope, "audience": settings.oauth_audience}
        form |= {"client_id": name, "client_secret": secret} if secret_in_form else {}
        login: Any = None if secret_in_form else (quote_plus(name), quote_plus(secret))
        try:
            with settings.network.client(self._url, _TIMEOUT_SECONDS) as client:
                given = {key: value for key, value in form.items() if value is not None}
                return client.post(self._url, data=given, auth=login, headers={"accept": "application/json"})
        except (httpx.HTTPError, httpx.InvalidURL) as error:
            cause = settings.network.explain(error, self._url)
            raise TransientError(
                f"{self._endpoint} cannot be reached ({cause}): check it, and kafka.oauth_token_url"
            ) from None


_shared: dict[bytes, Tokens] = {}


def tokens_for(settings: KafkaSettings) -> Tokens:
    """Return the process's one source of tokens for these settings, so that a new client needs no new token."""
    return _shared.setdefault(msgspec.json.encode(settings), Tokens(settings))


def _error_code(response: httpx.Response) -> str:
    """Return OAuth's code for a refusal. Its description is left out, since that can quote the request."""
    try:
        code = response.json()["error"]
        return code if _ERROR_CODE.fullmatch(code) else str(response.status_code)
    except (ValueError, LookupError, TypeError):
        return str(response.status_code)
