"""Authentication and authorisation: who made a request, what they may do, and refusing cross-site requests."""

import hmac
from dataclasses import dataclass
from typing import Annotated, Literal

from fastapi import Depends, HTTPException, Request
from fastapi.concurrency import run_in_threadpool
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer

from coverwatch.config.http import SERVICE_ROLES, HttpSettings, Role
from coverwatch.web.access import sign_on
from coverwatch.web.access.loopback import why_not_local
from coverwatch.web.access.sessions import SESSION_COOKIE, session_holder
from coverwatch.web.access.throttle import address_of
from coverwatch.web.dependencies import Services, ServicesOf
from coverwatch_storage.alerting.audit import AuditContext
from coverwatch_streaming.runtime import audit_now

_bearer = HTTPBearer(auto_error=False, description="The secret of a token under `http.tokens`.")


@dataclass(frozen=True)
class Principal:
    """Who made a request, and how that is known."""

    name: str
    role: Role
    known_by: Literal["loopback", "token", "session", "sign-on"]
    sign_out_url: str | None = None  # the sign-on proxy's

    @property
    def is_admin(self) -> bool:
        return self.role == "admin"

    @property
    def signed_in(self) -> bool:
        """Whether it has a session of Coverwatch's own."""
        return self.known_by == "session"


def token_named_by(settings: HttpSettings, secret: str) -> str | None:
    """Return the name of the token that has this secret, or None."""
    given = secret.encode(errors="replace")
    return next(
        (name for name, token in settings.tokens.items() if hmac.compare_digest(token.secret.encode(), given)), None
    )


async def identify(
    request: Request, services: ServicesOf, bearer: Annotated[HTTPAuthorizationCredentials | None, Depends(_bearer)]
) -> Principal:
    """Return the caller, whatever their role, or refuse the request.

    If there is no way to sign in, a caller on this machine is an admin.
    """
    settings, cookie = services.config.http, request.cookies.get(SESSION_COOKIE)
    if not settings.authenticates:
        if reason := why_not_local(request, settings):
            raise HTTPException(403, f"nobody can sign in, and {reason}: add http.tokens or http.sign_on")
        return Principal("local user", "admin", "loopback")
    if bearer and (name := token_named_by(settings, bearer.credentials)):
        # Someone else's guesses from the same address must not stop a scoring service.
        if settings.tokens[name].role not in SERVICE_ROLES:
            services.throttle.check(address_of(request))
        return Principal(name, settings.tokens[name].role, "token")
    # Before an unknown token is refused, since a proxy may pass on the one that its identity provider issued.
    if user := _signed_on(request, services):
        return user
    if bearer:
        services.throttle.check(address_of(request))
        services.throttle.note_failure(address_of(request), "an unknown bearer token", bearer.credentials)
    elif cookie and (name := await run_in_threadpool(session_holder, services.database, settings, cookie)):
        return Principal(name, settings.tokens[name].role, "session")
    how = "sign in at the sign-on proxy" if settings.sign_on else "sign in"
    raise HTTPException(401, f"send a token of http.tokens as a bearer token, or {how}", {"www-authenticate": "Bearer"})


async def authenticate(request: Request, principal: Annotated[Principal, Depends(identify)]) -> Principal:
    """Return the caller if they may read, or refuse the request."""
    if principal.role in SERVICE_ROLES:
        uses = "thresholds and sets" if principal.role == "scoring" else "events, thresholds and sets"
        raise HTTPException(403, f"the token {principal.name!r} is only for {uses}: use one that can read")
    request.state.principal = principal
    return principal


async def require_sender(
    request: Request, services: ServicesOf, principal: Annotated[Principal, Depends(identify)]
) -> None:
    """Allow events only from a token for them, or from an admin."""
    refuse_other_sites(request, services.config.http, must_be_browser=principal.known_by in ("session", "sign-on"))
    if principal.role not in ("events", "admin"):
        raise HTTPException(403, f"{principal.name!r} may not send events: this needs a token whose role is events")


async def require_admin(
    request: Request, services: ServicesOf, principal: Annotated[Principal, Depends(authenticate)]
) -> AuditContext:
    """Allow a change only to an admin, and return who and when for the audit trail."""
    refuse_other_sites(request, services.config.http, must_be_browser=principal.known_by in ("session", "sign-on"))
    if principal.is_admin:
        return audit_now(principal.name)
    if principal.known_by == "sign-on":
        raise HTTPException(403, f"the user {principal.name} can only read: see http.sign_on.admin_groups")
    raise HTTPException(403, f"the token {principal.name!r} can only read: this needs one whose role is admin")


def refuse_other_sites(request: Request, settings: HttpSettings, *, must_be_browser: bool = False) -> None:
    """Refuse a request that another site's page has made (CSRF)."""
    if not is_from_own_page(request, settings, must_be_browser=must_be_browser):
        raise HTTPException(403, "changes are taken only from Coverwatch's own pages, or with a bearer token")


def is_from_own_page(request: Request, settings: HttpSettings, *, must_be_browser: bool = True) -> bool:
    """Return whether one of Coverwatch's pages made the request.

    Browsers give a request's origin in headers that no page can set. Without `must_be_browser`, a request that lacks
    those headers passes too.
    """
    site, origin = request.headers.get("sec-fetch-site"), request.headers.get("origin")
    if site is not None:
        return site == "same-origin"
    if origin is not None:
        return origin.partition("://")[2] == request.headers.get("host") or origin == settings.base_url
    return not must_be_browser


def _signed_on(request: Request, services: Services) -> Principal | None:
    """Return the user whom the sign-on proxy names, if the request carries the proxy's secret."""
    if (settings := services.config.http.sign_on) is None:
        return None
    secret = sign_on.offered_secret(request)
    if secret is not None and sign_on.is_from_proxy(secret, settings):
        user = sign_on.named_user(request, settings)
        return user and Principal(*user, "sign-on", settings.sign_out_url)
    if settings.user_header in request.headers:
        what = f"{settings.user_header} came without the secret of http.sign_on"
        services.throttle.note_failure(address_of(request), what, secret or "")
    return None


AdminAudit = Annotated[AuditContext, Depends(require_admin)]
