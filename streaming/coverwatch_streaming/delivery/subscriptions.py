"""What a subscription's URL and patterns mean."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import httpx

from coverwatch_monitor.errors import UsageError

MATCH_KEYS = ("model", "segment", "signal", "variable", "severity")


def destination_of(url: str) -> str:
    """The part of a webhook's URL that may be shown. Its user, path and query are often the secret."""
    try:
        parsed = httpx.URL(url)
    except httpx.InvalidURL:
        parsed = httpx.URL()
    if parsed.scheme not in ("http", "https") or not parsed.host:
        raise UsageError("that is not a webhook's URL: give one that starts with https:// or http://")
    return f"{parsed.scheme}://{parsed.netloc.decode()}"


def parse_match(conditions: Sequence[str]) -> dict[str, list[str]]:
    match: dict[str, list[str]] = {}
    for condition in conditions:
        key, _, pattern = condition.partition("=")
        if key not in MATCH_KEYS or not pattern:
            raise UsageError(
                f"--match {condition!r} is not KEY=PATTERN with a key from {', '.join(MATCH_KEYS)}: "
                "for example signal=psi or segment=grade=A"
            )
        match.setdefault(key, []).append(pattern)
    return match


def matches(match: Mapping[str, Sequence[str]], alert: Mapping[str, Any]) -> bool:
    """Every key must match one of its patterns, in which `*` stands for any text."""
    return all(
        any(
            re.fullmatch(".*".join(map(re.escape, pattern.split("*"))), alert[key] or "", re.DOTALL)
            for pattern in patterns
        )
        for key, patterns in match.items()
    )
