"""The review of a month or a quarter: its pack, its comments and actions, and its sign-off."""

from typing import Literal

from fastapi import APIRouter, Request, Response
from fastapi.responses import RedirectResponse

from coverwatch.rendering.reviews import action_state
from coverwatch.reporting import reviews
from coverwatch.reporting.periods import ReviewPeriod
from coverwatch.web.api.common import Number
from coverwatch.web.auth import AdminAudit
from coverwatch.web.dependencies import ServicesOf
from coverwatch.web.pages.forms import Form
from coverwatch.web.pages.rendering import page
from coverwatch.web.report_files import report_response
from coverwatch_storage.models.records import model_names
from coverwatch_storage.queries import reviews as queries
from coverwatch_storage.queries.context import read_snapshot

router = APIRouter()
Kind = Literal["html", "xlsx"]


@router.get("/reports/signed/{digest}.{kind}")
def signed_pack(services: ServicesOf, digest: str, kind: Kind) -> Response:
    files = reviews.signed_with(services.database, digest)
    return report_response(getattr(files, kind), f"pack-{digest[:12]}", kind)


@router.get("/reports/{period}.{kind}")
def pack(services: ServicesOf, period: str, kind: Kind, fresh: bool = False) -> Response:
    issue = reviews.issue(services.database, period, fresh=fresh)
    return report_response(getattr(issue.files, kind), f"pack-{issue.period.name}", kind)


@router.get("/reports/{period}")
def review(request: Request, services: ServicesOf, period: str) -> Response:
    from coverwatch.reporting.sections.record import actions_of, comments_on  # imported late, as they load the engine

    known = ReviewPeriod.named(period)
    with read_snapshot(services.database) as scope:
        scope = scope.given(model=None)
        return page(
            request,
            "review.html",
            period=known,
            names=model_names(scope.connection),
            comments=comments_on(scope, known),
            actions=[row | {"verdict": action_state(row)} for row in actions_of(scope, known)],
            sign_offs=[row for row in queries.sign_offs(scope) if row["period"] == known.name],
        )


@router.get("/reports/{period}/sign-off")
def before_signing(request: Request, services: ServicesOf, period: str, fresh: bool = False) -> Response:
    return page(request, "sign_off.html", issue=reviews.issue(services.database, period, fresh=fresh), fresh=fresh)


@router.post("/reports/{period}/sign-off")
def sign_off(services: ServicesOf, audit: AdminAudit, period: str, form: Form) -> Response:
    digest, note, fresh = form.get("hash", ""), form.get("note"), "fresh" in form
    reviews.sign_off(services.database, audit, period, digest=digest, note=note, fresh=fresh)
    return _back(period)


@router.post("/reports/{period}/comments")
def comment(services: ServicesOf, audit: AdminAudit, period: str, form: Form) -> Response:
    reviews.comment(services.database, audit, form.get("note", ""), form.get("model") or None, period)
    return _back(period)


@router.post("/reports/{period}/comments/{number}")
def withdraw_comment(services: ServicesOf, audit: AdminAudit, period: str, number: Number) -> Response:
    back = _back(period)
    reviews.withdraw_comment(services.database, audit, number)
    return back


@router.post("/reports/{period}/actions")
def add_action(services: ServicesOf, audit: AdminAudit, period: str, form: Form) -> Response:
    text, owner, due = (form.get(name, "") for name in ("note", "owner", "due"))
    reviews.add_action(services.database, audit, text, owner, due, form.get("model") or None, period)
    return _back(period)


@router.post("/reports/{period}/actions/{number}")
def close_action(services: ServicesOf, audit: AdminAudit, period: str, number: Number, form: Form) -> Response:
    reviews.close_action(services.database, audit, number, form.get("note", ""), period)
    return _back(period)


def _back(period: str) -> Response:
    return RedirectResponse(f"/reports/{ReviewPeriod.named(period).name}", 303)
