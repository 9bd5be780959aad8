"""Parsing subscription URLs, and checking them against the allowed destinations."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from urllib.parse import parse_qsl, unquote

import httpx

from coverwatch_monitor.errors import UsageError
from coverwatch_storage.alerting.subscriptions import Subscription

_ALERTMANAGER = {"alertmanager": "http", "alertmanager+http": "http", "alertmanager+https": "https"}
# These chat services have https URLs, but need their own payload, so they go through Apprise.
_CHAT_HOSTS = re.compile(r"hooks\.slack(-gov)?\.com|discord(app)?\.com|chat\.googleapis\.com")
# So do the flows that Teams makes, whose trigger is named `manual`. Any other flow takes JSON, as a webhook does.
# Microsoft's clouds for the US government and for China have hosts of their own.
_FLOW_HOSTS = re.compile(
    r".+\.(logic\.azure\.(com|us|cn)|(power|apps)platform\.(com|us|(partner\.)?microsoft\w*\.(us|cn)))"
)
_TEAMS_PATH = re.compile(r".*/workflows/[\w-]+/triggers/manual/paths/invoke/?", re.IGNORECASE)
_NAMES = {"kafka": r"[\w.-]{1,249}", "pgnotify": r"[a-z_][a-z0-9_]{0,62}"}
# Stricter than any URL parser, so that no library can read a different host from an allowed URL.
_STRICT = re.compile(
    r"(?P<scheme>[a-z][a-z0-9+]*)://(?:[\w.~%:!$&'()+,;=-]*@)?(?P<host>[\w.*-]*|\[[\da-f:]+\])(?::(?P<port>\d+))?"
    r"(?P<path>/[\w.~%:@!$&'()+,;=/-]*)?(?:\?(?P<query>[\w.~%:@!$&'()+,=/-]*))?",
    re.ASCII,
)
_HOW = "use https://, alertmanager://, kafka://TOPIC, pgnotify://CHANNEL, or one of Apprise's, such as mailtos://"


@dataclass(frozen=True)
class Destination:
    """A URL's channel, and the part of the URL that is safe to show."""

    channel: str
    shown: str  # omits the user, the path, the query and for many services the host, which are secrets


def destination_of(url: str) -> Destination:
    """Return the channel and the display form of a URL, or raise UsageError."""
    scheme, _, rest = url.partition("://")
    if not rest or not url.isprintable() or len(url) > 4000:
        raise UsageError(f"that is not a channel's URL: {_HOW}")
    if scheme in _NAMES:
        if not re.fullmatch(_NAMES[scheme], rest, re.ASCII):
            raise UsageError(f"after {scheme}:// give only a name, such as {scheme}://coverwatch_alerts")
        return Destination(scheme, url)
    if scheme.lower() in ("http", "https", *_ALERTMANAGER):
        parsed = http_url(url)
        if not _is_chat(parsed):
            return Destination(
                "alertmanager" if scheme in _ALERTMANAGER else "webhook", f"{scheme}://{parsed.netloc.decode()}"
            )
    from coverwatch_streaming.delivery.apprise_urls import service_name  # Apprise is slow to import

    if (name := service_name(url)) is None:
        raise UsageError(f"that URL is incomplete, or of no known service: {_HOW}")
    return Destination("apprise", name)


def recipients_of(subscription: Subscription) -> tuple[str, ...]:
    """Return the recipients that get messages of their own, and can fail alone. '' stands for all that it has."""
    if subscription.channel != "apprise" or subscription.unreadable:
        return ("",)
    from coverwatch_streaming.delivery.apprise_urls import recipients_in

    return recipients_in(subscription.url)


def http_url(url: str) -> httpx.URL:
    """Parse a webhook's or Alertmanager's URL as HTTP, or raise UsageError."""
    scheme, _, rest = url.partition("://")
    try:
        parsed = httpx.URL(f"{_ALERTMANAGER.get(scheme, scheme)}://{rest}")
        if parsed.scheme in ("http", "https") and parsed.host and (parsed.port or 0) < 2**16:
            return parsed
    except (httpx.InvalidURL, ValueError):
        pass
    raise UsageError("that URL has no valid host and port: write it as https://host/path")


def _is_chat(url: httpx.URL) -> bool:
    if _FLOW_HOSTS.fullmatch(url.host):
        return _TEAMS_PATH.fullmatch(url.path) is not None
    return _CHAT_HOSTS.fullmatch(url.host) is not None


def is_allowed(url: str, channel: str, allowed: Iterable[str]) -> bool:
    """Return whether the URL matches an allowed entry.

    An entry fixes the scheme and, if it gives them, the host, the port and the start of the path.
    """
    given = _STRICT.fullmatch(url)
    if given is None or "*" in given["host"] or re.search(r"\.\.|\\|%", unquote(given["path"] or "")):
        return False
    return any((entry := _STRICT.fullmatch(text)) and _fits(given, entry, channel) for text in allowed)


def _fits(given: re.Match[str], entry: re.Match[str], channel: str) -> bool:
    host = re.escape(entry["host"]).replace(r"\*", r"[\w.-]+")
    same_place = re.fullmatch(host, given["host"], re.IGNORECASE) and given["port"] == entry["port"]
    within = f"{given['path'] or ''}/".startswith(f"{(entry['path'] or '').rstrip('/')}/")
    # Apprise's options can name another server or a local file, so only the recipient is free.
    options = [
        sorted(pair for pair in parse_qsl(url["query"] or "", True) if pair[0] != "to") for url in (given, entry)
    ]
    same_options = channel != "apprise" or options[0] == options[1]
    return given["scheme"] == entry["scheme"] and bool(same_place or not entry["host"]) and within and same_options
