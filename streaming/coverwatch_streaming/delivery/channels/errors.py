"""Why a message was not delivered."""

import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from email.utils import parsedate_to_datetime

from coverwatch_monitor.text import printable
from coverwatch_streaming.network import Network

# Long enough for a slow receiver, short enough that a shutdown is not kept waiting.
TIMEOUT_SECONDS = 10
# Long enough for a receiver that breaks on Friday evening to be repaired on Monday.
_PATIENCE_SECONDS = 4 * 86_400
# These answers are about the message itself. A 403 may be about the login, or be a firewall's verdict on the text.
_PATIENCE_BY_STATUS = {**dict.fromkeys((400, 409, 413, 414, 422, 451), 0), 403: 3600}


@dataclass(frozen=True)
class Failure:
    """A failed delivery: its reason, and what the receiver said about trying again."""

    reason: str  # never holds a secret
    retry_after_seconds: float = 0
    patience_seconds: float = _PATIENCE_SECONDS  # how long later messages wait for this one

    @property
    def about_message(self) -> bool:
        """Whether the receiver may well take other messages."""
        return self.patience_seconds < _PATIENCE_SECONDS


# Nothing was sent, and nothing need be.
NEEDLESS = Failure("the receiver has no use for it")


def refusal(reason: str, status: int, headers: Mapping[str, str]) -> Failure:
    """Return the failure that an HTTP answer stands for."""
    wait = _seconds_from(headers.get("retry-after", ""))
    return Failure(reason, wait, _PATIENCE_BY_STATUS.get(status, _PATIENCE_SECONDS))


def mail_refusal(code: int, words: bytes | str, what: str) -> Failure:
    """Return the failure that a mail server's answer stands for. By SMTP, one that begins with 4 is for now only."""
    text = words.decode(errors="replace") if isinstance(words, bytes) else words
    is_for_now = code < 500
    reason = f"the mail server {'deferred' if is_for_now else 'refused'} {what} ({code} {printable(text)[:200]})"
    return Failure(reason) if is_for_now else Failure(reason, patience_seconds=0)


def proxy_refusal(network: Network, url: str, status: int, headers: Mapping[str, str]) -> Failure | None:
    """Return a failure if an answer comes from the proxy and not from the receiver. Only plain HTTP mixes the two."""
    own = status in (407, 502, 503, 504) or "x-squid-error" in headers or "error=" in headers.get("proxy-status", "")
    if own and url.startswith("http:") and (proxy := network.proxy_for(url)):
        return refusal(network.blame_proxy(proxy, f"the answer was {status}"), 0, headers)
    return None


def _seconds_from(retry_after: str) -> float:
    with suppress(ValueError, OverflowError):
        return (
            int(retry_after)
            if retry_after.isdecimal()
            else parsedate_to_datetime(retry_after).timestamp() - time.time()
        )
    return 0
