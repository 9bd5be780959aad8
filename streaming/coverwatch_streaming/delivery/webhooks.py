"""Posting one notification to one webhook."""

import ssl
import time
from dataclasses import dataclass
from functools import cache

import httpx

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


@cache
def _tls() -> ssl.SSLContext:
    """The system's authorities, where a bank's own are installed."""
    return ssl.create_default_context()
