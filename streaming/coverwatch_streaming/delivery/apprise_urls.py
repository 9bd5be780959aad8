"""Finding the Apprise service that a URL names, and its recipients."""

import hashlib
import logging
from functools import lru_cache
from typing import Any

import apprise
from apprise.plugins.email import NotifyEmail

# Apprise's own log quotes URLs and tokens.
_log = logging.getLogger(apprise.LOGGER_NAME)
_log.handlers, _log.propagate = [logging.NullHandler()], False
_log.setLevel(logging.WARNING)

ASSET = apprise.AppriseAsset(
    app_id="Coverwatch", app_desc="Coverwatch", image_url_mask="", image_url_logo="", http_redirects=False
)
# Their targets are the responders of one alert, or those who are mentioned in one post.
_ONE_MESSAGE_FOR_ALL = ("NotifyOpsgenie", "NotifyJira", "NotifyMastodon", "NotifyDingTalk")


def service_name(url: str) -> str | None:
    """Return the name of the URL's service, or None if Apprise does not accept the URL."""
    service = service_of(url)
    return None if service is None else str(service.service_name)


def service_of(url: str, recipient: str = "") -> Any:
    """Return Apprise's plugin for the URL, or for one of its recipients, or None. It follows no redirects."""
    service: Any = apprise.Apprise.instantiate(url, asset=ASSET)
    if service is None:
        return None
    service.redirects = service.optional = False  # whatever the URL says: either could hide a failure
    if recipient:
        setattr(service, _list_of_targets(service), [_targets(service)[recipient]])
        if isinstance(service, NotifyEmail):
            service.cc, service.bcc = set(), set()
    return service


@lru_cache(maxsize=1024)
def recipients_in(url: str) -> tuple[str, ...]:
    """Return a URL's email addresses, or a code for each of its several targets, or else ''."""
    service = service_of(url)
    return tuple(() if service is None else _targets(service)) or ("",)


def _targets(service: Any) -> dict[str, Any]:
    """Return the targets to which Apprise sends one by one, failing if any does, each under its name as a recipient."""
    if isinstance(service, NotifyEmail):
        copied = [(service.names.get(address, False), address) for address in sorted(service.cc | service.bcc)]
        return {address: (name, address) for name, address in (*service.targets, *copied)}
    targets = getattr(service, _list_of_targets(service), None)
    if not isinstance(targets, list) or len(targets) < 2 or len(service) != len(targets) * (service.retry + 1):
        return {}
    if type(service).__name__ in _ONE_MESSAGE_FOR_ALL:
        return {}
    # A target can be a secret, such as a key.
    return {f"target {hashlib.sha256(repr(target).encode()).hexdigest()[:8]}": target for target in targets}


def _list_of_targets(service: Any) -> str:
    return "targets" if hasattr(service, "targets") else "channels"
