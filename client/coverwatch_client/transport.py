"""Requests to the monitor's API."""

import json
import os
import ssl
from typing import Any
from urllib import request
from urllib.error import HTTPError

from .tls import refused_certificate, why_refused, with_usual_rules

_TIMEOUT_SECONDS = 10


class Failure(Exception):
    """A request has failed. The message holds no secret."""

    def __init__(self, reason: str, status: int | None = None) -> None:
        super().__init__(reason)
        self.status = status


def ask(url: str, headers: dict[str, str], body: bytes | None = None) -> dict[str, Any]:
    """Return the JSON object that a GET answers with, or a POST if there is a body."""
    try:
        # No handler follows redirects, which would hand the token to another address.
        opener = request.OpenerDirector()
        handlers = [request.ProxyHandler(), request.HTTPHandler(), request.UnknownHandler()]
        if url.lower().startswith("https:"):
            handlers.append(request.HTTPSHandler(context=with_usual_rules(ssl.create_default_context())))
        for handler in (*handlers, request.HTTPErrorProcessor(), request.HTTPDefaultErrorHandler()):
            opener.add_handler(handler)
        asked = request.Request(url, body, headers | {"content-type": "application/json"})
        with opener.open(asked, timeout=_TIMEOUT_SECONDS) as answer:
            return dict(json.load(answer))
    except HTTPError as error:
        error.close()
        raise Failure(
            f"the monitor answered {error.code}: check the URL, the model and the token", error.code
        ) from None
    except Exception as error:  # only its type is reported, as its message could quote the token
        if refusal := refused_certificate(error):
            why = why_refused(refusal, "SSL_CERT_FILE", is_set="SSL_CERT_FILE" in os.environ)
            raise Failure(f"the monitor could not be asked, as {why}") from None
        cause = error.reason if isinstance(getattr(error, "reason", None), OSError) else error  # type: ignore[attr-defined]
        raise Failure(f"the monitor could not be asked ({type(cause).__name__})") from None
