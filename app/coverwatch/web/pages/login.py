"""Signing in and out from a browser."""

from urllib.parse import parse_qsl, urlencode

from fastapi import APIRouter, HTTPException, Request, Response
from fastapi.responses import RedirectResponse

from coverwatch.config.http import SERVICE_ROLES
from coverwatch.web.access.sessions import SESSION_COOKIE, SESSION_SECONDS, end_session, start_session
from coverwatch.web.access.throttle import address_of
from coverwatch.web.auth import Principal, refuse_other_sites, token_named_by
from coverwatch.web.dependencies import ServicesOf
from coverwatch.web.pages.drafts import page_with
from coverwatch.web.pages.forms import Draft, Form, local_address
from coverwatch.web.pages.rendering import page

router = APIRouter()
_NOT_SENT = "you had been signed out, so nothing was done yet: press the button again"


@router.get("/sign-in")
def ask(request: Request, services: ServicesOf, next: str = "/") -> Response:
    if not services.config.http.tokens:
        return RedirectResponse("/", 303)
    return page(request, "sign_in.html", next=next, refused=False, kept="")


def ask_and_keep(request: Request, draft: Draft) -> Response:
    """Return the sign-in page for someone whose session ended before they sent a form. It carries the form along."""
    fields = draft.fields | {"page": draft.page}
    return page(request, "sign_in.html", 401, next=draft.action, refused=False, kept=urlencode(fields))


@router.post("/sign-in")
def sign_in(request: Request, services: ServicesOf, form: Form) -> Response:
    settings, wanted, kept = services.config.http, local_address(form.get("next", "/")), form.get("kept", "")
    refuse_other_sites(request, settings)
    services.throttle.check(address_of(request))
    if (name := token_named_by(settings, form.get("token", "").strip())) is None:
        services.throttle.note_failure(address_of(request), "an unknown token on the sign-in page")
        return page(request, "sign_in.html", 401, next=wanted, refused=True, kept=kept)
    if settings.tokens[name].role in SERVICE_ROLES:
        raise HTTPException(403, "that token is only for thresholds and sets: sign in with one that can read")
    response: Response = RedirectResponse(wanted, 303)
    if "kept" in form:
        request.state.principal = Principal(name, settings.tokens[name].role, "session")
        response = page_with(request, services, Draft(wanted, dict(parse_qsl(kept)), _NOT_SENT), 200)
    cookie, secure = start_session(services.database, settings, name), settings.base_url.startswith("https")
    response.set_cookie(SESSION_COOKIE, cookie, SESSION_SECONDS, secure=secure, httponly=True)
    return response


@router.post("/sign-out")
def sign_out(request: Request, services: ServicesOf) -> Response:
    refuse_other_sites(request, services.config.http)
    if cookie := request.cookies.get(SESSION_COOKIE):
        end_session(services.database, services.config.http, cookie)
    response = RedirectResponse("/sign-in", 303)
    response.delete_cookie(SESSION_COOKIE)
    return response
