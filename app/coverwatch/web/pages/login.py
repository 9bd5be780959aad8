"""Signing in and out from a browser."""

import re

from fastapi import APIRouter, HTTPException, Request, Response
from fastapi.responses import RedirectResponse

from coverwatch.web.access.sessions import SESSION_COOKIE, SESSION_SECONDS, end_session, start_session
from coverwatch.web.access.throttle import address_of
from coverwatch.web.auth import refuse_other_sites, token_named_by
from coverwatch.web.dependencies import ServicesOf
from coverwatch.web.pages.forms import Form
from coverwatch.web.pages.rendering import page

router = APIRouter()


@router.get("/sign-in")
def ask(request: Request, services: ServicesOf, next: str = "/") -> Response:
    if not services.config.http.tokens:
        return RedirectResponse("/", 303)
    return page(request, "sign_in.html", next=next, refused=False)


@router.post("/sign-in")
def sign_in(request: Request, services: ServicesOf, form: Form) -> Response:
    settings, wanted = services.config.http, form.get("next", "/")
    refuse_other_sites(request, settings)
    services.throttle.check(address_of(request))
    if (name := token_named_by(settings, form.get("token", "").strip())) is None:
        services.throttle.note_failure(address_of(request), "an unknown token on the sign-in page")
        return page(request, "sign_in.html", 401, next=wanted, refused=True)
    if settings.tokens[name].role == "scoring":
        raise HTTPException(403, "that token is only for thresholds and sets: sign in with one that can read")
    # Redirect only within this site: //host and /\host lead elsewhere.
    response = RedirectResponse(wanted if re.fullmatch(r"/(\w[^\\\x00-\x1f]*)?", wanted) else "/", 303)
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
