"""Finding the Apprise service that a URL names."""

import logging
from typing import Any

import apprise

# Apprise's own log quotes URLs and tokens.
_log = logging.getLogger(apprise.LOGGER_NAME)
_log.handlers, _log.propagate = [logging.NullHandler()], False
_log.setLevel(logging.WARNING)

ASSET = apprise.AppriseAsset(
    app_id="Coverwatch", app_desc="Coverwatch", image_url_mask="", image_url_logo="", http_redirects=False
)


def service_name(url: str) -> str | None:
    """Return the name of the URL's service, or None if Apprise does not accept the URL."""
    service = service_of(url)
    return None if service is None else str(service.service_name)


def service_of(url: str) -> Any:
    """Return Apprise's plugin for the URL, set to follow no redirects, or None if there is none."""
    service = apprise.Apprise.instantiate(url, asset=ASSET)
    if service is not None:
        service.redirects = service.optional = False  # whatever the URL says: either could hide a failure
    return service
