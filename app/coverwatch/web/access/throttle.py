"""Logging wrong secrets, and refusing further tries from an address that has sent too many."""

import ipaddress
import logging
import math
import threading
import time
from collections.abc import Callable, Hashable

from fastapi import HTTPException, Request

log = logging.getLogger(__name__)

MOST_FAILURES, WINDOW_SECONDS = 10, 300
MOST_ADDRESSES = 10_000


class Throttle:
    """Each address's recent failures to sign in, as this process has seen them."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock, self._lock = clock, threading.Lock()
        self._failures: dict[str, dict[Hashable, float]] = {}  # when each was made, the oldest first

    def check(self, address: str) -> None:
        """Refuse the request if the address must wait. Call it for right secrets too, or guessing could go on."""
        with self._lock:
            recent = self._recent(address)
        if len(recent) >= MOST_FAILURES:
            wait = max(1, math.ceil(min(recent.values()) + WINDOW_SECONDS - self._clock()))
            message = f"too many wrong tokens came from your address: try again in {wait} seconds"
            raise HTTPException(429, message, {"retry-after": str(wait)})

    def note_failure(self, address: str, what: str, secret: str | None = None) -> None:
        """Count and log a failure. Repeats of one `secret` count once: that is an outdated program, not a guess."""
        attempt = object() if secret is None else hash(secret)
        with self._lock:
            recent = self._recent(address)
            if attempt in recent or len(recent) >= MOST_FAILURES:
                return
            self._failures.pop(address, None)
            self._failures[address] = recent | {attempt: self._clock()}
            if len(self._failures) > MOST_ADDRESSES:
                del self._failures[next(iter(self._failures))]
        waits = f"; after {MOST_FAILURES} failures, it must now wait" if len(recent) + 1 == MOST_FAILURES else ""
        log.warning("failed sign-in from %s: %s%s", address, what, waits)

    def _recent(self, address: str) -> dict[Hashable, float]:
        since = self._clock() - WINDOW_SECONDS
        return {attempt: at for attempt, at in self._failures.get(address, {}).items() if at > since}


def address_of(request: Request) -> str:
    """Return the caller's address, or for IPv6 its network. Behind a trusted proxy, it is from X-Forwarded-For."""
    try:
        address = ipaddress.ip_address(request.client.host.partition("%")[0] if request.client else "")
    except ValueError:
        return "an unknown address"
    if isinstance(address, ipaddress.IPv6Address) and not address.is_loopback:
        return str(address.ipv4_mapped or ipaddress.ip_network((address, 64), strict=False))
    return str(address)
