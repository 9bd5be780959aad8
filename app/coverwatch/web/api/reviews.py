"""The routes for plans' statuses, packs, comments, actions and sign-offs."""

from typing import Annotated, Literal

from fastapi import APIRouter, Query, Response
from pydantic import Field

from coverwatch.reporting import reviews
from coverwatch.reporting.months import Month
from coverwatch.web.api.common import Body, Number
from coverwatch.web.auth import AdminAudit
from coverwatch.web.dependencies import ServicesOf
from coverwatch.web.report_files import report_response
from coverwatch_monitor.times import to_datetime
from coverwatch_storage.queries import reviews as queries
from coverwatch_storage.queries.adhoc import Record
from coverwatch_storage.queries.context import read_snapshot

router = APIRouter(tags=["Reviews"])
Period = Annotated[str | None, Field(description="Such as 2026Q3 or 2026-09. Else the last complete quarter.")]
Models = Annotated[list[str] | None, Query(alias="model", description="Only this model. Repeatable.")]


class NewComment(Body):
    """A comment for a period's pack."""

    text: str
    model: str | None = Field(None, description="The model that it is about. Else it is about all.")
    period: Period = None


class NewAction(NewComment):
    """Something that someone is to do."""

    owner: str
    due: str = Field(description="The day, as YYYY-MM-DD.")


class Closing(Body):
    """What became of an action."""

    outcome: str
    period: Period = None


class NewSignOff(Body):
    """A signature on a period's pack."""

    period: str = Field(description="Such as 2026Q3 or 2026-09.")
    models: list[str] = Field([], description="The models that the pack was asked for. Else all.")
    hash: str | None = Field(None, description="The SHA-256 of the HTML that was read. Any other pack is refused.")
    note: str | None = None
    fresh: bool = Field(False, description="Sign a new pack in place of one that was signed.")


@router.get("/models/{model}/plan-status")
def plan_status(services: ServicesOf, model: str, month: str | None = None) -> list[Record]:
    """Return the rows of the view `plan_status` for a month, such as 2026-09, or else for the latest."""
    with read_snapshot(services.database) as scope:
        scope, stored = scope.of(model)
        return queries.statuses(scope, to_datetime(Month.named(month, stored.settings).start) if month else None)


@router.get("/packs/{period}.{kind}")
def pack(
    services: ServicesOf, period: str, kind: Literal["html", "xlsx"], models: Models = None, fresh: bool = False
) -> Response:
    """Return a period's pack: as it was signed, or else from today's figures and record."""
    issue = reviews.issue(services.database, period, models or [], fresh=fresh)
    return report_response(getattr(issue.files, kind), f"pack-{issue.period.name}", kind)


@router.get("/comments")
def list_comments(services: ServicesOf, model: str | None = None) -> list[Record]:
    """Return the rows of the view `comments`, oldest first."""
    with read_snapshot(services.database) as scope:
        return queries.comments(scope.given(model=model))


@router.post("/comments", status_code=201)
def add_comment(services: ServicesOf, audit: AdminAudit, body: NewComment) -> Record:
    return reviews.comment(services.database, audit, **body.model_dump())


@router.post("/comments/{comment_id}/withdraw")
def withdraw_comment(services: ServicesOf, audit: AdminAudit, comment_id: Number) -> Record:
    return reviews.withdraw_comment(services.database, audit, comment_id)


@router.get("/actions")
def list_actions(services: ServicesOf, model: str | None = None) -> list[Record]:
    """Return the rows of the view `actions`, oldest first."""
    with read_snapshot(services.database) as scope:
        return queries.actions(scope.given(model=model))


@router.post("/actions", status_code=201)
def add_action(services: ServicesOf, audit: AdminAudit, body: NewAction) -> Record:
    return reviews.add_action(services.database, audit, **body.model_dump())


@router.post("/actions/{action_id}/close")
def close_action(services: ServicesOf, audit: AdminAudit, action_id: Number, body: Closing) -> Record:
    return reviews.close_action(services.database, audit, action_id, **body.model_dump())


@router.get("/sign-offs")
def list_sign_offs(services: ServicesOf) -> list[Record]:
    """Return the rows of the view `sign_offs`, oldest first."""
    with read_snapshot(services.database) as scope:
        return queries.sign_offs(scope)


@router.post("/sign-offs", status_code=201)
def sign_off(services: ServicesOf, audit: AdminAudit, body: NewSignOff) -> Record:
    """Sign a pack, which stores it as it stands. The answer has its `hash`."""
    arguments = services.database, audit, body.period, body.models
    return {"hash": reviews.sign_off(*arguments, digest=body.hash, note=body.note, fresh=body.fresh)}
