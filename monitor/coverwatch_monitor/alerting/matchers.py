"""The patterns by which subscriptions and silences choose alerts."""

from collections.abc import Mapping, Sequence

from coverwatch_monitor.data.impact import SEVERITIES
from coverwatch_monitor.errors import UsageError

MATCH_KEYS = ("model", "segment", "signal", "variable", "severity")
Match = dict[str, list[str]]
_MOST_PATTERNS, _LONGEST_PATTERN = 100, 5000


def parse_match(conditions: Sequence[str]) -> Match:
    """Parse conditions of the form KEY=PATTERN, as on the command line."""
    match: Match = {}
    for key, _, pattern in (condition.partition("=") for condition in conditions):
        match.setdefault(key, []).append(pattern)
    return checked_match(match)


def checked_match(given: Mapping[str, str | Sequence[str]]) -> Match:
    match = {key: [patterns] if isinstance(patterns, str) else list(patterns) for key, patterns in given.items()}
    for key, patterns in match.items():
        if key not in MATCH_KEYS or not patterns or not all(patterns):
            raise UsageError(
                f"a match on {key!r} needs a key from {', '.join(MATCH_KEYS)} and a pattern: "
                "for example signal=psi or segment=grade=A"
            )
        if len(patterns) > _MOST_PATTERNS or any(len(pattern) > _LONGEST_PATTERN for pattern in patterns):
            raise UsageError(f"the match on {key!r} is too long: use `*` to stand for any text")
        if key == "severity" and not set(patterns) <= {*SEVERITIES, "*"}:
            raise UsageError("a match on severity could never hold: choose info, warning or critical")
        for pattern in patterns:
            storable_text(pattern, f"the match on {key!r}")
    return match


def asks_for_notes(match: Match) -> bool:
    """Return whether a match names a signal, a variable or the severity `info`. A lone star names nothing."""
    named = {*match.get("signal", ()), *match.get("variable", ())} - {"*"}
    return bool(named) or "info" in match.get("severity", ())


def literal(value: str) -> str:
    """Return the pattern that matches exactly this text."""
    return value.replace("*", "\\*")


def describe_match(match: Mapping[str, Sequence[str]]) -> str:
    return " and ".join(f"{key} {' or '.join(patterns)}" for key, patterns in match.items()) or "every alert"


def storable_text(text: str, what: str) -> str:
    if "\0" in text or any("\ud800" <= character <= "\udfff" for character in text):
        raise UsageError(f"{what} holds a NUL or bytes that are not text: retype it")
    return text
