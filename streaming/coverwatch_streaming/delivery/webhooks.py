"""Posting one notification to one webhook."""

import socket
import ssl
import time
import uuid
from dataclasses import dataclass
from functools import cache

import httpx

from coverwatch_streaming.delivery.messages import payload as new_payload

# Long enough for a slow receiver, short enough that a shutdown is not kept waiting.
_TIMEOUT_SECONDS = 10


@dataclass(frozen=True)
class Failure:
    reason: str  # never holds the URL
    retry_after_seconds: float = 0


def post(url: str, webhook_id: str, payload: str) -> Failure | None:
    """Only a 2xx answer is success. Redirects are not followed: a login page is no delivery."""
    headers = {
        "content-type": "application/json",
        "user-agent": "coverwatch",
        "webhook-id": webhook_id,
        "webhook-timestamp": str(int(time.time())),
    }
    try:
        with httpx.stream(
            "POST", url, content=payload, headers=headers, timeout=_TIMEOUT_SECONDS, verify=_tls()
        ) as response:
            if response.is_success:
                return None
            retry_after = response.headers.get("retry-after", "")
            return Failure(
                f"the receiver answered {response.status_code}",
                int(retry_after) if retry_after.isdecimal() else 0,
            )
    except httpx.TimeoutException:
        return Failure(f"the receiver did not answer within {_TIMEOUT_SECONDS} seconds")
    except httpx.ConnectError as error:
        return Failure(f"could not connect to the receiver: {error}")
    except httpx.HTTPError as error:
        return Failure(f"the connection to the receiver failed ({type(error).__name__})")


def send_test(url: str) -> Failure | None:
    return post(url, f"msg_{uuid.uuid4().hex}", new_payload("test", "A test from Coverwatch", []))


def probe(url: str) -> Failure | None:
    """Connect, and send nothing."""
    parsed = httpx.URL(url)
    try:
        socket.create_connection((parsed.host, parsed.port or (443 if parsed.scheme == "https" else 80)), 5).close()
    except OSError as error:
        return Failure(f"could not connect to the receiver: {error}")
    return None


@cache
def _tls() -> ssl.SSLContext:
    """The system's authorities, where a bank's own are installed."""
    return ssl.create_default_context()
