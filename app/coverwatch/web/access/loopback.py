"""Telling whether a request was made on this machine, and not passed on by a proxy that runs on it."""

import re

from fastapi import Request

from coverwatch.config.http import HttpSettings, is_loopback_url

_PROXY_HEADER = re.compile(r"via|.*forwarded.*|.*(real|client|connecting)-ip|x-(envoy|original|auth-request)-.*")


def why_not_local(request: Request, settings: HttpSettings) -> str | None:
    """Return why the request may have come from another machine, or None if nothing suggests that."""
    headers = request.headers
    # A proxy need leave no trace, so where the settings speak of one, no request can be taken for a local one.
    if settings.is_behind_proxy:
        return "http.public_url says that a proxy passes on requests from other machines"
    # Unless told otherwise, nginx adds no header and rewrites Host. It does speak HTTP/1.0, as no browser does.
    if request.scope["http_version"] == "1.0" or any(map(_PROXY_HEADER.fullmatch, headers)):
        return "this request came through a proxy"
    # Against DNS rebinding: an outside site could point its own name at this machine, and pass as same-origin.
    if not is_loopback_url(f"//{headers.get('host', '')}") or not is_loopback_url(headers.get("origin", "//localhost")):
        return "only localhost and 127.0.0.1 are served"
    return None
