"""Reading what a sign-on proxy says about its user."""

import base64
import hmac
import re
from contextlib import suppress

from fastapi import HTTPException, Request

from coverwatch.config.http import Role, SignOn

SECRET_HEADER = "X-Coverwatch-Proxy-Secret"
_LONGEST_NAME = 320


def offered_secret(request: Request) -> str | None:
    """Return the secret in the proxy's own header, or else the Basic password, which is how oauth2-proxy sends one."""
    if SECRET_HEADER in request.headers:
        return _text(request.headers[SECRET_HEADER])
    scheme, _, encoded = request.headers.get("authorization", "").partition(" ")
    if scheme.lower() == "basic":
        with suppress(ValueError):
            return base64.b64decode(encoded).decode(errors="replace").rpartition(":")[2]
    return None


def is_from_proxy(secret: str, settings: SignOn) -> bool:
    return hmac.compare_digest(secret.encode(), settings.secret.encode())


def named_user(request: Request, settings: SignOn) -> tuple[str, Role] | None:
    """Return the user's name and role, or None if the proxy names nobody. Refuse a user who has no role."""
    names = [_text(value).strip() for value in request.headers.getlist(settings.user_header)]
    if not any(names):
        return None
    if len(names) > 1 or len(names[0]) > _LONGEST_NAME or not names[0].isprintable():
        raise HTTPException(403, f"{settings.user_header} must hold one user's name: have the proxy replace the header")
    groups = _listed(",".join(map(_text, request.headers.getlist(settings.groups_header))))
    if any(_listed(group) in groups for group in settings.admin_groups):
        return names[0], "admin"
    if settings.read_groups is None or any(_listed(group) in groups for group in settings.read_groups):
        return names[0], "read"
    if not groups.strip(","):
        raise HTTPException(
            403,
            f"the sign-on proxy sent no groups of {names[0]} in {settings.groups_header}: "
            "ask to be added to one, or have the proxy ask the identity provider for the scope `groups`",
        )
    raise HTTPException(403, f"the user {names[0]} is in no group that http.sign_on lets in: ask to be added to one")


def _listed(groups: str) -> str:
    """Put a comma on both sides of each name. The list is not split, since a directory's names hold commas too."""
    return re.sub(r"\s*,\s*", ",", f",{groups},")


def _text(header: str) -> str:
    """Read a header's value as UTF-8, if it is that. The server has read it as Latin-1."""
    try:
        return header.encode("latin-1").decode()
    except UnicodeError:
        return header
